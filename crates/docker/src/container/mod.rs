//! Runs jobs in containers: creates a container with an agent in it, and passes the job on.

mod accounts;
mod binary;
mod built_images;
mod cache_store;
mod caches;
mod create;
mod create_request;
mod engine_socket;
mod environment_volumes;
mod environments;
mod host;
mod identity;
mod job_adapter;
mod key_agent;
mod links;
mod mounts;
mod network;
mod ownership;
mod precreated;
mod protected_mounts;
mod runner;
mod services;
mod session;
mod sockets;
mod standalone;
mod startup;
mod transfer;
mod uploads;

pub use cache_store::CacheStore;
pub use environment_volumes::remove_environment_volumes;
pub use host::DockerHost;
pub use network::lacks_host_network;
pub use ownership::Ownership;
pub use runner::Containers;
pub use services::{await_checks, describe_log};
pub use session::ContainerSession;
pub use sockets::ssh_agent_socket;
pub use standalone::create_standalone;
pub use startup::{AgentStartup, initialize_agent};

/// Where playbook's own files are in a container.
const OWN_FOLDER: &str = "/.playbook";

/// A tmpfs that serves as HOME where the image has no folder that the user can write to.
const FALLBACK_HOME: &str = "/.playbook/home";
