//! Makes available the very image that the lock file pins.

use playbook_net::image_name::ImageName;
use playbook_protocol::{Cause, Container, Digest, Failure, Fault, ImagePin, Pull};
use playbook_system::channel::JobLink;

use super::{Engine, Image};

/// An image as a step asks for it.
#[derive(Clone, Copy)]
pub struct WantedImage<'a> {
    pub name: &'a str,
    pub pin: Option<ImagePin>,
    pub pull: Pull,
    pub platform: Option<&'a str>,
}

impl<'a> WantedImage<'a> {
    pub fn of(container: &'a Container) -> Self {
        let Container { image, pin, pull, platform, .. } = container;
        Self { name: image, pin: *pin, pull: *pull, platform: platform.as_deref() }
    }

    /// When to pull. A digest always stands for the same image, so one pull is enough.
    fn pull_once(&self) -> Pull {
        if self.pull == Pull::Always { Pull::Missing } else { self.pull }
    }
}

impl Engine {
    /// Like `image`, but returns the pinned image, whatever the name has come to stand for.
    pub async fn pinned_image(
        &self,
        wanted: WantedImage<'_>,
        link: &JobLink,
    ) -> Result<Image, Failure> {
        let WantedImage { name, pin, pull, platform } = wanted;
        let reference = ImagePin::reference(pin, name);
        let pull = match pin {
            None | Some(ImagePin::Own { may_pull: true }) => pull,
            Some(ImagePin::Registry { needs_tag: false, .. }) => wanted.pull_once(),
            Some(ImagePin::Registry { needs_tag: true, .. }) => {
                return Box::pin(self.image_by_tag(wanted, &reference, link)).await;
            }
            Some(ImagePin::Local { id }) => {
                let image = Box::pin(self.image(name, pull, platform, link)).await?;
                return check_id(image, id);
            }
            Some(ImagePin::Own { may_pull: false }) => {
                return self.find(name, platform).await?.ok_or_else(|| {
                    Failure::system(format!(
                        "the image {name} is not on this machine, and --locked pulls only what is pinned"
                    ))
                    .hint("run the step that makes it")
                    .cause(Cause::NoImage)
                });
            }
        };
        self.image(&reference, pull, platform, link).await
    }

    /// Takes the image by its tag, and fails unless it is the one that `reference` names. Whoever
    /// writes the lock file could otherwise run any image of the repository under an allowed tag.
    async fn image_by_tag(
        &self,
        wanted: WantedImage<'_>,
        reference: &str,
        link: &JobLink,
    ) -> Result<Image, Failure> {
        let WantedImage { name, pull, platform, .. } = wanted;
        let may_refresh = matches!(pull, Pull::Missing | Pull::Always);
        for pull in [wanted.pull_once()].into_iter().chain(may_refresh.then_some(Pull::Always)) {
            let tagged = self.image(name, pull, platform, link).await?;
            let pinned = self.find(reference, platform).await?;
            if let Some(pinned) = pinned.filter(|pinned| pinned.id == tagged.id) {
                return Ok(pinned);
            }
        }
        Err(ImageName::tag_differs_from_pin(name, reference))
    }
}

fn check_id(image: Image, id: Digest) -> Result<Image, Failure> {
    if image.id.trim_start_matches("sha256:") == id.to_string() {
        return Ok(image);
    }
    let name = &image.name;
    let message = format!("the local image {name} is not the one that was pinned");
    Err(Failure::new(Fault::Refused, message)
        .hint(format!("pinned: sha256:{id}\nfound:  {}", image.id))
        .hint(format!("to accept it, run `playbook lock` with --update={name}")))
}
