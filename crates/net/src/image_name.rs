//! The parts of an image's name.

use playbook_protocol::{Digest, Failure, Fault};

pub const DOCKER_HUB: &str = "docker.io";

/// An image's name, split into its parts.
#[derive(Debug, PartialEq)]
pub struct ImageName<'a> {
    pub registry: &'a str,
    pub repository: &'a str,
    /// A tag or a digest. The version is never empty, since the engine would then pull every tag.
    pub version: &'a str,
}

impl<'a> ImageName<'a> {
    pub fn parse(image: &'a str) -> Self {
        let (name, digest) =
            image.split_once('@').map_or((image, None), |(name, digest)| (name, Some(digest)));
        let tagged = name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'));
        let (repository, tag) = tagged.unwrap_or((name, "latest"));
        let registry = match repository.split_once('/') {
            Some(("index.docker.io", _)) => DOCKER_HUB,
            Some((host, _)) if host.contains(['.', ':']) || host == "localhost" => host,
            _ => DOCKER_HUB,
        };
        Self { registry, repository, version: digest.unwrap_or(tag) }
    }

    /// Whether `image` may stand for another image tomorrow: it is not `scratch` or an id, and has
    /// no digest.
    pub fn can_move(image: &str) -> bool {
        let is_id = Digest::parse(image.trim_start_matches("sha256:")).is_some();
        image != "scratch" && !is_id && !image.contains('@')
    }

    /// The error of `--locked` for an image that has no pin. `command` pins the image.
    pub fn unpinned(image: &str, command: &str) -> Failure {
        Failure::invalid(format!("the image {image} is not pinned, and --locked is given"))
            .hint(format!("to pin it, run `{command}`"))
    }

    /// The error for an `image` that a policy allows by its tag, while the lock file has `pinned`.
    pub fn tag_differs_from_pin(image: &str, pinned: &str) -> Failure {
        let message = format!(
            "the operator's policy allows {image} only by its tag, which is not the pinned image"
        );
        let fix = format!(
            "run `playbook lock` with --update={image}, or ask the operator to list the digest"
        );
        Failure::new(Fault::Refused, message).hint(format!("pinned: {pinned}")).hint(fix)
    }

    /// The repository within its registry, as in `library/ubuntu`.
    pub fn path(&self) -> String {
        let is_registry = |host: &str| host == self.registry || host == "index.docker.io";
        let within = self.repository.split_once('/').filter(|(host, _)| is_registry(host));
        match within.map_or(self.repository, |(_, path)| path) {
            path if self.registry == DOCKER_HUB && path != "*" && !path.contains('/') => {
                format!("library/{path}")
            }
            path => path.into(),
        }
    }
}

/// Writes the name in full, so that two spellings of one name are equal.
impl std::fmt::Display for ImageName<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}:{}", self.registry, self.path(), self.version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_splits_into_registry_repository_and_version() {
        for (image, registry, repository, version) in [
            ("ubuntu", DOCKER_HUB, "ubuntu", "latest"),
            ("team/app:3.10", DOCKER_HUB, "team/app", "3.10"),
            ("localhost:5000/app", "localhost:5000", "localhost:5000/app", "latest"),
            ("r.example/a/b:1@sha256:ab", "r.example", "r.example/a/b", "sha256:ab"),
        ] {
            assert_eq!(ImageName::parse(image), ImageName { registry, repository, version });
        }
    }
}
