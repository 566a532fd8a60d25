//! The policy's `docker` keys.

use playbook_wire::Container;

use super::{Breach, Subject};
use crate::docker::Reference;
use crate::pattern::glob_matches;
use crate::spec::Rules;

pub fn breaches(rules: &Rules, container: &Container) -> Vec<Breach> {
    // With no `..`, so that a new key cannot be added without a thought for the policy. What is
    // mounted is for the volume policies.
    let Container {
        image,
        pull: _,
        workspace: _,
        code: _,
        volumes: _,
        environment: _,
        ports: _,
        private_network: _,
    } = container;
    let images = rules.images.iter();
    let unlisted = images.filter(|list| !list.patterns.iter().any(|glob| names_image(glob, image)));
    let breach = |list: &crate::spec::Allowed| {
        let message = format!("the operator's policy does not allow the image {image}");
        let subject = Subject::Docker { key: "image", item: None };
        Breach::new(subject, message, "use another, or ask the operator").by(&list.span)
    };
    unlisted.map(breach).collect()
}

pub fn shrink(rules: &Rules, container: &mut Container) {
    container.private_network |= rules.no_host_network.is_some();
}

/// Part by part, so that a `*` in the registry's name cannot match another registry's folder.
fn names_image(glob: &str, image: &str) -> bool {
    let (pattern, image) = (Reference::parse(glob), Reference::parse(image));
    let has_version = glob.ends_with(pattern.version) && glob != pattern.repository;
    glob == "*"
        || glob_matches(pattern.registry, image.registry)
            && glob_matches(&pattern.path(), &image.path())
            && (!has_version || glob_matches(pattern.version, image.version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_is_matched_however_it_is_spelled() {
        for (glob, image, matches) in [
            ("ubuntu", "docker.io/library/ubuntu:24.04", true),
            ("docker.io/*", "ubuntu", true),
            ("python:3.*", "python:3.13", true),
            ("ubuntu:latest", "ubuntu", true),
            ("r.example/*", "r.example/a/b@sha256:ab", true),
            ("*.example/team/*", "r.example/team/a", true),
            ("localhost:*/*", "localhost:5000/a", true),
            ("python:3.*", "python", false),
            ("python:3.13", "python:3.13@sha256:ab", false),
            ("ubuntu*", "ubuntu.test/a", false),
            ("r.example/*", "r.example.test/a", false),
            ("*.example/*", "other.test/r.example/a", false),
            ("team/*", "other.test/team/a", false),
        ] {
            assert_eq!(names_image(glob, image), matches, "{glob} {image}");
        }
    }
}
