//! The built-in actions that build, tag, push and remove images.

mod bases;
pub mod build;
pub mod extract;
mod extracted;
pub mod index;
pub mod inputs;
pub mod lookup;
pub mod naming;
pub mod push;
pub mod remove;
