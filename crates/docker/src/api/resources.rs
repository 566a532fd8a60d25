//! Creates containers, networks and volumes that are later removed together.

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

use super::causes::{CreateCause, is_being_removed, is_not_running};
use super::engine::cannot;
use super::{ContainerHandle, ContainerSpec, Engine, owner};

const REMOVE_TIMEOUT: Duration = Duration::from_mins(1);
const REMOVAL_POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
pub enum ResourceKind {
    Container,
    Network,
    Volume,
    Image,
}

/// A set of resources on one engine. Each resource is recorded before it is created, so that
/// `remove` also cleans up after a request whose response never came.
pub struct Resources {
    engine: Engine,
    labels: HashMap<String, String>,
    recorded: Vec<(ResourceKind, String)>,
    /// Whether a container mounts the volumes of an earlier one. The engine removes an anonymous
    /// volume with its own container, and only if no other container has the volume by then.
    pub shares_volumes: bool,
}

impl Resources {
    pub fn new(engine: &Engine) -> Result<Self, Failure> {
        let labels = HashMap::from([
            (owner::FOLDER_LABEL.into(), std::env::current_dir()?.display().to_string()),
            (owner::LABEL.into(), owner::label_value(&engine.run)?),
        ]);
        Ok(Self { engine: engine.clone(), labels, recorded: Vec::new(), shares_volumes: false })
    }

    pub async fn network(&mut self) -> Result<String, Failure> {
        let name = self.record(ResourceKind::Network);
        let request = NetworkCreateRequest {
            name: name.clone(),
            labels: Some(self.labels.clone()),
            ..Default::default()
        };
        self.engine.docker.create_network(request).await.map_err(cannot("create a network"))?;
        Ok(name)
    }

    pub async fn volume(&mut self) -> Result<String, Failure> {
        let name = self.record(ResourceKind::Volume);
        let request = VolumeCreateRequest {
            name: Some(name.clone()),
            labels: Some(self.labels.clone()),
            ..Default::default()
        };
        self.engine.docker.create_volume(request).await.map_err(cannot("create a volume"))?;
        Ok(name)
    }

    pub async fn container(
        &mut self,
        spec: ContainerSpec,
        link: &JobLink,
    ) -> Result<ContainerHandle, Failure> {
        // A name that the user chose may belong to another container, so a container with such a
        // name is recorded by its id, once it exists.
        let name = spec.name.clone().unwrap_or_else(|| self.record(ResourceKind::Container));
        let is_recorded_by_id = spec.name.is_some() && spec.deploy_options.is_none();
        let mut labels = self.labels.clone();
        // A deployed container has no owner label, so that `playbook clean` leaves it.
        labels.retain(|name, _| name != owner::LABEL || spec.deploy_options.is_none());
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
        if is_recorded_by_id {
            self.recorded.push((ResourceKind::Container, created.id.clone()));
        }
        for warning in created.warnings {
            link.log(Level::Warn, format!("Docker: {warning}"));
        }
        link.log(Level::Debug, format!("Created the container {name}"));
        Ok(ContainerHandle { engine: self.engine.clone(), id: created.id })
    }

    /// Takes over the resources of `other`, which must be on the same engine.
    pub fn adopt(&mut self, other: Self) {
        self.recorded.extend(other.recorded);
    }

    /// Records a resource under a new random name, and returns the name.
    fn record(&mut self, kind: ResourceKind) -> String {
        let name = format!("playbook-{:016x}", random::number());
        self.recorded.push((kind, name.clone()));
        name
    }

    pub async fn remove(self, link: &JobLink) {
        let (containers, rest): (Vec<_>, Vec<_>) =
            self.recorded.iter().partition(|(kind, _)| *kind == ResourceKind::Container);
        let at_once = if self.shares_volumes { 1 } else { usize::MAX };
        for group in containers.rchunks(at_once).chain([&rest[..]]) {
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
    pub(super) async fn remove(&self, kind: ResourceKind, name: &str) -> Result<(), Failure> {
        let removal = async {
            match kind {
                ResourceKind::Container => self.remove_container_once_free(name).await,
                ResourceKind::Network => self.docker.remove_network(name).await,
                ResourceKind::Image => {
                    let options = RemoveImageOptions { noprune: true, ..Default::default() };
                    self.docker.remove_image(name, Some(options), None).await.map(drop)
                }
                ResourceKind::Volume => {
                    self.docker.remove_volume(name, None::<RemoveVolumeOptions>).await
                }
            }
        };
        match tokio::time::timeout(REMOVE_TIMEOUT, removal)
            .await
            .unwrap_or(Err(Error::RequestTimeoutError))
        {
            Ok(()) | Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(()),
            // Any other conflict means that the container is in the hands of another client.
            Err(Error::DockerResponseServerError { status_code: 409, .. })
                if kind == ResourceKind::Container =>
            {
                Ok(())
            }
            Err(error) => Err(cannot(&format!("remove the {kind} {name}"))(error)),
        }
    }

    /// Waits for any other client that is removing the container. Until that client is done, the
    /// container's name, ports, network and volumes are still in use. Docker 20 also refuses to
    /// remove a container that exits just as the engine is about to kill it.
    async fn remove_container_once_free(&self, name: &str) -> Result<(), Error> {
        loop {
            let options = RemoveContainerOptions { force: true, v: true, link: false };
            let removed = self.docker.remove_container(name, Some(options)).await;
            let error = removed.as_ref().err().map(ToString::to_string).unwrap_or_default();
            if !is_being_removed(&error) && !is_not_running(&error) {
                return removed;
            }
            tokio::time::sleep(REMOVAL_POLL).await;
        }
    }
}

impl fmt::Display for ResourceKind {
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
