//! Containers, networks and volumes that are made together, and removed together.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use bollard::errors::Error;
use bollard::models::{NetworkCreateRequest, VolumeCreateRequest};
use bollard::query_parameters::{
    CreateContainerOptions, RemoveContainerOptions, RemoveImageOptions, RemoveVolumeOptions,
};
use futures_util::future::join_all;
use playbook_protocol::{Cause, Failure, Level};
use playbook_system::channel::JobLink;
use playbook_system::random;

use super::causes::CreateCause;
use super::engine::cannot;
use super::{Created, Engine, Spec, owner};

const REMOVE_TIMEOUT: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Container,
    Network,
    Volume,
    Image,
}

/// Each is noted before it exists, so that `remove` also cleans up after a request whose answer
/// never came.
pub struct Resources {
    engine: Engine,
    labels: HashMap<String, String>,
    made: Vec<(Kind, String)>,
}

impl Resources {
    pub fn new(engine: &Engine) -> Result<Self, Failure> {
        let labels = HashMap::from([
            (owner::FOLDER_LABEL.into(), std::env::current_dir()?.display().to_string()),
            (owner::LABEL.into(), owner::own(&engine.run)?),
        ]);
        Ok(Self { engine: engine.clone(), labels, made: Vec::new() })
    }

    pub async fn network(&mut self) -> Result<String, Failure> {
        let name = self.note(Kind::Network);
        let request = NetworkCreateRequest {
            name: name.clone(),
            labels: Some(self.labels.clone()),
            ..Default::default()
        };
        self.engine.docker.create_network(request).await.map_err(cannot("create a network"))?;
        Ok(name)
    }

    pub async fn volume(&mut self) -> Result<String, Failure> {
        let name = self.note(Kind::Volume);
        let request = VolumeCreateRequest {
            name: Some(name.clone()),
            labels: Some(self.labels.clone()),
            ..Default::default()
        };
        self.engine.docker.create_volume(request).await.map_err(cannot("create a volume"))?;
        Ok(name)
    }

    pub async fn container(&mut self, spec: Spec, link: &JobLink) -> Result<Created, Failure> {
        // A name of the user's may be another container's, so that one is noted only by its id.
        let name = spec.name.clone().unwrap_or_else(|| self.note(Kind::Container));
        let is_ours = spec.name.is_some() && spec.lasting.is_none();
        let mut labels = self.labels.clone();
        // With no owner, `clean` leaves it.
        labels.retain(|name, _| name != owner::LABEL || spec.lasting.is_none());
        let options = CreateContainerOptions {
            name: Some(name.clone()),
            platform: spec.platform.clone().unwrap_or_default(),
        };
        let request = spec.into_request(&labels);
        let created = self
            .engine
            .docker
            .create_container(Some(options), request)
            .await
            .map_err(create_failure)?;
        if is_ours {
            self.made.push((Kind::Container, created.id.clone()));
        }
        for warning in created.warnings {
            link.log(Level::Warn, format!("Docker: {warning}"));
        }
        link.log(Level::Debug, format!("Created the container {name}"));
        Ok(Created { engine: self.engine.clone(), id: created.id })
    }

    /// `other` must be of the same engine.
    pub fn adopt(&mut self, other: Self) {
        self.made.extend(other.made);
    }

    fn note(&mut self, kind: Kind) -> String {
        let name = format!("playbook-{:016x}", random::number());
        self.made.push((kind, name.clone()));
        name
    }

    pub async fn remove(self, link: &JobLink) {
        let (containers, rest): (Vec<_>, Vec<_>) =
            self.made.iter().partition(|(kind, _)| *kind == Kind::Container);
        for group in [containers, rest] {
            let removed =
                join_all(group.iter().map(|(kind, name)| self.engine.remove(*kind, name))).await;
            if let Some(failure) = removed.into_iter().find_map(Result::err) {
                return link.log(
                    Level::Warn,
                    format!("{}; `playbook clean` will remove what is left", failure.message),
                );
            }
        }
    }
}

impl Engine {
    pub(super) async fn remove(&self, kind: Kind, name: &str) -> Result<(), Failure> {
        let removal = async {
            match kind {
                Kind::Container => {
                    let options = RemoveContainerOptions { force: true, v: true, link: false };
                    self.docker.remove_container(name, Some(options)).await
                }
                Kind::Network => self.docker.remove_network(name).await,
                Kind::Image => {
                    let options = RemoveImageOptions { noprune: true, ..Default::default() };
                    self.docker.remove_image(name, Some(options), None).await.map(drop)
                }
                Kind::Volume => self.docker.remove_volume(name, None::<RemoveVolumeOptions>).await,
            }
        };
        match tokio::time::timeout(REMOVE_TIMEOUT, removal)
            .await
            .unwrap_or(Err(Error::RequestTimeoutError))
        {
            Ok(()) | Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(()),
            // Someone else is already removing it.
            Err(Error::DockerResponseServerError { status_code: 409, .. })
                if kind == Kind::Container =>
            {
                Ok(())
            }
            Err(error) => Err(cannot(&format!("remove the {kind} {name}"))(error)),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Container => "container",
            Self::Network => "network",
            Self::Volume => "volume",
            Self::Image => "image",
        })
    }
}

fn create_failure(error: Error) -> Failure {
    let failure = cannot("create the container")(error);
    match CreateCause::of(&failure.message) {
        CreateCause::MissingBindSource => failure.hint(
            "this engine has files of its own: an absolute source is a path there, \
            and one that starts with `.` or `~` is uploaded from here",
        ),
        CreateCause::NameTaken => failure.cause(Cause::NameTaken).hint(
            "choose another `name`, or remove that container; \
            if a killed run of another folder left it, `playbook clean` does",
        ),
        CreateCause::Other => failure,
    }
}
