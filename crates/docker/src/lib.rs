//! The Docker back end, which also serves Podman. No other crate names bollard.

pub mod api;
pub mod built_ins;
pub mod container;
pub mod deploy;
pub mod image;
