use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A container as the playbook asks for it. Its paths, user and variables are resolved by the
/// agent on the machine that starts it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a key of the format")]
pub struct Container {
    pub image: String,
    pub pull: Pull,
    pub platform: Option<String>,
    /// An engine's address.
    pub host: Option<String>,
    /// Another build of playbook, to run in images that are of its architecture.
    pub agent_binary: Option<PathBuf>,
    pub name: Option<String>,
    pub workspace: Option<Workspace>,
    /// Folders of whitelisted code, which the step must be able to read.
    pub code: Vec<PathBuf>,
    /// The files of secrets, which it must not find in the working directory or beside its code.
    pub withheld: Vec<PathBuf>,
    /// Whether a job of Slurm's starts it. It then gets the GPUs of that job, and no others.
    pub is_in_job: bool,
    pub volumes: Vec<Volume>,
    /// Other containers or services, and whether their mounts may stay writable.
    pub volumes_from: Vec<(String, bool)>,
    /// Other containers, each with the host name that it has in this one.
    pub links: Vec<(String, String)>,
    pub caches: Vec<Cache>,
    /// Where the caches are kept, if not in the usual place.
    pub cache_folder: Option<String>,
    pub devices: Vec<Device>,
    /// A variable with no value takes the one it has on that machine.
    pub environment: Vec<(String, Option<String>)>,
    pub user: User,
    pub network: Network,
    pub ports: Vec<Port>,
    pub gpus: Option<Gpus>,
    pub runtime: Option<String>,
    pub gui: bool,
    pub ssh_agent: bool,
    /// Those of an SSH agent of its own.
    pub ssh_keys: Vec<SshKey>,
    pub engine_socket: Option<EngineSocket>,
    pub keep_entrypoint: bool,
    /// A program to be process 1, beside the agent.
    pub init: Vec<String>,
    /// `hardened: false`.
    pub is_lenient: bool,
    pub reuse: bool,
    pub services: Vec<Service>,
    pub options: DockerOptions,
}

/// What goes to the engine as it was written.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a key of its own")]
pub struct DockerOptions {
    pub hostname: Option<String>,
    pub dns: Vec<String>,
    pub dns_search: Vec<String>,
    /// As `NAME:ADDRESS`.
    pub extra_hosts: Vec<String>,
    pub labels: Vec<(String, String)>,
    /// In upper case, without `CAP_`.
    pub cap_add: Vec<String>,
    pub privileged: bool,
    pub security_opt: Vec<String>,
    pub read_only: bool,
    pub ipc: Option<String>,
    /// Targets, with their mount options.
    pub tmpfs: Vec<(String, String)>,
    /// Names, with their soft and hard limits.
    pub ulimits: Vec<(String, i64, i64)>,
    pub memory: Option<u64>,
    pub shm_size: Option<u64>,
    pub nano_cpus: Option<u64>,
    pub cpu_shares: Option<u32>,
    /// Memory and swap together, or -1 for no limit.
    pub memory_swap: Option<i64>,
    pub cap_drop: Vec<String>,
    pub cgroup: Option<String>,
    pub cgroup_parent: Option<String>,
    pub domainname: Option<String>,
    /// The rest are only for someone else's program.
    pub entrypoint: Option<Vec<String>>,
    pub workdir: Option<String>,
    pub aliases: Vec<String>,
    /// As `PORT/PROTOCOL`.
    pub expose: Vec<String>,
    pub publish_all: bool,
    pub tty: bool,
    pub stdin_open: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SshKey {
    pub source: KeySource,
    pub passphrase: Option<String>,
    /// Whether the passphrase is asked for on the terminal.
    pub ask: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum KeySource {
    File(String),
    Text(String),
}

/// The engine's own socket, for a container that starts others.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EngineSocket {
    pub at: String,
    /// Names or labels of the containers that it may leave behind.
    pub remove: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Pull {
    #[default]
    Missing,
    Always,
    Never,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum User {
    #[default]
    Caller,
    /// The caller, who is also created in the container.
    Dynamic,
    Root,
    /// The image's own.
    Image,
    /// As Docker takes it: `USER[:GROUP]`.
    Named(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Network {
    /// The host's, unless there are ports or services.
    #[default]
    Usual,
    Private,
    /// As Docker takes it: `host`, `none`, `container:NAME` or a network's name.
    Named(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Gpus {
    All,
    /// That many are lent.
    Count(u32),
    Ids(Vec<String>),
}

/// How the working directory appears in the container.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Workspace {
    pub writable: bool,
    pub at: Option<String>,
    /// Folders inside it that are writable even if the rest is not.
    pub writable_folders: Vec<String>,
    /// Whether the step gets a private snapshot, without what these patterns exclude.
    pub is_copy: bool,
    pub ignore: Vec<String>,
}

/// A folder that is kept between runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cache {
    pub target: String,
    /// Prefixes to look for, in order. It is saved under the first.
    pub keys: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    pub source: VolumeSource,
    pub target: String,
    pub writable: bool,
    /// Whether it is left out if its source is missing.
    pub is_optional: bool,
    /// Docker's other options, such as `z`.
    pub options: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum VolumeSource {
    /// As written: absolute, or starting with `.` or `~`.
    Path(String),
    /// Empty for one that the engine names.
    Named(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Device {
    Path {
        source: String,
        target: String,
        /// Of the letters `rwm`.
        access: String,
    },
    /// A name of the Container Device Interface, such as `vendor.com/class=name`.
    Cdi(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Port {
    pub address: Option<IpAddr>,
    /// `None` lets the engine pick one.
    pub host: Option<u16>,
    pub container: u16,
    pub protocol: String,
}

/// Someone else's program, which runs beside a step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub name: String,
    pub container: Container,
    pub command: Option<Vec<String>>,
    pub ready: Option<Ready>,
}

/// How to tell that something has started. All that is given must hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ready {
    pub ports: Vec<u16>,
    pub run: Option<Vec<String>>,
    pub healthcheck: bool,
    pub timeout: Duration,
}

impl Device {
    /// `name` is a CDI device's, such as `amd.com/gpu=0`.
    pub fn names_a_gpu(name: &str) -> bool {
        name.contains("/gpu=")
    }
}

impl Container {
    /// Its services' containers, and then itself.
    pub fn with_services(&self) -> impl Iterator<Item = &Self> {
        self.services.iter().map(|service| &service.container).chain([self])
    }

    /// Whether a process in it may get more rights than the step starts with, as through `sudo`.
    pub fn can_gain_rights(&self) -> bool {
        self.is_lenient || self.options.privileged || !self.options.cap_add.is_empty()
    }

    /// Whether it asks for all GPUs or for certain ones, and not for a number of them.
    pub fn takes_gpus_by_name(&self) -> bool {
        match self.gpus {
            Some(Gpus::Count(_)) => false,
            Some(_) => true,
            None => self.runtime.as_deref() == Some("nvidia"),
        }
    }

    /// How many cards it is to be lent.
    pub fn gpu_count(&self) -> u32 {
        if let Some(Gpus::Count(count)) = self.gpus { count } else { 0 }
    }
}
