//! The kinds of hop, and what the rest of playbook may know about each.
//!
//! Code outside a back end asks for a property, and does not name a kind. No match here has a
//! wildcard, so a new kind does not compile until each property is decided for it.

mod kubernetes;
mod launch;
mod slurm;
mod ssh;

use std::path::{Path, PathBuf};

pub use kubernetes::{Claim, Kubernetes};
pub use launch::Launch;
use serde::{Deserialize, Serialize};
pub use slurm::{Slurm, TimeLimitSignal};
pub use ssh::Ssh;

use crate::{Container, ContainerEngine, Gpus, Resources};

/// A leg of the route to where a job runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Hop {
    Ssh(Box<Ssh>),
    Slurm(Box<Slurm>),
    Launch(Box<Launch>),
    Kubernetes(Box<Kubernetes>),
    /// A container of any engine, as the key `docker` describes it.
    Docker(Box<Container>),
}

/// A kind of hop without its settings. Each kind has one back end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HopKind {
    Ssh,
    Slurm,
    Launch,
    Kubernetes,
    Docker,
    Apptainer,
}

/// What the hops of a task need to know beside their own keys.
pub struct TaskNeeds<'a> {
    /// The name that a queue shows for the task.
    pub name: &'a str,
    /// The step's `resources.cpus` and `resources.memory`.
    pub resources: Resources,
    /// The step's `resources.gpus`.
    pub gpus: u32,
    /// The number of GPUs for the step together with its container and its services.
    pub total_gpus: u32,
    /// Another build of playbook, for another architecture.
    pub agent_binary: Option<&'a Path>,
    /// The folders of whitelisted code.
    pub code: &'a [PathBuf],
    pub sources: &'a [String],
    pub generates: &'a [String],
    pub secret_files: &'a [PathBuf],
}

impl HopKind {
    /// The name that the display shows for this kind.
    pub fn label(self) -> &'static str {
        match self {
            Self::Ssh => "SSH",
            Self::Slurm => "Slurm",
            Self::Launch => "Launcher",
            Self::Kubernetes => "Kubernetes",
            Self::Docker => "Docker",
            Self::Apptainer => "Apptainer",
        }
    }

    /// Whether the hop leads to a machine with its own programs, variables and engine, which reuse
    /// must probe there.
    pub fn is_remote(self) -> bool {
        match self {
            Self::Ssh => true,
            // A pod has only what its image holds, and a copy of this machine's files.
            Self::Slurm | Self::Launch | Self::Kubernetes | Self::Docker | Self::Apptainer => false,
        }
    }

    /// Whether the hop leads into a container, which is always the last hop of a route.
    pub fn is_container(self) -> bool {
        match self {
            Self::Docker | Self::Apptainer => true,
            Self::Ssh | Self::Slurm | Self::Launch | Self::Kubernetes => false,
        }
    }

    /// Whether a job beyond the hop sees the same files through a network file system. Any other
    /// hop copies or mounts the files that the job needs.
    pub fn shares_files(self) -> bool {
        match self {
            Self::Slurm | Self::Launch => true,
            Self::Ssh | Self::Kubernetes | Self::Docker | Self::Apptainer => false,
        }
    }

    /// Whether the hop queues jobs by itself, so that they need not take the driver's slots.
    pub fn has_queue(self) -> bool {
        match self {
            Self::Slurm | Self::Launch | Self::Kubernetes => true,
            Self::Ssh | Self::Docker | Self::Apptainer => false,
        }
    }

    /// Whether the hop chooses a job's GPUs, so that no agent beyond it reserves any.
    pub fn assigns_gpus(self) -> bool {
        match self {
            Self::Slurm => true,
            // Some schedulers only count GPUs. The agent reserves among those that its job sees.
            // A pod requests the number of GPUs that its container has.
            Self::Ssh | Self::Launch | Self::Kubernetes | Self::Docker | Self::Apptainer => false,
        }
    }

    /// Whether even a query beyond the hop starts another program, such as `ssh` or a pod.
    pub fn starts_program(self) -> bool {
        match self {
            Self::Ssh | Self::Slurm | Self::Launch | Self::Kubernetes => true,
            Self::Docker | Self::Apptainer => false,
        }
    }
}

impl Hop {
    pub fn kind(&self) -> HopKind {
        match self {
            Self::Ssh(_) => HopKind::Ssh,
            Self::Slurm(_) => HopKind::Slurm,
            Self::Launch(_) => HopKind::Launch,
            Self::Kubernetes(_) => HopKind::Kubernetes,
            Self::Docker(container) => match container.engine {
                Some(ContainerEngine::Apptainer) => HopKind::Apptainer,
                Some(ContainerEngine::Docker) | None => HopKind::Docker,
            },
        }
    }

    /// The remote machine that the hop leads to, as `[USER@]HOST`.
    pub fn host(&self) -> Option<&str> {
        match self {
            Self::Ssh(ssh) => Some(&ssh.host),
            Self::Slurm(_) | Self::Launch(_) | Self::Kubernetes(_) | Self::Docker(_) => None,
        }
    }

    pub fn container(&self) -> Option<&Container> {
        match self {
            Self::Docker(container) => Some(container),
            Self::Ssh(_) | Self::Slurm(_) | Self::Launch(_) | Self::Kubernetes(_) => None,
        }
    }

    pub fn container_mut(&mut self) -> Option<&mut Container> {
        match self {
            Self::Docker(container) => Some(container),
            Self::Ssh(_) | Self::Slurm(_) | Self::Launch(_) | Self::Kubernetes(_) => None,
        }
    }

    pub fn launch(&self) -> Option<&Launch> {
        match self {
            Self::Launch(launch) => Some(launch),
            Self::Ssh(_) | Self::Slurm(_) | Self::Kubernetes(_) | Self::Docker(_) => None,
        }
    }

    pub fn launch_mut(&mut self) -> Option<&mut Launch> {
        match self {
            Self::Launch(launch) => Some(launch),
            Self::Ssh(_) | Self::Slurm(_) | Self::Kubernetes(_) | Self::Docker(_) => None,
        }
    }

    /// Whether all processes beyond the hop, its agent too, end when the job does.
    pub fn ends_with_job(&self) -> bool {
        match self {
            Self::Ssh(_) => false,
            Self::Slurm(_) | Self::Launch(_) | Self::Kubernetes(_) => true,
            Self::Docker(container) => !container.reuse,
        }
    }

    /// The setting that decides which programs a job finds beyond the hop.
    pub fn software(&self) -> &str {
        match self {
            Self::Ssh(ssh) => &ssh.host,
            Self::Slurm(slurm) => slurm.setup.as_deref().unwrap_or_default(),
            Self::Launch(launch) => launch.setup.as_deref().unwrap_or_default(),
            Self::Kubernetes(_) => "",
            Self::Docker(container) => &container.image,
        }
    }

    /// Sets whether the run builds on an earlier one, whose files beyond the hop must then stay.
    pub(crate) fn set_continues(&mut self, continues: bool) {
        match self {
            Self::Ssh(ssh) => ssh.continues = continues,
            Self::Slurm(_) | Self::Launch(_) | Self::Kubernetes(_) | Self::Docker(_) => {}
        }
    }

    /// Adds what the task needs. `has_assigned_gpus` is whether an outer hop chooses its GPUs.
    pub(crate) fn complete(&mut self, needs: &TaskNeeds, has_assigned_gpus: bool) {
        match self {
            Self::Ssh(ssh) => ssh.complete(needs),
            Self::Slurm(slurm) => slurm.complete(needs),
            Self::Launch(launch) => launch.complete(needs),
            Self::Kubernetes(kubernetes) => kubernetes.complete(needs),
            Self::Docker(container) => {
                container.code = needs.code.into();
                container.agent_binary = needs.agent_binary.map(Into::into);
                container.is_in_slurm_job = has_assigned_gpus;
                container.limit_to(needs.resources);
                // A container that names no GPUs gets all that were assigned.
                if needs.gpus > 0 && !has_assigned_gpus {
                    container.gpus.get_or_insert(Gpus::Count(needs.gpus));
                }
            }
        }
    }
}
