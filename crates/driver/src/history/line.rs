//! The lines of a record. A field or a kind of line may be added, but none may change its meaning.

use std::collections::BTreeMap;
use std::time::Duration;

use playbook_protocol::Level;
use serde::{Deserialize, Serialize};

use super::{Json, TaskEnd, TaskHead};
use crate::schedule::StepInfo;

pub const VERSION: u32 = 1;
pub const HEADER: &str = "playbook run ";

/// A line of a record. `Start` is the first, and `End` the last unless the run was killed. A `time`
/// is in microseconds since the start.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Line {
    Start(Start),
    Plan {
        steps: Vec<StepInfo>,
        /// The name and the text of each file that the playbook is made of.
        sources: Vec<(String, PieceId)>,
    },
    /// A value that later lines refer to, which is either here or in a blob.
    Piece {
        id: PieceId,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        data: Option<Json>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        blob: Option<String>,
    },
    /// The piece that holds the `GitDiff`.
    Diff(PieceId),
    /// Describes a task, before any other line names it.
    Task(TaskHead),
    Context {
        task: usize,
        layers: Vec<StoredLayer>,
    },
    Items {
        time: u64,
        step: usize,
        count: usize,
    },
    TaskStart {
        time: u64,
        task: usize,
    },
    CodeStart {
        time: u64,
        task: usize,
    },
    Metric {
        time: u64,
        task: usize,
        values: Json,
    },
    Log {
        time: u64,
        task: Option<usize>,
        level: Level,
        message: String,
    },
    Situation {
        time: u64,
        task: usize,
        text: String,
    },
    Retry {
        time: u64,
        task: usize,
        message: String,
    },
    TaskEnd(TaskEnd),
    End(End),
}

/// The number of a value that a record stores once, however many tasks have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PieceId(pub(super) usize);

/// One layer of a context.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StoredLayer {
    /// A mapping, with null in place of each large value.
    pub values: PieceId,
    /// The keys that lead to each large value, and the value.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub large: Vec<(Vec<String>, PieceId)>,
}

/// What is known when a run starts.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Start {
    pub id: String,
    /// Nanoseconds since 1970.
    pub started: u64,
    pub command: Vec<String>,
    /// The playbook's path, as it was typed.
    pub playbook: String,
    /// The playbook's resolved path.
    pub file: String,
    /// The run's working directory, from which the paths of its tasks start.
    pub folder: String,
    /// The values of `--set`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub set: Vec<String>,
    /// The names of the variables that `--profile` and `--vars` have set.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chosen: Vec<String>,
    pub commit: Option<String>,
    pub branch: Option<String>,
    /// The version of playbook.
    pub version: String,
    pub host: String,
    pub pid: u32,
    /// When the process started, in clock ticks since the boot. `None` if the run is part of another
    /// program, which no signal may disturb.
    #[serde(default)]
    pub process_started: Option<u64>,
    /// The boot id and the pid namespace, in which `pid` has its meaning.
    pub process_space: String,
    /// Whether the file system has refused the lock that shows the run to be alive.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unlocked: bool,
    /// The version of the journal that the record was made from, if an older playbook made the run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journal_version: Option<u32>,
}

/// How a run has ended.
#[derive(Clone, Serialize, Deserialize)]
pub struct End {
    pub status: RunStatus,
    pub exit_code: u8,
    #[serde(with = "microseconds")]
    pub took: Duration,
    /// How many tasks have ended with each status.
    pub counts: BTreeMap<String, usize>,
    /// How many of the chosen steps never began.
    pub not_run: usize,
    /// The commit, if only git could tell it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<String>,
    /// Whether tracked files differed from the commit. `None` if git has not told.
    pub is_dirty: Option<bool>,
    /// Whether the steps had succeeded, and only writing the output or a report has failed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_failed_to_write: bool,
}

impl End {
    /// The end of a run that has nothing else to tell.
    pub(super) fn new(status: RunStatus, exit_code: u8, took: Duration) -> Self {
        let counts = BTreeMap::new();
        Self {
            status,
            exit_code,
            took,
            counts,
            not_run: 0,
            commit: None,
            is_dirty: None,
            has_failed_to_write: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RunStatus {
    Ok,
    Failed,
    /// The run was interrupted by a signal, and has ended in order.
    Stopped,
    /// The run is gone, and has recorded no end.
    Killed,
    Running,
    /// The run's driver is a Slurm job that has yet to start.
    Queued,
    /// The run's driver is on another machine, which has not told how the run stands.
    Unknown,
}

impl RunStatus {
    pub const ALL: [Self; 7] = [
        Self::Ok,
        Self::Failed,
        Self::Stopped,
        Self::Killed,
        Self::Running,
        Self::Queued,
        Self::Unknown,
    ];

    /// Whether the run is known to be over.
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Running | Self::Queued | Self::Unknown)
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Failed => "failed",
            Self::Stopped => "stopped",
            Self::Killed => "killed",
            Self::Running => "running",
            Self::Queued => "queued",
            Self::Unknown => "unknown",
        }
    }
}

/// How the tracked files differed from the commit.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct GitDiff {
    /// The repository's top folder, from which the paths start.
    pub top: String,
    pub files: Vec<FileDiff>,
    /// Whether the diff was too large to be read to its end.
    pub is_cut: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct FileDiff {
    pub path: String,
    pub(super) patch: String,
    /// Whether the patch is not UTF-8, so that each character of `patch` stands for one byte.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_bytes: bool,
    /// Why `patch` is empty.
    pub left_out: Option<String>,
}

impl FileDiff {
    pub(super) fn new(path: String, bytes: Vec<u8>) -> Self {
        let (text, is_bytes) = match String::from_utf8(bytes) {
            Ok(text) => (text, false),
            Err(error) => (error.as_bytes().iter().copied().map(char::from).collect(), true),
        };
        Self { path, patch: text, is_bytes, left_out: None }
    }

    /// The patch as git has printed it.
    pub fn bytes(&self) -> Vec<u8> {
        if self.is_bytes {
            self.patch.chars().filter_map(|byte| u8::try_from(byte).ok()).collect()
        } else {
            self.patch.clone().into()
        }
    }

    /// The patch for a reader, with an escape such as `\xe9` for each byte that is not UTF-8.
    pub fn text(&self) -> String {
        let bytes = self.bytes();
        let chunks = bytes.utf8_chunks();
        chunks.flat_map(|it| [it.valid().into(), it.invalid().escape_ascii().to_string()]).collect()
    }
}

/// Stores a duration as a number.
pub mod microseconds {
    use serde::{Deserializer, Serializer};

    use super::{Deserialize, Duration};

    pub fn of(duration: Duration) -> u64 {
        duration.as_micros().try_into().unwrap_or(u64::MAX)
    }

    pub fn serialize<S: Serializer>(duration: &Duration, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u64(of(*duration))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(text: D) -> Result<Duration, D::Error> {
        u64::deserialize(text).map(Duration::from_micros)
    }
}
