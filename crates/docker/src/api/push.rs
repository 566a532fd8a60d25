//! Tags an image, and pushes it under a name.

use std::collections::HashMap;
use std::time::Duration;

use bollard::query_parameters::{PushImageOptions, TagImageOptions};
use futures_util::TryStreamExt;
use playbook_net::image_name::ImageName;
use playbook_protocol::{Digest, Failure, JobEvent, Level, Progress};
use playbook_system::channel::JobLink;
use playbook_system::lock::MachineLock;

use super::Engine;
use super::causes::PushCause;
use super::engine::{cannot, reason};

const ATTEMPTS: u32 = 4;

/// Why one attempt at a push failed.
#[derive(Debug, thiserror::Error)]
enum PushError {
    /// Holds the engine's error message.
    #[error("{0}")]
    Engine(String),
    #[error(transparent)]
    Lookup(#[from] Failure),
    #[error("something else has moved the name to another image")]
    NameMoved,
    #[error("the engine ended without a digest")]
    NoDigest,
}

impl PushError {
    fn push_cause(&self) -> PushCause {
        match self {
            Self::Engine(message) | Self::Lookup(Failure { message, .. }) => PushCause::of(message),
            Self::NameMoved | Self::NoDigest => PushCause::Transient,
        }
    }
}

impl Engine {
    pub async fn tag(&self, id: &str, name: &str) -> Result<(), Failure> {
        self.tag_and_lock(id, name).await.map(drop)
    }

    /// Tags the image, and returns a lock that keeps other runs on this machine from moving the
    /// tag.
    async fn tag_and_lock(&self, id: &str, name: &str) -> Result<MachineLock, Failure> {
        let reference = ImageName::parse(name);
        let lock =
            MachineLock::take(&format!("tag/{}", Digest::of(reference.to_string().as_bytes())))
                .await?;
        let options = TagImageOptions {
            repo: Some(reference.repository.into()),
            tag: Some(reference.version.into()),
        };
        self.docker
            .tag_image(id, Some(options))
            .await
            .map_err(cannot(&format!("name the image {name}")))?;
        Ok(lock)
    }

    /// Pushes the image `id` as `name`, retries transient errors, and returns the manifest's
    /// digest.
    pub async fn push(&self, id: &str, name: &str, link: &JobLink) -> Result<String, Failure> {
        let registry = ImageName::parse(name).registry;
        let login = crate::api::login::find(registry, link).await.unwrap_or_default();
        link.log(Level::Info, format!("Pushing {name}"));
        let mut attempt = 1;
        loop {
            let lock = self.tag_and_lock(id, name).await?;
            let error = match self.push_once(id, name, login.clone(), lock, link).await {
                Ok(digest) => return Ok(digest),
                Err(error) => error,
            };
            let failure = Failure::step(format!("cannot push {name}: {error}"));
            match error.push_cause() {
                PushCause::Unauthorized => {
                    let hint = format!("check the name, or run `docker login {registry}`");
                    return Err(failure.hint(hint));
                }
                PushCause::Transient if attempt < ATTEMPTS => {}
                PushCause::Transient | PushCause::Permanent => {
                    return Err(failure.hint(format!("check that the engine can reach {registry}")));
                }
            }
            let wait = Duration::from_secs(1 << (attempt - 1));
            link.log(
                Level::Warn,
                format!(
                    "The push failed, and is tried again in {}: {error}",
                    humantime::format_duration(wait)
                ),
            );
            tokio::time::sleep(wait).await;
            attempt += 1;
        }
    }

    async fn push_once(
        &self,
        id: &str,
        name: &str,
        login: bollard::auth::DockerCredentials,
        lock: MachineLock,
        link: &JobLink,
    ) -> Result<String, PushError> {
        let ImageName { repository, version, .. } = ImageName::parse(name);
        let docker = self.with_long_timeout();
        let options = PushImageOptions { tag: Some(version.into()), platform: None };
        let mut replies = docker.push_image(repository, Some(options), Some(login));
        // bollard drops the layers' ids, so progress is kept by each layer's size.
        let mut lock = Some(lock);
        let mut layers = HashMap::new();
        let mut digest = None;
        while let Some(reply) =
            replies.try_next().await.map_err(reason).map_err(PushError::Engine)?
        {
            let status = reply.status.unwrap_or_default();
            // By its second reply, the engine has resolved the name, so the lock can be released.
            if !status.starts_with("The push refers to")
                && let Some(_held) = lock.take()
            {
                let named_image = self.require_image(name).await?;
                if named_image.id != id {
                    return Err(PushError::NameMoved);
                }
            }
            if let Some((_, rest)) = status.split_once("digest: ") {
                digest = rest.split(' ').next().map(String::from);
            }
            if let Some((done, total)) =
                reply.progress_detail.and_then(|detail| detail.current.zip(detail.total))
            {
                layers.insert(total.cast_unsigned(), done.min(total).cast_unsigned());
                link.emit(JobEvent::Progress(Progress {
                    label: format!("Pushing {name}"),
                    done: layers.values().sum(),
                    total: layers.keys().sum(),
                }));
            }
        }
        digest.ok_or(PushError::NoDigest)
    }
}
