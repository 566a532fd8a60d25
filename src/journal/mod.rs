//! What playbook remembers of earlier runs. docs/resume.md has the format.

pub mod deliveries;
mod entry;
mod fingerprint;
mod globs;
pub mod imports;
mod known;
mod store;

pub use entry::Entry;
pub use fingerprint::{Fingerprint, digest};
pub use globs::Files;
use imports::Imports;
pub use known::Known;
pub use store::Journal;
