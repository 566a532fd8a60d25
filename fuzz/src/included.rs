//! The parsers that no library exports, which are included by their paths.

#![allow(dead_code, unused_imports, reason = "only the parsers of these modules are used")]

#[path = "../../crates/agent/src/actions/environment/hashes.rs"]
pub mod hashes;
#[path = "../../plugins/importers/common/src/yaml/mod.rs"]
pub mod other_yaml;
#[path = "../../src/cli/history/diff/patch.rs"]
pub mod patch;
#[path = "../../crates/kubernetes/src/manifest/merge.rs"]
pub mod pod;
#[path = "../../crates/agent/src/backends/slurm/causes.rs"]
pub mod slurm;
#[path = "../../crates/driver/src/reuse/commands/words.rs"]
pub mod words;

/// Stands in for the error of the SDK.
pub struct Error {
    pub message: String,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn new(message: String) -> Self {
        Self { message }
    }

    pub fn hint(self, _: &str) -> Self {
        self
    }
}
