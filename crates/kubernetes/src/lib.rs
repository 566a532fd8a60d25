//! The Kubernetes back end. Each task is a Job with one pod.
//!
//! The pod starts as a shell that waits. The driver installs playbook through `exec`, and the shell
//! becomes the *keeper*, which starts the agent and outlives any connection. Each later `exec` joins
//! the keeper, and a [`relay::Relay`] on both sides makes one unbroken stream of these connections.
//!
//! ```text
//! Peer ⇄ Relay ⇄ API server ⇄ join ⇄ Relay (keeper) ⇄ agent
//! ```

#![forbid(unsafe_code)]

mod api;
mod backend;
mod causes;
mod environments;
mod files;
mod images;
mod in_pod;
mod install;
mod job;
mod manifest;
mod relay;
mod services;
mod session;
mod store;
mod task;

use playbook_agent::container::OWN_FOLDER;

pub use api::check_context;
pub use backend::KubernetesBackend;
pub use in_pod::PodRole;

/// The init container that installs playbook, if the step's own container cannot.
const INSTALL_CONTAINER: &str = "playbook-install";
