//! The requests to the other machine. Each is one frame, and so is its answer, a `Result`. Both
//! ends are the same version of playbook.

use std::ffi::OsString;
use std::path::PathBuf;

use bytes::Bytes;
use playbook_driver::history::{Copied, Growth};
use playbook_protocol::{FileStat, MirrorWork, Stamp, Timestamp, Update};
use serde::{Deserialize, Serialize};

/// The folder in the other machine's cache. Its name ends in the format's version.
pub const FOLDER: &str = "drivers-1";

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Reserves a copy of the workspace for a new run. The answer is a `Claimed`.
    Claim(Claim),
    /// Updates the claimed copy. The answer is a `MirrorAnswer`.
    Mirror(MirrorWork),
    /// Adds a file with this name to the cache of downloaded plugins and playbooks.
    Download(OsString, Bytes),
    /// Starts the driver in the claimed copy. The answer is a `Started`.
    Start {
        parcel: Bytes,
        job_options: Option<Vec<String>>,
    },
    /// Asks how a run stands, and with `copied` for more of its record. The answer is a `Report`.
    Look {
        id: String,
        copied: Option<Copied>,
    },
    Stop {
        id: String,
    },
    /// The answer is an `Outputs`, and then a `Result<Piece>` for each piece up to `Piece::End`.
    Fetch {
        id: String,
    },
    /// Records that the outputs have arrived.
    Fetched {
        id: String,
        adopted: Vec<Update>,
    },
    /// Removes the idle copies of a workspace. The answer is a `Cleaned`.
    Clean {
        workspace: String,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Claim {
    pub id: String,
    /// Identifies the working directory, with its user and its machine.
    pub workspace: String,
    /// The working directory, as the user's machine has it.
    pub folder: PathBuf,
    pub playbook: PathBuf,
    /// The time by the clock of the user's machine.
    pub time: Timestamp,
    /// Whether the run builds on the playbook's last one, and so needs that run's copy.
    pub continues: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Claimed {
    /// Whether another run has made it impossible to take the playbook's usual copy.
    pub is_diverted: bool,
    /// How much of the last run's outputs had to be saved, since nobody has brought them back.
    pub saved_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Started {
    pub exit_code: u8,
    /// The driver's warnings and errors.
    pub stderr: Vec<u8>,
    pub job: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    /// A `RemoteState` as JSON, since a frame cannot hold optional fields.
    pub state: String,
    pub growth: Option<Growth>,
}

/// All paths are those of the user's machine.
#[derive(Default, Serialize, Deserialize)]
pub struct Outputs {
    pub files: Vec<Output>,
    /// The other files that steps have written, which stay where they are.
    pub others: Vec<PathBuf>,
    /// Where the working directory's copy is.
    pub folder: PathBuf,
    /// When the earliest run began whose outputs may be among these.
    pub since: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Output {
    pub path: PathBuf,
    /// Where the other machine has the file.
    pub source: PathBuf,
    pub stat: FileStat,
    /// The version of the user's file that the run has started from.
    pub sent: Option<Stamp>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Cleaned {
    pub removed: usize,
    /// The runs that still need their copies.
    pub needed_by: Vec<String>,
}
