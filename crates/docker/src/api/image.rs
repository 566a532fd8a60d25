//! Having an image at hand: finding it, pulling it, or making the empty one.

use std::collections::HashMap;
use std::sync::Arc;

use bollard::models::ImageConfig;
use bollard::query_parameters::CreateImageOptions;
use futures_util::TryStreamExt;
use playbook_net::image_name::Reference;
use playbook_protocol::{Cause, Failure, JobEvent, Level, Progress, Pull};
use playbook_system::channel::JobLink;
use playbook_system::machine::go_architecture;

use super::Engine;
use super::causes::PullCause;
use super::engine::{cannot, is_not_found, reason};
use super::replies::ImageDetails;
use super::resources::Kind;

/// Docker reserves the name `scratch`, and has no image under it.
const SCRATCH: &str = "playbook-scratch:latest";

/// The first minor version of the API in which an inspection can name a platform.
const INSPECTS_PLATFORMS: usize = 49;

#[derive(Clone)]
pub struct Image {
    /// The name or id to start it by.
    pub name: String,
    pub id: String,
    /// As Go names it, such as `amd64`. Empty for the image that holds nothing.
    pub architecture: String,
    /// The one that was asked for.
    pub platform: Option<String>,
    pub(super) inspected: Arc<ImageDetails>,
}

impl Image {
    pub fn variable(&self, name: &str) -> Option<&str> {
        let env = self.inspected.config.env.as_ref()?;
        env.iter().find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }

    pub(super) fn settings(&self) -> ImageConfig {
        self.inspected.config.clone()
    }

    /// As `USER[:GROUP]`, or empty.
    pub fn user(&self) -> String {
        self.settings().user.unwrap_or_default()
    }

    pub fn command(&self, with_entrypoint: bool) -> Vec<String> {
        let ImageConfig { entrypoint, cmd, .. } = self.settings();
        entrypoint.filter(|_| with_entrypoint).into_iter().chain(cmd).flatten().collect()
    }

    pub fn has_health_check(&self) -> bool {
        let test = self.settings().healthcheck.and_then(|check| check.test).unwrap_or_default();
        test.first().is_some_and(|kind| kind != "NONE")
    }

    pub(super) fn layers(&self) -> &[String] {
        &self.inspected.root.layers
    }

    pub fn created(&self) -> Option<chrono::DateTime<chrono::FixedOffset>> {
        chrono::DateTime::parse_from_rfc3339(self.inspected.created.as_ref()?).ok()
    }

    /// Its system, its architecture, and any variant of that.
    pub fn own_platform(&self) -> Vec<&str> {
        let ImageDetails { os, architecture, variant, .. } = &*self.inspected;
        [os, architecture, variant]
            .into_iter()
            .map(String::as_str)
            .filter(|part| !part.is_empty())
            .collect()
    }

    /// Its configuration as a file has it, but for its layers.
    pub(super) fn description(&self) -> serde_json::Value {
        let mut description =
            serde_json::json!({"created": self.inspected.created, "config": self.settings()});
        for (key, part) in ["os", "architecture", "variant"].into_iter().zip(self.own_platform()) {
            description[key] = part.into();
        }
        description
    }
}

impl Engine {
    pub async fn image(
        &self,
        name: &str,
        pull: Pull,
        platform: Option<&str>,
        link: &JobLink,
    ) -> Result<Image, Failure> {
        let (local, pull) = if name == "scratch" { (SCRATCH, Pull::Missing) } else { (name, pull) };
        let platform = platform.filter(|_| local != SCRATCH);
        if pull != Pull::Always
            && let Some(image) = self.find(local, platform).await?
        {
            return Ok(image);
        }
        match pull {
            Pull::Never => {
                return Err(Failure::system(format!(
                    "the image {name}{} is not on this machine, and `pull` is `never`",
                    for_platform(platform)
                ))
                .hint("build or load the image first, or remove `pull: never`")
                .cause(Cause::NoImage));
            }
            _ if local == SCRATCH => self.make_scratch().await?,
            _ => self.pull(name, platform, link).await?,
        }
        // Some engines report a failed pull in a form that bollard takes for success.
        let gone = || {
            Failure::system(format!(
                "cannot pull {name}{}: the engine ended without storing it",
                for_platform(platform)
            ))
        };
        self.find(local, platform).await?.ok_or_else(gone)
    }

    /// One that the engine has just told of.
    pub async fn present(&self, id: &str) -> Result<Image, Failure> {
        let found = self.find(id, None).await?;
        found.ok_or_else(|| Failure::system(format!("the image {id} was removed from outside")))
    }

    pub(super) async fn remove_image(&self, id: &str, link: &JobLink) {
        if let Err(failure) = self.remove(Kind::Image, id).await {
            link.log(Level::Warn, format!("{}; `playbook clean` will remove it", failure.message));
        }
    }

    pub async fn find(&self, name: &str, platform: Option<&str>) -> Result<Option<Image>, Failure> {
        let Some(mut image) = self.inspect_image(name, &[]).await? else { return Ok(None) };
        if let Some(wanted) = platform.filter(|wanted| !is_for(wanted, &image.architecture)) {
            // The containerd store holds several platforms under one name, and tells of its own unless asked.
            if !self.is_docker_since(INSPECTS_PLATFORMS) || !self.has_containerd_store().await? {
                return Ok(None);
            }
            let other = self.inspect_image(name, &[("platform", &as_json(wanted))]).await?;
            let Some(other) = other.filter(|other| is_for(wanted, &other.architecture)) else {
                return Ok(None);
            };
            image = ImageDetails { id: image.id, ..other };
        }
        Ok(Some(Image {
            name: name.to_owned(),
            id: image.id.clone(),
            architecture: if name == SCRATCH { String::new() } else { image.architecture.clone() },
            platform: platform.map(Into::into),
            inspected: image.into(),
        }))
    }

    async fn inspect_image(
        &self,
        name: &str,
        query: &[(&str, &str)],
    ) -> Result<Option<ImageDetails>, Failure> {
        match self.get(&format!("/images/{name}/json"), query).await {
            Err(error) if is_not_found(&error) => Ok(None),
            found => found.map(Some).map_err(cannot(&format!("look up the image {name}"))),
        }
    }

    async fn make_scratch(&self) -> Result<(), Failure> {
        let options = CreateImageOptions {
            from_src: Some("-".into()),
            repo: Some(SCRATCH.into()),
            ..Default::default()
        };
        let empty_tar = bollard::body_full(vec![0; 1024].into());
        let answers = self.docker.create_image(Some(options), Some(empty_tar), None);
        answers.try_collect::<Vec<_>>().await.map(drop).map_err(cannot("make an empty image"))
    }

    async fn pull(
        &self,
        name: &str,
        platform: Option<&str>,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let Reference { registry, repository, version } = Reference::parse(name);
        let credentials = crate::api::login::find(registry, link).await;
        link.log(Level::Info, format!("Pulling {name}"));
        let options = CreateImageOptions {
            from_image: Some(repository.into()),
            tag: Some(version.into()),
            platform: platform.unwrap_or_default().into(),
            ..Default::default()
        };
        let mut answers = self.docker.create_image(Some(options), None, credentials);
        let mut layers: HashMap<String, (u64, u64)> = HashMap::new();
        while let Some(answer) = answers
            .try_next()
            .await
            .map_err(|error| pull_failure(name, registry, &reason(error)))?
        {
            // bollard drops a bare `error`, and so leaves a line that says nothing. With an older
            // image of that name at hand, nothing else would show that the pull has failed.
            let Some(status) = answer.status else {
                return Err(pull_failure(name, registry, "the engine reports an error"));
            };
            let Some(layer) = answer.id else { continue };
            let (done, total) = layers.entry(layer).or_default();
            match (status.as_str(), answer.progress_detail) {
                ("Downloading", Some(detail)) => {
                    let bytes = |number: Option<i64>| {
                        number.and_then(|number| number.try_into().ok()).unwrap_or(0)
                    };
                    *done = bytes(detail.current);
                    *total = bytes(detail.total).max(*done);
                }
                ("Download complete", _) => *done = *total,
                _ => continue,
            }
            let (done, total) =
                layers.values().fold((0, 0), |sum, layer| (sum.0 + layer.0, sum.1 + layer.1));
            link.emit(JobEvent::Progress(Progress {
                label: format!("Pulling {name}"),
                done,
                total,
            }));
        }
        let size = indicatif::HumanBytes(layers.values().map(|layer| layer.1).sum());
        link.log(Level::Info, format!("Pulled {name} ({size} downloaded)"));
        Ok(())
    }
}

/// `platform` is such as `linux/arm64/v8` or `aarch64`.
fn is_for(platform: &str, architecture: &str) -> bool {
    platform.split('/').any(|part| go_architecture(part) == architecture)
}

fn as_json(platform: &str) -> String {
    let mut parts = platform.strip_prefix("linux/").unwrap_or(platform).split('/');
    let (architecture, variant) = (parts.next().map(go_architecture), parts.next());
    serde_json::json!({"os": "linux", "architecture": architecture, "variant": variant}).to_string()
}

fn for_platform(platform: Option<&str>) -> String {
    platform.map(|platform| format!(" for {platform}")).unwrap_or_default()
}

fn pull_failure(name: &str, registry: &str, reason: &str) -> Failure {
    let hint = match PullCause::of(reason) {
        PullCause::RateLimited => format!(
            "{registry} limits pulls: wait, or run `docker login {registry}` for a higher limit"
        ),
        PullCause::Unauthorized => {
            format!("check the name; if the image is private, run `docker login {registry}`")
        }
        PullCause::NotFound => "check the name and the tag, or build the image first".into(),
        PullCause::Other => {
            format!("check that {registry} can be reached, or build or load the image first")
        }
    };
    Failure::system(format!("cannot pull the image {name}: {reason}"))
        .hint(hint)
        .cause(Cause::NoImage)
}
