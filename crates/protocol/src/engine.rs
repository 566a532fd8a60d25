//! The programs that run containers, and the images that only some of them take.

use serde::{Deserialize, Serialize};

/// A kind of program that runs containers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ContainerEngine {
    /// Docker, or Podman behind the same API.
    Docker,
    /// Apptainer, or Singularity with the same options.
    Apptainer,
}

impl ContainerEngine {
    /// The variable that names the engine of a machine, for containers that name none.
    pub const VARIABLE: &str = "PLAYBOOK_ENGINE";
    /// Every name that `named` takes.
    pub const NAMES: &[&str] = &["docker", "apptainer", "singularity"];

    pub fn named(name: &str) -> Option<Self> {
        match name {
            "docker" => Some(Self::Docker),
            "apptainer" | "singularity" => Some(Self::Apptainer),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Docker => "docker",
            Self::Apptainer => "apptainer",
        }
    }
}

/// An `image` that is a path, as it is written, and not a name in a registry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ImageFile<'a> {
    /// A SIF file or a sandbox folder.
    Native(&'a str),
    /// A file that `docker save` has written.
    Archive(&'a str),
}

impl<'a> ImageFile<'a> {
    /// Only the text decides, so that no file can pass for an image of a registry.
    pub fn parse(image: &'a str) -> Option<Self> {
        if let Some(path) = image.strip_prefix("docker-archive:") {
            return Some(Self::Archive(path));
        }
        let has_extension =
            image.rsplit_once('.').is_some_and(|(_, end)| end.eq_ignore_ascii_case("sif"));
        let is_path = image.starts_with(['/', '.', '~']) || image.ends_with('/') || has_extension;
        is_path.then_some(Self::Native(image))
    }

    pub fn path(self) -> &'a str {
        match self {
            Self::Native(path) | Self::Archive(path) => path,
        }
    }
}
