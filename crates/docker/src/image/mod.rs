//! The built-in actions that build, tag, push and remove images.

pub mod build;
pub mod extract;
pub mod index;
pub mod inputs;
pub mod naming;
pub mod push;
pub mod remove;
