//! Taking a job one hop further, to the agent that runs it.

mod binary;
mod cache_shield;
mod caller;
mod container;
mod mounts;
mod relay;

pub use caller::adopt_home;
pub use container::Containers;

/// The hidden subcommand that makes this binary an agent.
pub const AGENT_COMMAND: &str = "__agent";

/// Where playbook's own files are in a container.
const OWN_FOLDER: &str = "/.playbook";
