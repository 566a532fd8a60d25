//! This machine's GPUs, and lending them so that no two steps have the same one.

mod lease;
mod pool;

pub use lease::Lease;
pub use pool::{Card, VISIBLE, pool};
