//! What the driver asks a pod's agent to do with files.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use bytes::Bytes;
use playbook_protocol::{Failure, Job, Query, Value, frame};
use playbook_system::channel::JobLink;
use serde::{Deserialize, Serialize};

use crate::session::Session;

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Adds bytes to a pack that is arriving.
    Append(PathBuf, Bytes),
    /// The same, with bytes from a URL that must have this SHA-256 digest.
    Download {
        draft: PathBuf,
        url: String,
        digest: String,
    },
    /// Moves a pack that has arrived to its place in a claim, and removes old packs there.
    Keep {
        draft: PathBuf,
        place: PathBuf,
    },
    /// Unpacks the packs that exist, and answers with the indices of the others.
    Unpack {
        packs: Vec<PackFile>,
        places: Vec<(PathBuf, PathBuf)>,
    },
    Remove(PathBuf),
    /// Records the state of the workspace, for `Collect`.
    Seal,
    /// Sends what has changed since `Seal` in `folders` and in the matches of `globs`, in the same
    /// way as artifacts. Answers with the names that are gone from `folders`.
    Collect {
        folders: Vec<PathBuf>,
        globs: Vec<String>,
    },
}

/// A pack in the pod, and the paths in it that this pod does not get.
#[derive(Serialize, Deserialize)]
pub struct PackFile {
    pub path: PathBuf,
    pub skipped: Vec<OsString>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Answer {
    pub missing: Vec<usize>,
    pub removed: Vec<OsString>,
}

impl Request {
    /// Sends the request. `link` gets the pieces of any files.
    pub async fn send(self, session: &Session, link: &JobLink) -> Result<Answer, Failure> {
        let job = Job::query(Query::PodFiles(frame::to_bytes(&self)?.into()));
        match session.run(job, link).await? {
            Value::Text(answer) => Ok(serde_json::from_str(&answer).map_err(io::Error::other)?),
            _ => Err(Failure::system("its agent gives no answer")),
        }
    }
}

/// Writes a small new file in the pod, over the channel alone.
pub async fn write(path: PathBuf, bytes: Vec<u8>, session: &Session) -> Result<(), Failure> {
    let link = JobLink::detached(session.peer.run());
    Request::Append(path, bytes.into()).send(session, &link).await.map(drop)
}

pub async fn remove(path: PathBuf, session: &Session) -> Result<(), Failure> {
    Request::Remove(path).send(session, &JobLink::detached(session.peer.run())).await.map(drop)
}
