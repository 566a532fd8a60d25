//! The settings of a container and of its services.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{ContainerEngine, Digest, EnvironmentAccess, ImagePin, Resources};

/// A container as the playbook asks for it. The agent on the machine that starts the container
/// resolves its paths, user and variables.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a key of the format")]
pub struct Container {
    pub image: String,
    pub pin: Option<ImagePin>,
    /// `None` leaves the choice to the machine that starts the container.
    pub engine: Option<ContainerEngine>,
    /// The id of the image, if the machine that has queued the job has stored it for the nodes.
    pub prepared_image: Option<Digest>,
    pub pull: Pull,
    pub platform: Option<String>,
    /// The engine's address. `None` selects the default engine.
    pub host: Option<String>,
    /// Another build of playbook, for images of that build's architecture.
    pub agent_binary: Option<PathBuf>,
    pub name: Option<String>,
    /// The folder that is the workspace, and that relative paths start from. See
    /// [`Job::set_folder`](crate::Job::set_folder).
    pub folder: PathBuf,
    pub workspace: Option<Workspace>,
    /// Folders of whitelisted code, which the step must be able to read.
    pub code: Vec<PathBuf>,
    /// The files that hold secrets, which the step must not find in the working directory or beside
    /// its code.
    pub withheld: Vec<PathBuf>,
    /// Whether a Slurm job starts the container. The container then gets that job's GPUs and no
    /// others.
    pub is_in_slurm_job: bool,
    /// Whether `options.nano_cpus` comes from `resources` or a policy. Such a limit is lowered to
    /// what the engine and other policies allow, where a written `cpus` would be refused.
    pub has_reserved_cpus: bool,
    /// Whether `options.memory` comes from `resources` or a policy, so that a policy may lower it.
    pub has_implied_memory: bool,
    pub volumes: Vec<Volume>,
    /// Pairs of a container's or service's name, and whether its mounts may stay writable.
    pub volumes_from: Vec<(String, bool)>,
    /// Pairs of another container's name and the host name that it has in this container.
    pub links: Vec<(String, String)>,
    pub caches: Vec<Cache>,
    /// The folder that holds the caches, if not the default one.
    pub cache_folder: Option<String>,
    pub environments: EnvironmentAccess,
    pub devices: Vec<Device>,
    /// Names and values. A variable without a value inherits it from the machine that starts the
    /// container.
    pub environment: Vec<(String, Option<String>)>,
    pub user: User,
    pub network: Network,
    pub ports: Vec<Port>,
    pub gpus: Option<Gpus>,
    pub runtime: Option<String>,
    pub gui: bool,
    pub ssh_agent: bool,
    /// The keys to load into an SSH agent that serves this container alone.
    pub ssh_keys: Vec<SshKey>,
    pub engine_socket: Option<EngineSocket>,
    pub keep_entrypoint: bool,
    /// A program and its arguments, to run as process 1 beside the agent.
    pub init: Vec<String>,
    /// Whether the playbook sets `hardened: false`.
    pub is_unhardened: bool,
    pub reuse: bool,
    pub services: Vec<Service>,
    pub options: DockerOptions,
}

/// The options that are passed to the engine as they were written.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a key of its own")]
pub struct DockerOptions {
    pub hostname: Option<String>,
    pub dns: Vec<String>,
    pub dns_search: Vec<String>,
    /// Extra host entries, each as `NAME:ADDRESS`.
    pub extra_hosts: Vec<String>,
    pub labels: Vec<(String, String)>,
    /// The capabilities to add, in upper case and without `CAP_`.
    pub cap_add: Vec<String>,
    pub privileged: bool,
    pub security_opt: Vec<String>,
    pub read_only: bool,
    pub ipc: Option<String>,
    /// Pairs of a target and its mount options.
    pub tmpfs: Vec<(String, String)>,
    /// Each limit's name, soft value and hard value.
    pub ulimits: Vec<(String, i64, i64)>,
    pub memory: Option<u64>,
    pub shm_size: Option<u64>,
    pub nano_cpus: Option<u64>,
    pub cpu_shares: Option<u32>,
    /// The limit on memory and swap together, or -1 for no limit.
    pub memory_swap: Option<i64>,
    pub cap_drop: Vec<String>,
    pub cgroup: Option<String>,
    pub cgroup_parent: Option<String>,
    pub domainname: Option<String>,
    /// This option and those below apply only to a container that runs its own program, not an
    /// agent.
    pub entrypoint: Option<Vec<String>>,
    pub workdir: Option<String>,
    pub aliases: Vec<String>,
    /// The exposed ports, each as `PORT/PROTOCOL`.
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
    /// The socket's path in the container.
    pub at: String,
    /// Names or labels of the containers that the step may leave behind, which are then removed.
    pub remove: Vec<String>,
}

/// When to pull an image.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Pull {
    #[default]
    Missing,
    Always,
    Never,
    /// Never, because of `--offline`.
    Offline,
}

/// The user that a container's processes run as.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum User {
    #[default]
    Caller,
    /// The caller, for whom an account is also created in the container.
    Dynamic,
    Root,
    /// The user that the image names.
    Image,
    /// A user in Docker's form, `USER[:GROUP]`.
    Named(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Network {
    /// The host's network, unless the container has ports or services.
    #[default]
    Usual,
    Private,
    /// A network in Docker's form: `host`, `none`, `container:NAME` or a network's name.
    Named(String),
}

/// The GPUs that a container asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Gpus {
    All,
    /// The number of GPUs to reserve.
    Count(u32),
    Ids(Vec<String>),
}

/// How the working directory appears in the container.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Workspace {
    pub writable: bool,
    /// The workspace's path in the container, if not the default.
    pub at: Option<String>,
    /// The folders of the workspace that are writable even if the rest is not.
    pub writable_folders: Vec<String>,
    /// Whether the step gets a private copy of the working directory.
    pub is_copy: bool,
    /// The patterns of the files to leave out of the copy.
    pub ignore: Vec<String>,
}

/// A folder that is kept between runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cache {
    pub target: String,
    /// The key prefixes to look for, in order. The cache is saved under the first.
    pub keys: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    pub source: VolumeSource,
    pub target: String,
    pub writable: bool,
    /// Whether the volume is left out if its source is missing.
    pub is_optional: bool,
    /// Docker's other options, such as `z`.
    pub options: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum VolumeSource {
    /// A path as written: absolute, or starting with `.` or `~`.
    Path(String),
    /// A volume's name. The name is empty for an anonymous volume.
    Named(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Device {
    Path {
        source: String,
        target: String,
        /// The permissions, made of the letters `rwm`.
        access: String,
    },
    /// A name of the Container Device Interface, such as `vendor.com/class=name`.
    Cdi(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Port {
    pub address: Option<IpAddr>,
    /// The port on the host. `None` lets the engine pick a port.
    pub host: Option<u16>,
    pub container: u16,
    pub protocol: String,
}

/// A container that runs its own program, not an agent, usually beside a step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub name: String,
    pub container: Container,
    pub command: Option<Vec<String>>,
    pub ready: Option<Ready>,
}

/// The readiness check of a service or a background step. Every given condition must pass.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ready {
    pub ports: Vec<u16>,
    /// A path that the first of `ports` must serve.
    pub http: Option<String>,
    pub run: Option<Vec<String>>,
    pub healthcheck: bool,
    pub timeout: Duration,
}

impl Ready {
    /// The port and the path of the HTTP check, if there is one.
    pub fn request(&self) -> Option<(u16, &str)> {
        self.ports.first().copied().zip(self.http.as_deref())
    }
}

impl Device {
    /// Whether `name`, a CDI name such as `amd.com/gpu=0`, is that of a GPU.
    pub fn names_a_gpu(name: &str) -> bool {
        name.contains("/gpu=")
    }
}

impl Container {
    /// The image's name, with the digest that the lock file pins it to.
    pub fn reference(&self) -> String {
        ImagePin::reference(self.pin, &self.image)
    }

    /// Yields the containers of the services, and then this container.
    pub fn with_services(&self) -> impl Iterator<Item = &Self> {
        self.services.iter().map(|service| &service.container).chain([self])
    }

    /// Fills in the limits that the playbook has not written with the task's `resources`.
    pub(crate) fn limit_to(&mut self, resources: Resources) {
        // A reused container serves many tasks, which must all ask for the same container.
        if self.reuse {
            return;
        }
        if self.options.nano_cpus.is_none() && resources.cpus.thousandths > 0 {
            self.options.nano_cpus = Some(resources.cpus.nanos());
            self.has_reserved_cpus = true;
        }
        if self.options.memory.is_none() && resources.memory > 0 {
            self.options.memory = Some(resources.memory);
            self.has_implied_memory = true;
        }
    }

    /// Whether a process in the container may get more rights than the step starts with, as through
    /// `sudo`.
    pub fn can_gain_rights(&self) -> bool {
        self.is_unhardened || self.options.privileged || !self.options.cap_add.is_empty()
    }

    /// Whether the container asks for all GPUs or for specific GPUs, rather than for a number of
    /// them.
    pub fn takes_gpus_by_name(&self) -> bool {
        match self.gpus {
            Some(Gpus::Count(_)) => false,
            Some(_) => true,
            None => self.runtime.as_deref() == Some("nvidia"),
        }
    }

    /// The number of GPUs to reserve for the container.
    pub fn gpu_count(&self) -> u32 {
        if let Some(Gpus::Count(count)) = self.gpus { count } else { 0 }
    }
}
