//! The Docker back end, which also serves Podman. No other crate names bollard.

#![forbid(unsafe_code)]

mod api;
mod backend;
mod built_ins;
mod container;
mod deploy;
mod image;

pub use api::Engine;
pub use backend::DockerBackend;
pub use container::{AbandonedFolders, CacheStore, remove_environment_volumes};
pub use image::lookup::{ImageLookup, LocalImage};
