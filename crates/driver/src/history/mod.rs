//! The record of every run: what was run, what it printed, and what came of it. Unlike the journals
//! in `store`, a record never decides whether a task runs. docs/reference/stored-formats.md
//! describes the format.

mod folder;
mod frame;
mod growing_file;
mod index;
mod json;
mod limits;
mod line;
mod listing;
mod masking;
mod moved;
mod notes;
mod output;
mod pieces;
mod prune;
mod record;
mod recorder;
mod replay;
mod stored_run;
mod task;
mod transfer;
mod version_1;

pub use self::folder::History;
pub use self::index::{Index, IndexedText};
pub use self::json::Json;
pub use self::limits::Limits;
pub use self::line::{End, FileDiff, GitDiff, PieceId, RunStatus, Start};
pub use self::listing::{ListedEnd, RunListing};
pub use self::moved::{MovedRun, RemoteState};
pub use self::prune::Removed;
pub use self::record::{Overview, Record};
pub(crate) use self::recorder::add_private_files;
pub use self::recorder::{Departure, Invocation, Recorder};
pub use self::replay::Replay;
pub use self::stored_run::{StoredRun, StoredTask, steps_named};
pub use self::task::{Provenance, StoredFailure, TaskEnd, TaskHead};
pub use self::transfer::{Copied, Growth};
pub use self::version_1::OldJournals;
pub use crate::store::Origin;
