//! Finds an image of a registry by its name or its pin, and downloads it into the store.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use playbook_format::paths::locate;
use playbook_net::image_name::ImageName;
use playbook_net::registry::image::RemoteImage;
use playbook_protocol::{
    Cause, Container, Digest, Failure, Fault, ImagePin, JobEvent, Level, Progress, Pull,
};
use playbook_system::channel::JobLink;

use super::keys::architecture;
use super::store::{Entry, ImageStore, write_whole};

/// The result of looking up an image.
#[derive(Clone)]
pub struct Found {
    pub id: Digest,
    /// If a registry was asked: the name that it was asked for, and its answer.
    remote: Option<Arc<(String, RemoteImage)>>,
}

impl Found {
    /// An image that this machine has.
    pub fn here(id: Digest) -> Self {
        Self { id, remote: None }
    }

    /// Puts the image into `store`, unless it is there, and records its name.
    pub async fn download(
        &self,
        container: &Container,
        store: &ImageStore,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let Some((name, remote)) = self.remote.as_deref() else { return Ok(()) };
        download(name, remote, &store.entry(self.id), link).await?;
        // The image is then also found by the digests that a lock file would pin it to.
        let repository = ImageName::parse(name).repository;
        let pinned = [remote.named_digest, remote.digest]
            .map(|digest| format!("{repository}@sha256:{digest}"));
        for name in pinned.iter().chain([name]) {
            store.record(&stored_name(name, container), self.id)?;
        }
        Ok(())
    }
}

/// Finds the image of `container` in the store, or else in its registry, as `pull` and the pin say.
pub async fn find(
    container: &Container,
    store: &ImageStore,
    link: &JobLink,
) -> Result<Found, Failure> {
    let Container { image, pin, pull, .. } = container;
    // A digest always stands for the same image, so one pull is enough.
    let pull_once = if *pull == Pull::Always { Pull::Missing } else { *pull };
    match *pin {
        None | Some(ImagePin::Own { may_pull: true }) => {
            by_name(image, *pull, container, store, link).await
        }
        Some(ImagePin::Own { may_pull: false } | ImagePin::Local { .. }) => {
            Err(only_on_docker(image))
        }
        Some(ImagePin::Registry { needs_tag: false, .. }) => {
            by_name(&container.reference(), pull_once, container, store, link).await
        }
        Some(ImagePin::Registry { needs_tag: true, digest, .. }) => {
            // Whoever writes the lock file could otherwise run any image under an allowed tag.
            let pinned = store.recall(&stored_name(&format!("{image}@sha256:{digest}"), container));
            let refresh = (pull_once == Pull::Missing).then_some(Pull::Always);
            for pull in [pull_once].into_iter().chain(refresh) {
                let tagged = by_name(image, pull, container, store, link).await?;
                let named = tagged.remote.as_deref().map(|(_, remote)| remote.named_digest);
                if Some(tagged.id) == pinned || named == Some(digest) {
                    return Ok(tagged);
                }
            }
            Err(ImageName::tag_differs_from_pin(image, &container.reference()))
        }
    }
}

/// The failure for the image `name`, which is in no registry.
pub fn only_on_docker(name: &str) -> Failure {
    Failure::invalid(format!(
        "{name} is pinned as an image of a Docker engine, which Apptainer cannot see"
    ))
    .hint(format!("push it, and run `playbook lock` with --update={name}"))
}

/// The name under which the store knows an image of a registry.
fn stored_name(name: &str, container: &Container) -> String {
    let (architecture, variant) = architecture(container.platform.as_deref().unwrap_or("linux"));
    format!("image {} {architecture} {}", ImageName::parse(name), variant.unwrap_or_default())
}

async fn by_name(
    name: &str,
    pull: Pull,
    container: &Container,
    store: &ImageStore,
    link: &JobLink,
) -> Result<Found, Failure> {
    let stored = store.recall(&stored_name(name, container));
    let missing = |why: &str, fix: &str| {
        let message = format!("the image {name} is not on this machine, and {why}");
        Err(Failure::system(message).hint(fix).cause(Cause::NoImage))
    };
    match (stored.filter(|id| store.entry(*id).is_downloaded()), pull) {
        (Some(id), Pull::Missing | Pull::Never | Pull::Offline) => Ok(Found::here(id)),
        (None, Pull::Never) => missing(
            "`pull` is `never`",
            "remove `pull: never`; for an image of Docker's, use `docker-archive:FILE`",
        ),
        (None, Pull::Offline) => missing("--offline is given", "run the step once with a network"),
        (_, Pull::Missing | Pull::Always) => {
            let (architecture, variant) =
                architecture(container.platform.as_deref().unwrap_or("linux"));
            match RemoteImage::find(name, architecture, variant, link.run()).await {
                Ok(remote) => {
                    Ok(Found { id: remote.digest, remote: Some(Arc::new((name.into(), remote))) })
                }
                Err(failure) if locate(&container.folder, name).exists() => {
                    Err(cannot_pull(name, failure).hint(format!("for the path, write `./{name}`")))
                }
                Err(failure) => Err(cannot_pull(name, failure)),
            }
        }
    }
}

async fn download(
    name: &str,
    remote: &RemoteImage,
    entry: &Entry,
    link: &JobLink,
) -> Result<(), Failure> {
    if entry.is_downloaded() {
        return Ok(());
    }
    let _lock = entry.lock(name, link).await?;
    if entry.is_downloaded() {
        return Ok(());
    }
    let label = format!("Pulling {name}");
    link.log(Level::Info, &label);
    // The configuration marks the download as complete.
    let _ = std::fs::remove_file(entry.config());
    let reported = AtomicU64::new(0);
    let progress = |done: u64, total| {
        if reported.swap(done >> 20, Relaxed) != done >> 20 {
            link.emit(JobEvent::Progress(Progress { label: label.clone(), done, total }));
        }
    };
    let config = remote.download(&entry.layout(), progress, link.run()).await;
    Ok(write_whole(&entry.config(), &config.map_err(|failure| cannot_pull(name, failure))?)?)
}

fn cannot_pull(name: &str, failure: Failure) -> Failure {
    Failure {
        fault: if failure.fault == Fault::Invalid { Fault::System } else { failure.fault },
        message: format!("cannot pull {name}: {}", failure.message),
        cause: Some(Cause::NoImage),
        ..failure
    }
}
