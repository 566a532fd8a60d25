//! How a scheduler's job reaches the back end that has submitted it. The job's script starts a
//! relay on the node, which connects back to this machine and starts the agent.

mod arrival;
mod job_folder;
mod listener;
mod process;
mod wire;

pub(super) use self::arrival::{Arrival, NotStarted};
pub(super) use self::job_folder::JobFolder;
pub(super) use self::listener::Listener;
pub use self::process::relay;
pub(super) use self::wire::{Node, Start, Ticket};
