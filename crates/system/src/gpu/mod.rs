//! This machine's GPUs, and lending them so that no two steps have the same one.

mod drivers;
mod lease;
mod pool;

pub use drivers::{Card, Vendor};
pub use lease::Lease;
pub use pool::{VISIBLE, Visibility, select};
