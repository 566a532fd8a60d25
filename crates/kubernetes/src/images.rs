//! Which image a container of a pod asks for, and which one it has got.

use playbook_protocol::{Container, Failure, Fault, ImagePin, Kubernetes, Pull};

/// The name that the node pulls. If a policy allows a pinned image only by its tag, the node gets
/// the tag, and `check_pins` compares the digest.
pub fn name(container: &Container) -> String {
    match container.pin {
        Some(ImagePin::Registry { needs_tag: true, .. }) => container.image.clone(),
        _ => container.reference(),
    }
}

pub fn pull_policy(container: &Container) -> &'static str {
    match (container.pull, container.pin) {
        (Pull::Never | Pull::Offline, _) => "Never",
        // A node may hold an older image under the name of one that this run has pushed.
        (Pull::Always, _) | (Pull::Missing, Some(ImagePin::Own { .. })) => "Always",
        (Pull::Missing, _) => "IfNotPresent",
    }
}

/// The services of `step` and then `step` itself, each with its name in the pod.
fn named(step: &Container) -> impl Iterator<Item = (&str, &Container)> {
    let services = step.services.iter().map(|service| (service.name.as_str(), &service.container));
    services.chain([(Kubernetes::STEP_CONTAINER, step)])
}

/// The digests of the images of `step` and its services. `pulled` gives the image that a node has
/// for a container's name, which is needed unless the image is named with its digest.
pub fn ids(step: &Container, pulled: impl Fn(&str) -> Option<String>) -> Option<String> {
    let id = |(key, container)| {
        let image =
            Some(name(container)).filter(|name| name.contains('@')).or_else(|| pulled(key))?;
        image.rsplit('@').next().map(String::from)
    };
    named(step).map(id).collect()
}

/// Fails if a tag has given the node another image than the pinned one.
pub fn check_pins(
    step: &Container,
    pulled: impl Fn(&str) -> Option<String>,
) -> Result<(), Failure> {
    for (key, container) in named(step) {
        let Some(ImagePin::Registry { digest, needs_tag: true, .. }) = container.pin else {
            continue;
        };
        let found = pulled(key).unwrap_or_default();
        if !found.ends_with(&format!("@sha256:{digest}")) {
            let image = &container.image;
            let message = format!("{image} is pinned to sha256:{digest}, but its node has {found}");
            let hint = "the policy allows this image only by its tag: update the pin with \
                `playbook lock --update`, or set `pull: always`";
            return Err(Failure::new(Fault::Refused, message).hint(hint));
        }
    }
    Ok(())
}
