//! Taking a job one hop further, to the agent that runs it.

mod accounts;
mod alone;
mod binary;
mod cache_store;
mod caches;
mod child;
mod containers;
mod draft;
mod engine_socket;
mod fitting;
mod identity;
mod inside;
mod key_agent;
mod links;
mod machine;
mod made;
mod mounts;
mod network;
mod order;
mod ownership;
mod peer;
mod remote;
mod services;
mod session;
mod shield;
mod slurm;
mod sockets;
mod spare;
mod transfer;
mod uploads;

pub use alone::create_alone;
pub use cache_store::CacheStore;
pub use containers::Containers;
pub use inside::{Arrival, settle_in};
pub use machine::Machine;
pub use mounts::utf8;
pub use network::misses_the_host;
pub use ownership::Ownership;
pub use remote::Remotes;
pub use services::{await_checks, describe_log};
pub use session::Session;
pub use slurm::Cluster;
pub use sockets::ssh_agent_socket;

/// The hidden subcommand that makes this binary an agent.
pub const AGENT_COMMAND: &str = "__agent";

/// Where playbook's own files are in a container.
const OWN_FOLDER: &str = "/.playbook";

/// A tmpfs that serves as HOME where the image has no folder that the user can write to.
const SPARE_HOME: &str = "/.playbook/home";
