//! The Docker Engine. No other module names bollard.

mod cli_config;
mod container;
mod credentials;
mod engine;
mod image;
mod reference;
mod spec;

pub use container::Created;
pub use engine::Engine;
pub use reference::Reference;
pub use spec::Spec;
