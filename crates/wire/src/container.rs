use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// A container as the playbook asks for it. Its paths, user and variables are resolved by the
/// agent on the machine that starts it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Container {
    pub image: String,
    pub pull: Pull,
    pub workspace: Option<Workspace>,
    /// Folders of whitelisted code, which the step must be able to read.
    pub code: Vec<PathBuf>,
    pub volumes: Vec<Volume>,
    /// A variable with no value takes the one it has on that machine.
    pub environment: Vec<(String, Option<String>)>,
    pub ports: Vec<Port>,
    /// Even with no ports.
    pub private_network: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Pull {
    #[default]
    Missing,
    Always,
    Never,
}

/// How the working directory appears in the container.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Workspace {
    pub writable: bool,
    pub at: Option<String>,
    /// Folders inside it that are writable even if the rest is not.
    pub writable_folders: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    pub source: VolumeSource,
    pub target: String,
    pub writable: bool,
    /// Docker's other options, such as `z`.
    pub options: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum VolumeSource {
    /// As written: absolute, or starting with `.` or `~`.
    Path(String),
    Named(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Port {
    pub address: Option<IpAddr>,
    /// `None` lets the engine pick one.
    pub host: Option<u16>,
    pub container: u16,
    pub protocol: String,
}
