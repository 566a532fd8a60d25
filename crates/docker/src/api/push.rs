//! Naming an image, and pushing it under a name.

use std::collections::HashMap;
use std::time::Duration;

use bollard::query_parameters::{PushImageOptions, TagImageOptions};
use futures_util::TryStreamExt;
use playbook_net::image_name::Reference;
use playbook_protocol::{Digest, Event, Failure, Level, Progress};
use playbook_system::channel::Link;
use playbook_system::lock::MachineLock;

use super::Engine;
use super::engine::{cannot, reason};

const ATTEMPTS: u32 = 4;

/// Words of the refusals that another attempt would not mend.
const NOT_ALLOWED: [&str; 5] =
    ["unauthorized", "forbidden", "denied", "auth credentials", "authentication required"];
const HOPELESS: [&str; 5] =
    ["invalid", "x509", "http response to https", "no such host", "immutable"];

impl Engine {
    pub async fn tag(&self, id: &str, name: &str) -> Result<(), Failure> {
        self.tag_and_hold(id, name).await.map(drop)
    }

    /// No run on this machine moves the name while the lock is held.
    async fn tag_and_hold(&self, id: &str, name: &str) -> Result<MachineLock, Failure> {
        let reference = Reference::parse(name);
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

    /// Returns the digest of its manifest.
    pub async fn push(&self, id: &str, name: &str, link: &Link) -> Result<String, Failure> {
        let registry = Reference::parse(name).registry;
        let login = crate::api::login::find(registry, link).await.unwrap_or_default();
        link.log(Level::Info, format!("Pushing {name}"));
        let mut attempt = 1;
        loop {
            let lock = self.tag_and_hold(id, name).await?;
            let why = match self.push_once(id, name, login.clone(), lock, link).await {
                Ok(digest) => return Ok(digest),
                Err(why) => why,
            };
            let says = |words: &[&str]| words.iter().any(|word| why.to_lowercase().contains(word));
            let failure = Failure::step(format!("cannot push {name}: {why}"));
            if says(&NOT_ALLOWED) {
                return Err(
                    failure.hint(format!("check the name, or run `docker login {registry}`"))
                );
            } else if says(&HOPELESS) || attempt == ATTEMPTS {
                return Err(failure.hint(format!("check that the engine can reach {registry}")));
            }
            let wait = Duration::from_secs(1 << (attempt - 1));
            link.log(
                Level::Warn,
                format!(
                    "The push failed, and is tried again in {}: {why}",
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
        link: &Link,
    ) -> Result<String, String> {
        let Reference { repository, version, .. } = Reference::parse(name);
        let (docker, options) =
            (self.patient(), PushImageOptions { tag: Some(version.into()), platform: None });
        let mut answers = docker.push_image(repository, Some(options), Some(login));
        // bollard drops the layers' ids, so their sizes tell them apart.
        let (mut lock, mut layers, mut digest) = (Some(lock), HashMap::new(), None);
        while let Some(answer) = answers.try_next().await.map_err(reason)? {
            let status = answer.status.unwrap_or_default();
            // From its second line on, the engine has looked the name up.
            if !status.starts_with("The push refers to")
                && let Some(_held) = lock.take()
            {
                let now = self.present(name).await.map_err(|failure| failure.message)?;
                if now.id != id {
                    return Err("something else has moved the name to another image".into());
                }
            }
            if let Some((_, rest)) = status.split_once("digest: ") {
                digest = rest.split(' ').next().map(String::from);
            }
            if let Some((done, total)) =
                answer.progress_detail.and_then(|detail| detail.current.zip(detail.total))
            {
                layers.insert(total.cast_unsigned(), done.min(total).cast_unsigned());
                link.emit(Event::Progress(Progress {
                    label: format!("Pushing {name}"),
                    done: layers.values().sum(),
                    total: layers.keys().sum(),
                }));
            }
        }
        digest.ok_or_else(|| "the engine ended without a digest".into())
    }
}
