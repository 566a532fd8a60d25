//! The stored record of earlier runs. docs/reference/stored-formats.md describes the formats.

pub mod deliveries;
mod digests;
pub(crate) mod format;
mod history;
mod journal;
mod key;
mod salt;
mod success;
pub(crate) mod version_1;

use playbook_protocol::{Digest, frame};
use serde::Serialize;

pub use self::digests::{DigestCache, FileStat, is_trusted};
pub use self::journal::{Journal, StoredTrial, TrialFile, TrialStatus};
pub use self::key::{
    Declared, Items, Observed, Part, TaskKey, VERSION as KEY_VERSION, digest_of_json,
};
pub use self::salt::{Salt, is_digest};
pub use self::success::{Origin, StoredOutputs, StoredResult, Success, TaskIdentity};

/// The topic of the one warning that a run gives about a state folder that it cannot write to.
pub(crate) const UNWRITABLE_STATE: &str = "unwritable state folder";

/// A short name for a folder or a task, the same as in version 1. The name is a truncated digest,
/// and must never identify contents.
pub fn short_name(value: &impl Serialize) -> String {
    let mut name = Digest::of(&frame::to_bytes(value).unwrap_or_default()).to_string();
    name.truncate(32);
    name
}
