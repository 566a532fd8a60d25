//! The history of one working directory: where its files are, and which run a name means.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use playbook_format::paths;
use playbook_protocol::{Failure, Fault};
use playbook_system::run_context::RunContext;
use playbook_system::{draft, folders};
use tempfile::NamedTempFile;

use super::Record;
use crate::store::short_name;

/// The length of the part of an id that is its time, to the second.
const ID_TIME_LENGTH: usize = "20260131-105115".len();

/// The runs that were started in one folder.
#[derive(Clone, PartialEq)]
pub struct History {
    path: PathBuf,
}

impl History {
    /// The runs of the working directory.
    pub fn here(run: &RunContext) -> Result<Self, Failure> {
        Self::of(run, Path::new("."))
    }

    pub fn of(run: &RunContext, folder: &Path) -> Result<Self, Failure> {
        let state = folders::state(run).ok_or_else(|| {
            Failure::system("there is no home folder to keep runs in").hint("set XDG_STATE_HOME")
        })?;
        let name = short_name(&paths::resolve(folder).into_os_string().into_encoded_bytes());
        Ok(Self { path: state.join("history").join(name) })
    }

    /// Whether any run has ever been recorded here.
    pub fn exists(&self) -> bool {
        self.records().exists()
    }

    /// The histories of all folders.
    pub fn of_all_folders(&self) -> Vec<Self> {
        let root = self.path.parent().unwrap_or(&self.path);
        names_in(root).into_iter().map(|name| Self { path: root.join(name) }).collect()
    }

    pub(super) fn records(&self) -> PathBuf {
        self.path.join("runs")
    }

    pub(super) fn outputs(&self) -> PathBuf {
        self.path.join("output")
    }

    pub(super) fn blobs(&self) -> PathBuf {
        self.path.join("blobs")
    }

    pub(super) fn indexes(&self) -> PathBuf {
        self.path.join("index")
    }

    pub(super) fn moved(&self) -> PathBuf {
        self.path.join("moved")
    }

    pub(super) fn imported(&self) -> PathBuf {
        self.path.join("imported")
    }

    /// Opens a run that `runs` has listed.
    pub fn open(&self, id: &str) -> Result<Record, Failure> {
        Record::open(self, id)
    }

    pub(super) fn ids(&self) -> Vec<String> {
        names_in(&self.records())
    }

    /// Finds a run by `last`, by its id, or by a unique prefix of its id. Other folders are
    /// searched only if this one has no such run.
    pub fn find(&self, name: &str) -> Result<Record, Failure> {
        if name == "last" {
            return self.last();
        }
        let matching = |history: &Self| -> Vec<_> {
            let ids = history.ids().into_iter();
            ids.filter(|id| !name.is_empty() && id.starts_with(name))
                .map(|id| (history.clone(), id))
                .collect()
        };
        let mut found = matching(self);
        if found.is_empty() {
            found = self.of_all_folders().iter().flat_map(matching).collect();
        }
        found.sort_by(|(_, a), (_, b)| b.cmp(a));
        match &found[..] {
            [(history, id)] => Record::open(history, id),
            [] => Err(Failure::new(Fault::Usage, format!("there is no run `{name}`"))
                .hint("give `last`, or the start of an id that `playbook runs` lists")),
            [(_, first), (_, second), ..] => {
                let message = format!("`{name}` is the start of {} runs' ids", found.len());
                Err(Failure::new(Fault::Usage, message)
                    .hint(format!("give more of the id; the newest are {first} and {second}")))
            }
        }
    }

    fn last(&self) -> Result<Record, Failure> {
        let mut ids = self.ids();
        ids.sort_unstable();
        let in_same_second =
            |a: &String, b: &String| a.get(..ID_TIME_LENGTH) == b.get(..ID_TIME_LENGTH);
        let newest = ids.chunk_by(in_same_second).rev().find_map(|ids| {
            let records = ids.iter().filter_map(|id| Record::open_or_warn(self, id));
            records.max_by_key(|record| record.overview.start.started)
        });
        newest.ok_or_else(|| {
            Failure::new(Fault::Usage, "no run is recorded in this folder")
                .hint("runs belong to the folder where playbook was started")
        })
    }
}

/// The names in `folder`, without those of temporary files.
pub fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    names.filter(|name| !name.starts_with('.')).collect()
}

/// Calls `create`, which makes a file in `folder`. If the folder is missing, it is made for the user
/// alone.
pub fn creating<T>(folder: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
    match create() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            create()
        }
        created => created,
    }
}

/// A file that only the user can read, and that can take the place of `path`. The draft lies one
/// folder further up, where each run can look for abandoned drafts without listing every record.
pub fn draft_of(path: &Path) -> io::Result<NamedTempFile> {
    let folder = path.ancestors().nth(2).unwrap_or(path);
    creating(folder, || draft::new_in(folder))
}

/// Moves a draft to `path`, and returns the open file.
pub fn put_in_place(draft: NamedTempFile, path: &Path) -> io::Result<fs::File> {
    creating(path.parent().unwrap_or(path), || fs::rename(draft.path(), path))?;
    Ok(draft.keep()?.0)
}

/// Replaces the file at `path` in one step.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut draft = draft_of(path)?;
    draft.write_all(contents)?;
    put_in_place(draft, path).map(drop)
}
