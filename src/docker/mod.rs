//! The Docker Engine. No other module names bollard.

mod address;
mod cli_config;
mod container;
pub mod credentials;
mod engine;
mod files;
mod gpus;
mod image;
mod leftovers;
mod owner;
mod reference;
mod resources;
mod sharing;
mod spec;
mod ssh;

pub use container::{Created, Health};
pub use engine::Engine;
pub use gpus::{Cards, GpuRequest};
pub use image::Image;
pub use reference::{DOCKER_HUB, Reference};
pub use resources::Resources;
pub use spec::{Capabilities, Program, Spec};
