//! The two ends of a conversation with an agent: a job's `Link` to whoever sent it, and a
//! `Connection` to an agent in another process.

mod connection;
mod link;
pub mod queue;

pub use connection::{Connection, Pipes, greeting};
pub use link::{Controls, Link};

/// How long a step gets between TERM and KILL.
pub const GRACE: std::time::Duration = std::time::Duration::from_secs(10);

/// Over a network, each side says so often that it is there. After so many pulses with nothing
/// heard, it gives the other up.
pub const PULSE: std::time::Duration = std::time::Duration::from_secs(5);
pub const MISSED_PULSES: u32 = 5;
