//! This machine's GPUs, and lending them so that no two steps have the same one.

mod drivers;
mod lease;
mod pool;

pub use drivers::{Gpu, Vendor};
pub use lease::GpuReservation;
pub use pool::{VISIBLE, Visibility, select};
