//! What the back end and the relay in a job tell each other.
//!
//! The back end sends one `Start`, and then the agent's input as it is. The relay sends `Report`s.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use playbook_net::pinned::{KeyPair, PublicKey};
use playbook_protocol::{Stream, frame};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::process::Command;

use crate::backends::node::setup_script;

/// All that a relay needs to reach the back end. It is in a file that only the user can read.
#[derive(Serialize, Deserialize)]
pub struct Ticket {
    /// The addresses or names of the back end's machine, in the order in which to try them.
    pub hosts: Vec<String>,
    pub port: u16,
    pub listener: PublicKey,
    /// The job's own key, which the listener accepts once.
    pub key: KeyPair,
}

/// How the relay is to start the agent.
#[derive(Serialize, Deserialize)]
pub struct Start {
    /// The shell commands that run the step's `setup`, and then the agent.
    pub script: String,
    pub folder: PathBuf,
    /// The variables of the run. They travel here, since a scheduler shows a job's to other users.
    pub variables: Vec<(OsString, OsString)>,
}

impl Start {
    /// Runs `setup` and then the shell command `agent` in `folder`, with the variables that
    /// `model` would get.
    pub fn new(
        setup: Option<&str>,
        agent: &str,
        folder: &Path,
        model: &Command,
    ) -> io::Result<Self> {
        let variables = model.as_std().get_envs();
        Ok(Self {
            script: format!("{}\n{agent}", setup_script(setup)),
            folder: fs_err::canonicalize(Path::new(".").join(folder))?,
            variables: variables
                .filter_map(|(name, value)| Some((name.into(), value?.into())))
                .collect(),
        })
    }
}

/// The machine that a relay runs on.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Node {
    pub host: String,
    /// Slurm's name for the node, or else `host`.
    pub name: String,
    /// A port that was free when the relay started, at which the ranks of a step can meet.
    pub free_port: u16,
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    /// The first report.
    Node(Node),
    Output(Stream, Bytes),
    /// Whether the script has succeeded, which is the last report.
    Exit(bool),
}

pub async fn send(to: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    to.write_all(&frame::encode(message)?).await?;
    to.flush().await
}

pub async fn receive<T: DeserializeOwned>(from: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let mut header = [0; frame::HEADER];
    from.read_exact(&mut header).await?;
    let mut body = vec![0; frame::body_length(header)?];
    from.read_exact(&mut body).await?;
    frame::from_bytes(&body)
}
