//! The base images of a build, under the lock file's pins and `--offline`.

use playbook_net::dockerfile::Dockerfile;
use playbook_net::image_name::ImageName;
use playbook_protocol::{Build, Failure, ImagePin, Pull};
use playbook_system::channel::JobLink;

use crate::api::{Engine, WantedImage};

/// Fails if `dockerfile` uses an image that `--locked` or `--offline` forbids.
pub fn check(build: &Build, dockerfile: &Dockerfile) -> Result<(), Failure> {
    for name in dockerfile.used_images(build) {
        let is_unknown = name.contains('$');
        let is_unpinned = ImageName::can_move(&name) && Dockerfile::pin(build, &name).is_none();
        let flag = match &build.pins.lock_command {
            Some(command) if is_unpinned && !is_unknown => {
                return Err(ImageName::unpinned(&name, &format!("{command} {name}")));
            }
            Some(_) if is_unpinned => "--locked",
            _ if is_unknown && build.pull == Pull::Offline => "--offline",
            _ => continue,
        };
        let message = format!("only the builder knows which image {name} is, so {flag} refuses it");
        return Err(Failure::invalid(message).hint("give the variable a value under `args`"));
    }
    Ok(())
}

/// Returns `build` with a digest after the image that its arguments name as BuildKit's frontend.
pub fn with_pinned_frontend(build: &Build) -> Build {
    let mut pinned = build.clone();
    for (_, frontend) in pinned.args.iter_mut().filter(|(name, _)| name == Dockerfile::FRONTEND) {
        *frontend = ImagePin::reference(Dockerfile::pin(build, frontend), frontend);
    }
    pinned
}

/// Makes sure that the builder finds the right images, and pulls none that it must not. `names` are
/// the build's images as they are written. Returns the build to send to the engine.
pub async fn provide(
    build: &Build,
    names: &[String],
    dockerfile: &Dockerfile,
    engine: &Engine,
    link: &JobLink,
) -> Result<Build, Failure> {
    let may_pull = matches!(build.pull, Pull::Missing | Pull::Always);
    // BuildKit stores its pulls apart, where `--offline` cannot see them. But only the builder knows
    // which platform of an image it needs.
    let pulls_ahead = build.platform.is_none() && !dockerfile.text.contains("--platform");
    for name in names.iter().filter(|name| *name != "scratch" && !name.contains('$')) {
        let pin = Dockerfile::pin(build, name);
        let is_for_builder = match pin {
            None | Some(ImagePin::Own { may_pull: true }) => true,
            Some(ImagePin::Registry { needs_tag, .. }) => !needs_tag && !pulls_ahead,
            Some(ImagePin::Local { .. } | ImagePin::Own { may_pull: false }) => false,
        };
        if !may_pull || !is_for_builder {
            let platform = build.platform.as_deref().filter(|_| may_pull);
            let wanted = WantedImage { name, pin, pull: build.pull, platform };
            link.unless_signalled(Box::pin(engine.pinned_image(wanted, link))).await?;
        }
    }
    let mut sent = with_pinned_frontend(build);
    if build.pull == Pull::Offline {
        // BuildKit would ask a registry for each image that the engine lacks.
        sent.cache_from.clear();
        for name in &build.cache_from {
            sent.cache_from.extend(engine.find(name, None).await?.map(|image| image.name));
        }
    }
    Ok(sent)
}
