//! Makes an image available on an engine: finds it, pulls it, or creates the empty image.

use std::collections::HashMap;
use std::sync::Arc;

use bollard::models::ImageConfig;
use bollard::query_parameters::CreateImageOptions;
use futures_util::TryStreamExt;
use playbook_net::image_name::ImageName;
use playbook_protocol::{Cause, Failure, JobEvent, Level, Progress, Pull};
use playbook_system::channel::JobLink;
use playbook_system::machine::go_architecture;

use super::Engine;
use super::causes::PullCause;
use super::engine::{cannot, is_not_found, reason};
use super::replies::ImageDetails;
use super::resources::ResourceKind;

/// Docker reserves the name `scratch`, and has no image under it.
const SCRATCH: &str = "playbook-scratch:latest";

/// The first minor version of the API in which an inspection can name a platform.
const INSPECT_BY_PLATFORM_SINCE: usize = 49;

/// An image that an engine has.
#[derive(Clone)]
pub struct Image {
    /// The name or id by which to create a container of the image.
    pub name: String,
    pub id: String,
    /// The architecture by Go's name, such as `amd64`. Empty for the scratch image.
    pub architecture: String,
    /// The platform that was requested.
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

    /// Returns the image's user as `USER[:GROUP]`, or an empty string.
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

    /// The image's names in the registries that it came from or went to, each with a digest.
    pub fn repo_digests(&self) -> &[String] {
        &self.inspected.repo_digests
    }

    pub(super) fn layers(&self) -> &[String] {
        &self.inspected.root.layers
    }

    pub fn created(&self) -> Option<chrono::DateTime<chrono::FixedOffset>> {
        chrono::DateTime::parse_from_rfc3339(self.inspected.created.as_ref()?).ok()
    }

    /// Returns the image's operating system, architecture and, if it has one, variant.
    pub fn own_platform(&self) -> Vec<&str> {
        let ImageDetails { os, architecture, variant, .. } = &*self.inspected;
        [os, architecture, variant]
            .into_iter()
            .map(String::as_str)
            .filter(|part| !part.is_empty())
            .collect()
    }

    /// Returns the image's configuration file as JSON, without the layers and the history.
    pub(super) fn description(&self) -> serde_json::Value {
        let mut description =
            serde_json::json!({"created": self.inspected.created, "config": self.settings()});
        for (key, part) in ["os", "architecture", "variant"].into_iter().zip(self.own_platform()) {
            description[key] = part.into();
        }
        description
    }
}

/// How much of a layer is downloaded, in bytes.
#[derive(Default)]
struct LayerProgress {
    done: u64,
    total: u64,
}

impl Engine {
    /// Finds the image `name`, and pulls it as `pull` demands.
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
            Pull::Offline => {
                return Err(Failure::system(format!(
                    "the image {name}{} is not on this machine, and --offline is given",
                    for_platform(platform)
                ))
                .hint(format!("run `docker pull {name}` with a network first"))
                .cause(Cause::NoImage));
            }
            _ if local == SCRATCH => self.create_scratch().await?,
            _ => self.pull(name, platform, link).await?,
        }
        // Some engines report a failed pull in a form that bollard takes for success.
        let not_stored = || {
            Failure::system(format!(
                "cannot pull {name}{}: the engine ended without storing it",
                for_platform(platform)
            ))
        };
        self.find(local, platform).await?.ok_or_else(not_stored)
    }

    /// Returns an image that the engine has just reported, and fails if the image is gone.
    pub async fn require_image(&self, id: &str) -> Result<Image, Failure> {
        let found = self.find(id, None).await?;
        found.ok_or_else(|| Failure::system(format!("the image {id} was removed from outside")))
    }

    pub(super) async fn remove_image(&self, id: &str, link: &JobLink) {
        if let Err(failure) = self.remove(ResourceKind::Image, id).await {
            link.log(Level::Warn, format!("{}; `playbook clean` will remove it", failure.message));
        }
    }

    pub async fn find(&self, name: &str, platform: Option<&str>) -> Result<Option<Image>, Failure> {
        let Some(mut image) = self.inspect_image(name, &[]).await? else { return Ok(None) };
        if let Some(wanted) =
            platform.filter(|wanted| !has_architecture(wanted, &image.architecture))
        {
            // The containerd store holds several platforms under one name, and describes the
            // engine's platform unless the request names another.
            if !self.is_docker_since(INSPECT_BY_PLATFORM_SINCE)
                || !self.has_containerd_store().await?
            {
                return Ok(None);
            }
            let other = self.inspect_image(name, &[("platform", &platform_json(wanted))]).await?;
            let Some(other) = other.filter(|other| has_architecture(wanted, &other.architecture))
            else {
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

    async fn create_scratch(&self) -> Result<(), Failure> {
        let options = CreateImageOptions {
            from_src: Some("-".into()),
            repo: Some(SCRATCH.into()),
            ..Default::default()
        };
        let empty_tar = bollard::body_full(vec![0; 1024].into());
        let replies = self.docker.create_image(Some(options), Some(empty_tar), None);
        replies.try_collect::<Vec<_>>().await.map(drop).map_err(cannot("make an empty image"))
    }

    async fn pull(
        &self,
        name: &str,
        platform: Option<&str>,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let ImageName { registry, repository, version } = ImageName::parse(name);
        let credentials = crate::api::login::find(registry, link).await;
        link.log(Level::Info, format!("Pulling {name}"));
        let options = CreateImageOptions {
            from_image: Some(repository.into()),
            tag: Some(version.into()),
            platform: platform.unwrap_or_default().into(),
            ..Default::default()
        };
        let mut replies = self.docker.create_image(Some(options), None, credentials);
        let mut layers: HashMap<String, LayerProgress> = HashMap::new();
        while let Some(reply) = replies
            .try_next()
            .await
            .map_err(|error| pull_failure(name, registry, &reason(error)))?
        {
            // bollard drops a bare `error`, which leaves a reply with no status. If the engine has
            // an older image of that name, nothing else shows that the pull failed.
            let Some(status) = reply.status else {
                return Err(pull_failure(name, registry, "the engine reports an error"));
            };
            let Some(layer) = reply.id else { continue };
            let LayerProgress { done, total } = layers.entry(layer).or_default();
            match (status.as_str(), reply.progress_detail) {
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
            let done = layers.values().map(|layer| layer.done).sum();
            let total = layers.values().map(|layer| layer.total).sum();
            link.emit(JobEvent::Progress(Progress {
                label: format!("Pulling {name}"),
                done,
                total,
            }));
        }
        let size = indicatif::HumanBytes(layers.values().map(|layer| layer.total).sum());
        link.log(Level::Info, format!("Pulled {name} ({size} downloaded)"));
        Ok(())
    }
}

/// Whether `platform`, such as `linux/arm64/v8` or `aarch64`, names `architecture`.
fn has_architecture(platform: &str, architecture: &str) -> bool {
    platform.split('/').any(|part| go_architecture(part) == architecture)
}

fn platform_json(platform: &str) -> String {
    let mut parts = platform.strip_prefix("linux/").unwrap_or(platform).split('/');
    let architecture = parts.next().map(go_architecture);
    let variant = parts.next();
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
