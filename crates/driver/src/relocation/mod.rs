//! Moves a driver to another machine. The user's machine plans the run and packs its [`Baggage`].
//! The other machine plans it again, in a copy of the files, and takes from the baggage what only
//! the user's machine has.

mod arrival;
mod packing;
mod variables;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use playbook_format::spec::{Secret, StepOptions};
use playbook_protocol::{Hop, HopKind, Job, Value};
use playbook_system::sync::lock;
use serde::{Deserialize, Serialize};

pub use self::arrival::{Arrival, OutputGlob};
pub use self::packing::{Packed, login_to, pack};
use self::variables::CarriedVariable;
use crate::history::Departure;

/// Whether the driver runs where the user has started it.
#[derive(Clone)]
pub enum Relocation {
    Stays,
    /// The driver only plans here, and collects the files that the tasks name.
    Leaves(Arc<Mutex<NamedFiles>>),
    Arrived(Arc<Arrival>),
}

/// The globs of the tasks that the check has seen, each with its step's folder.
#[derive(Default)]
pub struct NamedFiles {
    sources: BTreeSet<(PathBuf, String)>,
    generates: BTreeSet<(PathBuf, String)>,
}

/// What a driver takes along beside files. It holds secrets, so no disk may get it in clear.
#[derive(Serialize, Deserialize)]
pub struct Baggage {
    pub departure: Departure,
    /// The policy files of the user's machine, in the order in which they apply.
    pub policies: Vec<PathBuf>,
    host: String,
    ssh_options: Vec<String>,
    home: Option<PathBuf>,
    secrets: Vec<CarriedSecret>,
    variables: Vec<CarriedVariable>,
    env_files: Vec<(PathBuf, Vec<u8>)>,
    /// `facts.git` for each step's folder.
    git_facts: Vec<(PathBuf, Value)>,
}

#[derive(Serialize, Deserialize)]
pub struct CarriedSecret {
    pub(crate) within: Option<usize>,
    pub(crate) name: String,
    pub(crate) value: String,
}

impl Relocation {
    fn arrival(&self) -> Option<&Arrival> {
        if let Self::Arrived(arrival) = self { Some(arrival) } else { None }
    }

    /// How the user has started a run that has arrived.
    pub fn departure(&self) -> Option<&Departure> {
        Some(&self.arrival()?.baggage.departure)
    }

    /// Whether `hop` is a login to the machine that the driver has moved to.
    pub(crate) fn leads_here(&self, hop: &Hop) -> bool {
        matches!((self.arrival(), hop), (Some(arrival), Hop::Ssh(ssh)) if arrival.is_reached_by(ssh))
    }

    /// The copy of the file that the user's machine has at `path`, or else `path` itself.
    pub(crate) fn copy_of(&self, path: &Path) -> PathBuf {
        self.arrival().and_then(|arrival| arrival.copy_of(path)).unwrap_or_else(|| path.into())
    }

    pub(crate) fn git_facts(&self, folder: &Path) -> Option<Value> {
        let facts = &self.arrival()?.baggage.git_facts;
        let found = facts.iter().find(|(own, _)| own == folder).or(facts.first());
        found.map(|(_, value)| value.clone())
    }

    pub(crate) fn secret(&self, secret: &Secret) -> Option<&str> {
        let mut carried = self.arrival()?.baggage.secrets.iter();
        Some(&carried.find(|it| it.within == secret.within && it.name == secret.name)?.value)
    }

    /// The carried value of a secret, unless a step has written its file at `path`.
    pub(crate) fn file_secret(&self, secret: &Secret, path: &Path) -> Option<&str> {
        self.secret(secret).filter(|_| self.arrival().is_some_and(|it| !it.has_seen_written(path)))
    }

    /// The carried contents of the `env_file` at `path`, unless a step has written that file.
    pub(crate) fn env_file(&self, path: &Path) -> Option<&[u8]> {
        let arrival = self.arrival().filter(|arrival| !arrival.has_seen_written(path))?;
        let original = arrival.original_of(path);
        let mut carried = arrival.baggage.env_files.iter();
        carried.find(|(own, _)| *own == original).map(|(_, bytes)| &bytes[..])
    }

    /// Gives a job the carried variables, if it would inherit the driver's. They go over the job's
    /// channel, since a scheduler stores the variables that a job is submitted with.
    pub(crate) fn add_variables(&self, job: &mut Job) {
        let inherits = job.route.container().is_none() && !job.route.any(HopKind::is_remote);
        if let Some(arrival) = self.arrival().filter(|_| inherits) {
            let carried = arrival.variables.iter().cloned();
            job.process.variables.splice(..0, carried.map(|(name, value)| (name, Some(value))));
        }
    }

    /// Notes the files that a task in `folder` reads and writes.
    pub(crate) fn note_task(&self, folder: &Path, options: &StepOptions) {
        match self {
            Self::Stays => {}
            Self::Leaves(named) => {
                let in_folder = |glob: &String| (folder.to_owned(), glob.clone());
                let mut named = lock(named);
                named.sources.extend(options.sources.iter().map(in_folder));
                named.generates.extend(options.generates.iter().map(in_folder));
            }
            Self::Arrived(arrival) => {
                for glob in options.generates.iter().filter(|glob| is_relative(glob)) {
                    arrival.note_output(folder, glob);
                }
            }
        }
    }

    /// Notes a file or folder that playbook itself writes for the user.
    pub fn note_output(&self, path: &Path) {
        if let (Some(arrival), Some(folder), Some(name)) =
            (self.arrival(), path.parent(), path.file_name())
        {
            arrival.note_output(folder, &globset::escape(&name.to_string_lossy()));
        }
    }
}

/// Whether `glob` starts from the step's folder, and excludes nothing.
fn is_relative(glob: &str) -> bool {
    !glob.starts_with(['/', '~', '!'])
}
