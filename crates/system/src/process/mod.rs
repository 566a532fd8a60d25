//! Starts processes, waits for them, and stops them with all of their descendants.

pub mod child;
pub mod current;
pub mod memory_file;
pub mod spawn;
pub mod tree;
