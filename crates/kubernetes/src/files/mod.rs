//! A pod's copy of the workspace: what goes there, how it travels, and what comes back.
//!
//! Files travel in *packs*. A run packs each version of a file once, so a claim or a bucket that
//! holds a pack serves every later task, and only files that have changed make a new pack.

mod download;
mod in_pod;
mod layout;
mod packs;
mod request;
mod upload;

pub use self::in_pod::answer;
pub use self::layout::Layout;
pub use self::packs::{Snapshot, Workspaces};
pub use self::request::{remove, write};

/// Where the agent writes the workspace. The step sees the same volume at the workspace's place.
pub const WORKSPACE: &str = "/.playbook/workspace";
