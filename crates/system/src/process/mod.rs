//! Starts processes, waits for them, and stops them with all of their descendants.

pub mod append_file;
pub mod child;
pub mod current;
pub mod descriptors;
pub mod known;
pub mod memory_file;
pub mod memory_use;
pub mod reusable_file;
pub mod spawn;
pub mod tree;
