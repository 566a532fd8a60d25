//! Resolved mounts, and the request to have the volume policies review them.

use serde::{Deserialize, Serialize};

/// A path, volume or device that a container sees, resolved on the machine that starts the
/// container.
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

/// A container's mounts, which the driver's volume policies review before the container is created.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MountReview {
    pub image: String,
    pub user: String,
    pub mounts: Vec<Mount>,
    /// The mount sources that are on a machine whose symlinks playbook cannot follow.
    pub unresolved: Vec<String>,
    /// The images that a build uses, which are known only from its Dockerfile.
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
