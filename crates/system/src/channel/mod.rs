//! The two ends of the channel to an agent: a job's `JobLink` to its sender, and a `Connection` to
//! an agent in another process.

mod connection;
mod link;
pub mod queue;

pub use connection::{Connection, Pipes, greeting};
pub use link::{JobControls, JobLink};

/// A side that receives nothing for this many heartbeats treats the connection as lost.
pub const MAX_MISSED_HEARTBEATS: u32 = 5;
