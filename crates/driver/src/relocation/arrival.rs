//! A driver on the machine that it has moved to.

use std::collections::HashSet;
use std::env;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;

use playbook_format::paths;
use playbook_protocol::Ssh;
use playbook_system::run_context::RunContext;
use playbook_system::sync::lock;
use serde::{Deserialize, Serialize};

use super::Baggage;

pub struct Arrival {
    pub(super) baggage: Baggage,
    /// The folder that stands for the root of the user's machine.
    tree: PathBuf,
    user: String,
    time: SystemTime,
    /// The carried variables that are in force.
    pub(super) variables: Vec<(String, String)>,
    /// The file that gets a line of JSON for each `OutputGlob`, and the globs that it has.
    outputs: Mutex<(File, HashSet<OutputGlob>)>,
}

/// Files that are to go back to the user's machine.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct OutputGlob {
    /// The folder that `glob` starts from, as the user's machine has it.
    pub folder: PathBuf,
    pub glob: String,
}

impl Arrival {
    /// Returns the arrival, and the run to use in place of `login`, which has this machine's
    /// variables. The run's outputs are listed in the file `outputs`.
    pub fn new(
        baggage: Baggage,
        tree: PathBuf,
        outputs: &Path,
        login: &RunContext,
    ) -> io::Result<(Self, RunContext)> {
        let in_force = baggage.variables.iter();
        let in_force = in_force.filter(|it| it.overrides || login.var_os(&it.name).is_none());
        let variables: Vec<_> = in_force.map(|it| (it.name.clone(), it.value.clone())).collect();
        let own = login.variables();
        let own = own.iter().map(|(name, value)| (name.into(), value.into()));
        let carried = variables.iter().map(|(name, value)| (name.into(), value.into()));
        let run = RunContext::new(carried.chain(own));
        run.adopt_id(&baggage.departure.start.id);
        for (name, _) in &variables {
            run.withhold_from_commands(name);
        }
        let file = File::options().create(true).append(true).open(outputs)?;
        let outputs = Mutex::new((file, HashSet::new()));
        let time = SystemTime::now();
        Ok((Self { baggage, tree, user: run.user(), time, variables, outputs }, run))
    }

    /// Other options may lead to another machine, as another port does.
    pub(super) fn is_reached_by(&self, ssh: &Ssh) -> bool {
        let machine = |login: &str| login.rsplit('@').next().unwrap_or(login).to_lowercase();
        let is_same_user = ssh.host == self.baggage.host
            || ssh.host.rsplit_once('@').is_none_or(|(user, _)| user == self.user);
        is_same_user
            && machine(&ssh.host) == machine(&self.baggage.host)
            && (ssh.ssh_options.is_empty() || ssh.ssh_options == self.baggage.ssh_options)
    }

    /// The path that `path` stands for on the user's machine.
    pub(super) fn original_of(&self, path: &Path) -> PathBuf {
        if let Ok(rest) = path.strip_prefix(&self.tree) {
            return Path::new("/").join(rest);
        }
        let in_home = env::home_dir().and_then(|home| {
            let rest =
                path.strip_prefix(&home).or_else(|_| path.strip_prefix(paths::resolve(&home)));
            Some(self.baggage.home.as_ref()?.join(rest.ok()?))
        });
        in_home.unwrap_or_else(|| path.into())
    }

    pub(super) fn copy_of(&self, path: &Path) -> Option<PathBuf> {
        if path.is_relative() || path.starts_with(&self.tree) {
            return None;
        }
        let copy = self.tree.join(self.original_of(path).strip_prefix("/").ok()?);
        copy.exists().then_some(copy)
    }

    /// Whether the file at `path` has been written since the driver arrived.
    pub(super) fn has_seen_written(&self, path: &Path) -> bool {
        path.metadata().and_then(|file| file.modified()).is_ok_and(|time| time >= self.time)
    }

    /// Lists `glob` among the outputs. A `folder` outside the copy belongs to this machine.
    pub(super) fn note_output(&self, folder: &Path, glob: &str) {
        let folder = paths::resolve(&Path::new(".").join(folder));
        if !folder.starts_with(&self.tree) {
            return;
        }
        let output = OutputGlob { folder: self.original_of(&folder), glob: glob.into() };
        let (file, known) = &mut *lock(&self.outputs);
        if known.insert(output.clone()) {
            let line = serde_json::to_string(&output).map_err(io::Error::other);
            if let Err(error) = line.and_then(|line| file.write_all((line + "\n").as_bytes())) {
                tracing::warn!("`playbook attach` will not bring back {glob}: {error}");
            }
        }
    }
}
