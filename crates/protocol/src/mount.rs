use serde::{Deserialize, Serialize};

/// Something of a machine that a container sees, resolved on that machine.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mount {
    pub kind: MountKind,
    /// A volume's name, or an absolute path with symlinks resolved.
    pub source: String,
    pub target: String,
    pub writable: bool,
    /// Docker's other options, such as `z`.
    pub options: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum MountKind {
    Bind,
    Volume,
    Device,
}

/// A container's mounts, put to the driver's volume policies before there is a container.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MountReview {
    pub image: String,
    pub user: String,
    pub mounts: Vec<Mount>,
    /// The sources that are on a machine whose symlinks we cannot follow.
    pub unresolved: Vec<String>,
    /// Those that a build uses, which only its Dockerfile tells.
    pub images: Vec<String>,
}

impl Mount {
    pub fn bind(source: &str, target: &str, writable: bool) -> Self {
        Self {
            kind: MountKind::Bind,
            source: source.into(),
            target: target.into(),
            writable,
            options: Vec::new(),
        }
    }
}
