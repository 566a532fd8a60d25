//! The two ends of a conversation with an agent: a job's `JobLink` to whoever sent it, and a
//! `Connection` to an agent in another process.

mod connection;
mod link;
pub mod queue;

pub use connection::{Connection, Pipes, greeting};
pub use link::{JobControls, JobLink};

/// After this many pulses with nothing heard, one side gives the other up.
pub const MISSED_PULSES: u32 = 5;
