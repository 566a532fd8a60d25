//! Puts the files that come back from another machine into the working directory. A version that
//! the other machine has not seen is never replaced: it stays, and the arriving one gets another
//! name.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{self, Metadata};
use std::io;
use std::path::{Component, Path, PathBuf};

use playbook_format::diagnostic::count;
use playbook_format::paths::resolve;
use playbook_protocol::{EntryKind, Failure, Piece};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::{TreeReceiver, within};

use super::review_copies;
use crate::actions::digest_of_file;

/// Writes received files into the working directory, following the user's symlinks to folders.
pub struct Download<'a> {
    base: &'a Path,
    link: &'a JobLink,
    /// A receiver for the working directory, and one for the target of each such symlink.
    receivers: HashMap<PathBuf, TreeReceiver>,
    /// The key in `receivers` for the file that is arriving.
    current: PathBuf,
    entries: Vec<Arrived>,
}

/// An entry that waits in a receiver.
pub struct Arrived {
    /// The entry's path in the working directory, as the sender has named it.
    pub name: PathBuf,
    /// Where the entry is to go, with the links in its folders followed.
    pub path: PathBuf,
    staged: PathBuf,
}

/// The entries of a download that have not reached their places.
#[derive(Default)]
pub struct Undelivered {
    /// The names of the links that are left out, since they lead outside.
    pub links: Vec<PathBuf>,
    pub conflicts: Vec<Conflict>,
}

/// An entry that has changed both here and on the other machine.
pub struct Conflict {
    pub name: PathBuf,
    /// The name that the other machine's version has got.
    other_name: PathBuf,
}

impl<'a> Download<'a> {
    pub fn new(base: &'a Path, link: &'a JobLink) -> Self {
        Self { base, link, receivers: HashMap::new(), current: base.into(), entries: Vec::new() }
    }

    pub async fn take(&mut self, mut piece: Piece) -> Result<(), Failure> {
        let mut name = PathBuf::new();
        if let Piece::Entry(entry) = &mut piece {
            let is_folder = entry.kind == EntryKind::Folder;
            name = PathBuf::from(&entry.path);
            let is_folder_link = |above: &&Path| {
                above.components().all(|part| matches!(part, Component::Normal(_)))
                    && self.base.join(above).is_symlink()
                    && self.base.join(above).is_dir()
            };
            let folder_link = name
                .ancestors()
                .skip((!is_folder).into())
                .find(is_folder_link)
                .unwrap_or("".as_ref());
            self.current = resolve(&self.base.join(folder_link));
            entry.path = name.strip_prefix(folder_link).unwrap_or(&name).into();
        }
        let receiver = match self.receivers.entry(self.current.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                if self.current != self.base {
                    review_copies([(self.current.clone(), true)], self.link).await?;
                }
                vacant.insert(TreeReceiver::new(&self.current, self.link.run())?)
            }
        };
        if let Piece::Entry(entry) = &piece {
            let inner = Path::new(&entry.path);
            let path = within(&self.current, inner);
            self.entries.push(Arrived { name, path, staged: within(&receiver.tree(), inner) });
        }
        Ok(receiver.take(piece)?)
    }

    /// Moves the files to their places. `has_seen` tells whether the step may replace the version
    /// that is in an entry's place, whose metadata it gets.
    pub fn deliver(
        mut self,
        has_seen: impl Fn(&Arrived, &Metadata) -> bool,
    ) -> Result<Undelivered, Failure> {
        let mut undelivered = Undelivered::default();
        let name = |path: PathBuf| path.strip_prefix(self.base).unwrap_or(&path).to_owned();
        for receiver in self.receivers.values_mut() {
            undelivered.links.extend(receiver.seal().into_iter().map(name));
            receiver.check_protected_paths()?;
        }
        for entry in &self.entries {
            if conflicts(&entry.path, &entry.staged, |present| has_seen(entry, present)) {
                let other_name = name(set_aside(&entry.path, &entry.staged, self.link.run().id())?);
                undelivered.conflicts.push(Conflict { name: entry.name.clone(), other_name });
            }
        }
        for receiver in self.receivers.values_mut() {
            receiver.deliver()?;
        }
        Ok(undelivered)
    }
}

impl Conflict {
    /// Describes `conflicts` in one sentence, or returns `None` if there are none.
    pub fn describe(conflicts: &[Self]) -> Option<String> {
        let (Self { name, other_name }, rest) = conflicts.split_first()?;
        let others = match rest.len() {
            0 => String::new(),
            more => format!(". The same holds for {}", count(more, "more file")),
        };
        Some(format!(
            "{} has changed here while the step ran, and stays. The step's version is {}{others}",
            name.display(),
            other_name.display()
        ))
    }

    /// Fails if there are `conflicts` in what a step `generates`. Later steps and runs would
    /// otherwise take the version that has stayed for the step's output.
    pub fn refuse(conflicts: &[Self]) -> Result<(), Failure> {
        let hint = "keep one of the two, and let only one task at a time write the file";
        Self::describe(conflicts).map_or(Ok(()), |why| Err(Failure::system(why).hint(hint)))
    }
}

/// Whether putting `staged` at `own` would destroy a version that `has_seen` does not accept.
pub fn conflicts(own: &Path, staged: &Path, has_seen: impl FnOnce(&Metadata) -> bool) -> bool {
    let (Ok(present), Ok(arriving)) = (own.symlink_metadata(), staged.symlink_metadata()) else {
        return false;
    };
    if present.is_dir() {
        return !arriving.is_dir();
    }
    if has_seen(&present) {
        return false;
    }
    let are_equal = if present.is_symlink() {
        fs::read_link(own).ok() == fs::read_link(staged).ok()
    } else {
        present.is_file()
            && arriving.is_file()
            && present.len() == arriving.len()
            && digest_of_file(own).is_ok_and(|own| digest_of_file(staged).ok() == Some(own))
    };
    !are_equal
}

/// Moves `staged` beside `own` as `NAME.from-RUN`, and returns that path. If another task of the
/// run has taken the name, a number follows.
pub fn set_aside(own: &Path, staged: &Path, run_id: &str) -> io::Result<PathBuf> {
    let mut other = own.with_added_extension(format!("from-{run_id}"));
    let mut number = 1;
    while other.symlink_metadata().is_ok() {
        number += 1;
        other = own.with_added_extension(format!("from-{run_id}-{number}"));
    }
    fs_err::rename(staged, &other)?;
    Ok(other)
}
