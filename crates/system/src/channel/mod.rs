//! The two ends of a conversation with an agent: a job's `Link` to whoever sent it, and a
//! `Connection` to an agent in another process.

mod connection;
mod link;
pub mod queue;
pub mod timers;

pub use connection::{Connection, Pipes, greeting};
pub use link::{Controls, Link};
pub use timers::{GRACE, MISSED_PULSES, PULSE};
