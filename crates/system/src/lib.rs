//! The operating system as playbook uses it: processes, locks, file trees, folders, GPUs, and the
//! channel between agents.

#![expect(unsafe_code, reason = "this crate wraps system calls for the others")]

pub mod accounts;
pub mod birth_time;
pub mod bounded;
pub mod capacity;
pub mod channel;
pub mod draft;
pub mod file_tree;
pub mod folders;
pub mod gpu;
pub mod lock;
pub mod machine;
pub mod process;
pub mod progress;
pub mod protected;
pub mod random;
pub mod run_context;
pub mod signals;
pub mod socket;
pub mod sync;
pub mod terminal;
