//! The processes that playbook's binary runs as inside a pod.

mod join;
mod keeper;

use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use nix::unistd::{AccessFlags, access};
use playbook_agent::backends::Backends;
use playbook_agent::backends::binary::Binary;
use playbook_agent::container::{FALLBACK_HOME, LOADER_VARIABLES};
use playbook_agent::{AGENT_COMMAND, ServeOptions};
use playbook_system::process::current;
use playbook_system::run_context::RunContext;

pub use self::keeper::ABANDONED;

/// Where the keeper listens for connections that join it.
const SOCKET: &str = "/.playbook/socket";

/// What a process does in a pod.
#[derive(Clone, Copy, Debug)]
pub enum PodRole {
    /// Runs as process 1, and keeps the agent for this long without a connection.
    Keeper(Duration),
    Agent,
    /// Connects its stdin and stdout to the keeper.
    Join,
}

impl FromStr for PodRole {
    type Err = humantime::DurationError;

    fn from_str(word: &str) -> Result<Self, Self::Err> {
        match word {
            "agent" => Ok(Self::Agent),
            "join" => Ok(Self::Join),
            patience => humantime::parse_duration(patience).map(Self::Keeper),
        }
    }
}

impl PodRole {
    /// The command that starts `binary` in this role.
    pub(crate) fn command(self, binary: &Binary) -> Vec<String> {
        let word = match self {
            Self::Keeper(patience) => format!("{}ms", patience.as_millis()),
            Self::Agent => "agent".into(),
            Self::Join => "join".into(),
        };
        [&binary.command[..], &[AGENT_COMMAND.into(), "--pod".into(), word]].concat()
    }

    /// Sets the variables that steps inherit. Call this while the process has one thread.
    pub fn prepare(self) -> io::Result<()> {
        if !matches!(self, Self::Agent) {
            return Ok(());
        }
        let run = RunContext::from_process();
        // The pod's shell has moved these aside, since playbook brings its own libc.
        for name in LOADER_VARIABLES {
            if let Some(value) = run.var_os(&format!("PLAYBOOK_{name}")) {
                current::set_variable(name, value)?;
            }
        }
        let is_usable = |home: &PathBuf| {
            home != Path::new("/") && home.is_dir() && access(home, AccessFlags::W_OK).is_ok()
        };
        if !run.var_os("HOME").is_some_and(|home| is_usable(&home.into())) {
            fs_err::create_dir_all(FALLBACK_HOME)?;
            current::set_variable("HOME", FALLBACK_HOME)?;
        }
        Ok(())
    }

    pub async fn perform(self, backends: Backends) -> io::Result<()> {
        let run = RunContext::from_process();
        match self {
            Self::Keeper(patience) => keeper::keep(patience, &run).await,
            Self::Join => join::join(),
            Self::Agent => {
                // The policy of the driver's machine has judged the pod already.
                let options =
                    ServeOptions { run, backends, is_remote: true, heartbeat: None, policy: None };
                playbook_agent::serve(options).await
            }
        }
    }
}
