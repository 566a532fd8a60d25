//! Puts an entry's files in place. All is checked and downloaded first, and then each file is renamed
//! over the old one.

use std::collections::hash_map::Entry as Slot;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use fs_err as fs;
use playbook_cache::{Entry, Kind, Output};
use playbook_format::paths::resolve;
use playbook_protocol::{EntryKind, FileStat, Piece, Timestamp};
use playbook_system::file_tree::{Staging, TreeReceiver, check_writable};
use playbook_system::protected;
use playbook_system::run_context::RunContext;

use super::extras::{Fate, Habits};
use super::scope::{Scope, is_direct};
use super::tree::{Tree, is_accounted_for};

/// What a restore will do to the task's `generates`. Paths are absolute.
pub struct Changes {
    /// The index among the entry's `generated` of what each path gets.
    pub written: BTreeMap<PathBuf, usize>,
    /// The files and links to remove.
    pub removed: BTreeSet<PathBuf>,
    /// The folders to remove if they are empty by then.
    emptied: BTreeSet<PathBuf>,
    /// The standing folders that the step would remove and make anew, and so give their modes.
    renewed: HashSet<PathBuf>,
}

/// The files of an entry on their way. Dropping this value removes those that are not in place.
pub struct Staged {
    /// Where each of the entry's `generated` waits, by its index. A folder has no such path.
    pub generated: HashMap<usize, PathBuf>,
    /// The same for the files among the entry's `artifacts`.
    pub artifacts: HashMap<usize, PathBuf>,
    pub receiver: Option<TreeReceiver>,
    /// The staging folders, by the folder that each is in.
    folders: HashMap<PathBuf, Staging>,
}

fn obstacle(path: &Path, scope: &Scope, what: &str) -> io::Error {
    io::Error::other(format!("{} {what}", scope.portable(path).display()))
}

impl Changes {
    /// Fails, with the reason, if the entry cannot be put in place as running the step would.
    pub fn plan(
        entry: &Entry,
        [outputs, sources]: [&Scope; 2],
        habits: &Habits,
        run: &RunContext,
    ) -> io::Result<Self> {
        let paths = entry.generated.iter().map(|output| outputs.locate(&output.path.0));
        let written: BTreeMap<_, _> = paths.zip(0..).collect();
        let kind_at = |path: &Path| Some(&entry.generated[*written.get(path)?].kind);
        let is_folder = |path: &Path| matches!(kind_at(path), Some(Kind::Folder { .. }));
        // The user may keep a declared folder on another disk. No link inside one is followed.
        let is_declared = |path: &Path| outputs.included.iter().any(|rule| rule.fixed == path);
        let follows = |path: &Path, _: &_| {
            is_declared(path)
                && is_folder(path)
                && !habits.clears(path, false)
                && !sources.covers(&resolve(path))
        };
        let standing = Tree::of(outputs, &follows)?;
        let mut removed = BTreeSet::new();
        for (path, _) in standing.items.iter().filter(|(_, metadata)| !metadata.is_dir()) {
            let is_replaced = kind_at(path).is_some() && !is_folder(path);
            let is_in_the_way = path.ancestors().any(|above| match kind_at(above) {
                Some(Kind::Folder { .. }) => above == path,
                other => other.is_some(),
            });
            match habits.fate(path) {
                _ if is_replaced => {}
                Fate::Goes => drop(removed.insert(path.clone())),
                Fate::Stays if !is_in_the_way => {}
                _ => {
                    let what = "is among its outputs, and only the step knows whether that stays";
                    return Err(obstacle(path, outputs, what));
                }
            }
        }
        let parents: HashSet<_> = removed.iter().flat_map(|path| path.ancestors()).collect();
        let goes = |path: &&PathBuf| {
            kind_at(path).is_some() || habits.clears(path, true) || parents.contains(path.as_path())
        };
        let folders = standing.items.iter().filter(|(path, it)| it.is_dir() && !is_folder(path));
        let emptied = folders.map(|(path, _)| path).filter(goes).cloned().collect();
        let is_renewed =
            |path: &&PathBuf| is_folder(path) && habits.clears(path, true) && !path.is_symlink();
        let renewed = standing.items.keys().filter(is_renewed).cloned().collect();
        let changes = Self { written, removed, emptied, renewed };
        changes.check(entry, [outputs, sources], &standing, run)?;
        Ok(changes)
    }

    /// Fails if anything would be written outside the declared outputs, or cannot be written.
    fn check(
        &self,
        entry: &Entry,
        [outputs, sources]: [&Scope; 2],
        standing: &Tree,
        run: &RunContext,
    ) -> io::Result<()> {
        let protected = protected::all(run);
        // The resolved path of each folder that is written to.
        let mut folders = HashMap::new();
        for (path, index) in &self.written {
            let rule = outputs.rule_for(path).filter(|_| is_direct(path));
            let (Some(rule), Some(parent), Some(name)) = (rule, path.parent(), path.file_name())
            else {
                return Err(obstacle(path, outputs, "of its entry is none of its outputs"));
            };
            if let Kind::Link { target } = &entry.generated[*index].kind
                && !is_accounted_for(path, &target.0, [outputs, sources])
            {
                return Err(obstacle(path, outputs, "of its entry links out of its outputs"));
            }
            let real = match folders.entry((parent, &rule.fixed)) {
                Slot::Occupied(known) => known.into_mut(),
                Slot::Vacant(new) => {
                    let is_open = |above: &Path| {
                        let kind =
                            self.written.get(above).map(|index| &entry.generated[*index].kind);
                        let is_given = !above.starts_with(&rule.fixed)
                            || above == rule.fixed && !outputs.covers(above)
                            || standing.followed.contains_key(above);
                        matches!(kind, None | Some(Kind::Folder { .. }))
                            && (is_given || self.removed.contains(above) || !above.is_symlink())
                    };
                    if let Some(link) = parent.ancestors().find(|above| !is_open(above)) {
                        return Err(obstacle(
                            link,
                            outputs,
                            "is a link or a file, and not a folder",
                        ));
                    } else if !parent.ancestors().any(|above| self.removed.contains(above)) {
                        check_writable(parent)?;
                    }
                    new.insert(resolve(parent))
                }
            };
            let real = real.join(name);
            if let Some(place) = protected.iter().find(|place| place.is_reachable_from(&real)) {
                return Err(io::Error::other(format!("it would change {}", place.describe())));
            }
        }
        let is_protected =
            |path: &&PathBuf| protected.iter().any(|place| place.includes(&resolve(path)));
        match self.removed.iter().find(is_protected) {
            Some(path) => Err(obstacle(path, outputs, "is protected")),
            None => Ok(()),
        }
    }

    /// Makes the staging folders, each on the file system of the outputs that wait in it.
    pub fn stage(
        &self,
        entry: &Entry,
        outputs: &Scope,
        artifact_folder: Option<&Path>,
        run: &RunContext,
    ) -> io::Result<Staged> {
        let mut staged = Staged {
            generated: HashMap::new(),
            artifacts: HashMap::new(),
            receiver: artifact_folder.map(|folder| TreeReceiver::new(folder, run)).transpose()?,
            folders: HashMap::new(),
        };
        let stays = |path: &&Path| {
            path.is_dir()
                && !path
                    .ancestors()
                    .any(|it| self.removed.contains(it) || self.emptied.contains(it))
                && self.written.get(*path).is_none_or(|index| is_folder(&entry.generated[*index]))
        };
        let mut homes = HashMap::new();
        for (path, index) in
            self.written.iter().filter(|(_, at)| !is_folder(&entry.generated[**at]))
        {
            let fixed = outputs.rule_for(path).map_or(path, |rule| &rule.fixed);
            let home = homes.entry(fixed).or_insert_with(|| fixed.ancestors().find(stays));
            let home = home.unwrap_or(&outputs.top);
            let staging = match staged.folders.entry(home.into()) {
                Slot::Occupied(known) => known.into_mut(),
                Slot::Vacant(new) => new.insert(Staging::new_in(home, run)?),
            };
            staged.generated.insert(*index, staging.path.join(index.to_string()));
        }
        if let Some(receiver) = &mut staged.receiver {
            let root = Output {
                path: playbook_cache::RawPath(PathBuf::new()),
                kind: Kind::Folder { mode: 0o755 },
            };
            receiver.take(piece_for(&root))?;
            for (index, output) in entry.artifacts.iter().enumerate() {
                receiver.take(piece_for(output))?;
                if output.contents().is_some() {
                    staged.artifacts.insert(index, receiver.tree().join(&output.path.0));
                }
            }
        }
        Ok(staged)
    }

    /// The description that the file at `path` will have in a key, if the entry has it as a file.
    pub fn describe(&self, entry: &Entry, path: &Path) -> Option<String> {
        describe(&entry.generated[*self.written.get(path)?].kind)
    }

    /// Moves the `staged` files of `generates` to their places.
    pub fn apply(&self, entry: &Entry, staged: &Staged) -> io::Result<()> {
        for path in self.removed.iter().filter(|path| path.symlink_metadata().is_ok()) {
            fs::remove_file(path)?;
        }
        for folder in self.emptied.iter().rev() {
            let _ = fs::remove_dir(folder);
        }
        let mut parents = HashSet::new();
        for (path, index) in &self.written {
            if let Some(parent) = path.parent().filter(|parent| parents.insert(*parent)) {
                fs::create_dir_all(parent)?;
            }
            match &entry.generated[*index].kind {
                Kind::Folder { mode } => {
                    if !path.is_dir() {
                        fs::create_dir(path)?;
                        set_folder_mode(path, *mode)?;
                    } else if self.renewed.contains(path) {
                        // A folder of another user's keeps its mode.
                        let _ = set_folder_mode(path, *mode);
                    }
                    continue;
                }
                Kind::File { mode, .. } => set_mode(&staged.generated[index], *mode)?,
                Kind::Link { target } => {
                    fs::os::unix::fs::symlink(&target.0, &staged.generated[index])?;
                }
            }
            fs::rename(&staged.generated[index], path)?;
        }
        Ok(())
    }
}

impl Staged {
    /// Completes the artifacts once they are downloaded, and returns them for their delivery.
    pub fn seal_artifacts(&mut self, entry: &Entry) -> io::Result<Option<TreeReceiver>> {
        for (index, path) in &self.artifacts {
            if let Kind::File { mode, .. } = entry.artifacts[*index].kind {
                set_mode(path, mode)?;
            }
        }
        let mut receiver = self.receiver.take();
        receiver.as_mut().map(TreeReceiver::seal);
        Ok(receiver)
    }
}

/// What `describe_files` would say of a file. `None` for a folder or a link.
pub fn describe(kind: &Kind) -> Option<String> {
    let Kind::File { mode, contents } = kind else { return None };
    Some(format!("{}{}", contents.digest, if mode & 0o100 == 0 { "" } else { " x" }))
}

fn is_folder(output: &Output) -> bool {
    matches!(output.kind, Kind::Folder { .. })
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode & 0o777))
}

/// A folder must be writable, to be filled here and replaced later. It keeps the setgid bit that it
/// has inherited.
fn set_folder_mode(path: &Path, mode: u32) -> io::Result<()> {
    let inherited = fs::metadata(path)?.permissions().mode() & 0o2000;
    fs::set_permissions(path, Permissions::from_mode(mode & 0o777 | 0o700 | inherited))
}

/// The piece that starts `output` in a `TreeReceiver`. A file is writable until it is downloaded.
fn piece_for(output: &Output) -> Piece {
    let (kind, mode) = match &output.kind {
        Kind::File { .. } => (EntryKind::File, 0o600),
        Kind::Folder { mode } => (EntryKind::Folder, *mode),
        Kind::Link { target } => (EntryKind::Link(target.0.clone().into()), 0o777),
    };
    let modified = Timestamp::from_seconds(chrono::Utc::now().timestamp());
    let stat = FileStat { mode, size: 0, modified };
    Piece::Entry(playbook_protocol::Entry { path: output.path.0.clone().into(), kind, stat })
}
