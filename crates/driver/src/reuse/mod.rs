//! Computes a task's key, and explains how two keys differ. A run that reuses work must give the
//! same results as a clean run, so an input that cannot be tracked counts as used.

mod ambient;
mod code;
mod commands;
mod files;
mod folder_index;
mod glob_overlap;
mod imports;
mod location;
mod reasons;
mod settings;
mod signs;
#[cfg(test)]
mod tests;
mod undoing;
mod usage;
mod values;

pub use self::code::{Code, passed_variables};
pub use self::files::{Files, Patterns, are_quick_to_read, describe_files, name_of};
pub use self::folder_index::FolderIndex;
pub use self::glob_overlap::PathPattern;
pub use self::imports::ListingCache;
pub use self::location::TaskLocation;
pub use self::reasons::{PartKind, difference};
pub use self::settings::{expression_values, settings};
pub use self::undoing::Undoing;
pub use self::usage::ProbeSubjects;
pub use self::values::ValueDigests;
