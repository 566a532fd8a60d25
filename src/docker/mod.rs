//! The Docker Engine. No other module names bollard.

mod address;
mod build;
mod cli_config;
mod commit;
mod container;
pub mod credentials;
mod dial;
mod engine;
mod files;
mod gpus;
mod image;
mod lasting;
mod leftovers;
mod load;
mod owner;
mod push;
mod reference;
mod resources;
mod sharing;
mod spec;
mod spool;
mod ssh;

pub use build::{Context, Dockerfile, Ingredients};
pub use commit::Traces;
pub use container::{Created, Health};
pub use engine::Engine;
pub use files::{add_file, blocking};
pub use gpus::{Cards, GpuRequest};
pub use image::{Image, go_architecture};
pub use lasting::Found;
pub use owner::{Fate, fate_of, this_user};
pub use reference::{DOCKER_HUB, Reference};
pub use resources::Resources;
pub use spec::{Capabilities, Program, Spec};
