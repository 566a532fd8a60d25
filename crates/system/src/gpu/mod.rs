//! This machine's GPUs, and reservations that keep two steps from getting the same GPU.

mod drivers;
mod line;
mod pool;
mod reservation;

pub use drivers::{Gpu, Vendor};
pub use pool::{VISIBLE, Visibility, select};
pub use reservation::GpuReservation;
