//! The copies of a workspace. One run at a time has a copy to itself, so no upload changes the files
//! under a driver. Runs that follow each other take the same copy, and so reuse each other's work.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Component, Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use playbook_agent::actions::{MIRROR_TREE, mirror};
use playbook_driver::relocation::OutputGlob;
use playbook_protocol::{Failure, Fault, MirrorAnswer, Stamp};

use super::job::Queue;
use super::run_folder::{About, Preparing, RunFolder};
use crate::cli::moved::wire::{Claim, Claimed, Cleaned, Output};

const COPIES: &str = "copies";

/// A slot's folder of links, which are named by numbers and lead to the ids of its runs. Creating a
/// link is atomic on NFS too, so only one of two logins gets the next number.
const CLAIMS: &str = "claims";

const MAX_UNUSED: Duration = Duration::from_hours(30 * 24);

/// One copy of a workspace, named by the workspace's key and a number.
pub struct Slot {
    pub root: PathBuf,
}

/// A slot with its latest claim.
struct Tenancy {
    slot: Slot,
    number: u64,
    last: Option<RunFolder>,
}

impl Slot {
    /// Where the slot has the file that the user's machine has at `original`.
    pub fn copy_of(&self, original: &Path) -> PathBuf {
        self.root.join(MIRROR_TREE).join(original.strip_prefix("/").unwrap_or(original))
    }

    /// The file in which drivers list the globs of their outputs.
    pub fn outputs_file(&self) -> PathBuf {
        self.root.join("outputs")
    }

    /// The outputs that have changed since they were sent or brought back, each folder before its
    /// contents.
    pub fn outputs(&self) -> io::Result<Vec<Output>> {
        let listed = fs::read_to_string(self.outputs_file()).unwrap_or_default();
        let mut by_folder: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for OutputGlob { folder, glob } in listed.lines().flat_map(serde_json::from_str) {
            by_folder.entry(folder).or_default().insert(glob);
        }
        let sent = mirror::recorded(&self.root);
        let mut outputs = BTreeMap::new();
        for (folder, globs) in by_folder {
            for change in mirror::changes_since(&sent, &self.root, &folder, &Vec::from_iter(globs))?
            {
                let path = without_dots(&folder.join(change.name));
                let known = sent.get(path.as_os_str());
                if known.is_none_or(|(_, stat)| *stat != change.stat) {
                    let sent = known.map(|(stamp, _)| *stamp);
                    let output =
                        Output { path: path.clone(), source: change.path, stat: change.stat, sent };
                    outputs.insert(path, output);
                }
            }
        }
        Ok(outputs.into_values().collect())
    }

    /// The files in the copy of `folder` that steps have written, other than `outputs`.
    pub fn other_files(&self, folder: &Path, outputs: &[Output]) -> Vec<PathBuf> {
        let outputs: HashSet<_> = outputs.iter().map(|output| &output.path).collect();
        let sent = mirror::recorded(&self.root);
        let changes = mirror::changes_since(&sent, &self.root, folder, &["*".into()]);
        let files = changes.into_iter().flatten().filter(|change| change.path.is_file());
        let paths = files.map(|change| folder.join(change.name));
        paths
            .filter(|it| !outputs.contains(it) && !it.iter().any(|name| name == "__pycache__"))
            .collect()
    }

    /// Compares the copy with the user's files. A repair spares the outputs of earlier runs, which
    /// the user's machine has yet to get.
    pub fn offer(&self, stamps: &[Stamp], repairs: bool) -> io::Result<MirrorAnswer> {
        let spared: HashSet<_> = self.outputs()?.iter().filter_map(|output| output.sent).collect();
        let mut answer = mirror::offer(&self.root, stamps, repairs)?;
        answer.lacking.retain(|index| !spared.contains(&stamps[*index]));
        Ok(answer)
    }
}

impl Tenancy {
    fn of(top: &Path, root: PathBuf) -> Self {
        let claims = fs::read_dir(root.join(CLAIMS)).into_iter().flatten().flatten();
        let numbers = claims.filter_map(|claim| claim.file_name().to_str()?.parse().ok());
        let number = numbers.max().unwrap_or(0);
        let id = fs::read_link(root.join(CLAIMS).join(format!("{number}"))).ok();
        let last = id.and_then(|id| RunFolder::open(&RunFolder::path_of(top, id.to_str()?)).ok());
        Self { slot: Slot { root }, number, last }
    }

    /// The slots whose names start with `prefix`, with the one that was claimed last at the front.
    fn all(top: &Path, prefix: &str) -> Vec<Self> {
        let entries = fs::read_dir(top.join(COPIES)).into_iter().flatten().flatten();
        let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
        let mut all: Vec<_> = named.map(|entry| Self::of(top, entry.path())).collect();
        all.sort_by_cached_key(|tenancy| std::cmp::Reverse(tenancy.claimed()));
        all
    }

    fn claimed(&self) -> Option<std::time::SystemTime> {
        fs::metadata(self.slot.root.join(CLAIMS)).and_then(|claims| claims.modified()).ok()
    }

    /// In doubt, a run counts as going on.
    fn is_free(&self, queue: &Queue) -> bool {
        self.last.as_ref().is_none_or(|run| run.state(queue).is_ok_and(|it| it.status.has_ended()))
    }

    /// Returns false if another login has been quicker.
    fn take(&self, id: &str) -> io::Result<bool> {
        let claims = self.slot.root.join(CLAIMS);
        fs_err::create_dir_all(&claims)?;
        match std::os::unix::fs::symlink(id, claims.join(format!("{}", self.number + 1))) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            linked => linked.map(|()| true),
        }
    }
}

/// Reserves a slot.
pub fn claim(top: &Path, claim: &Claim, queue: &Queue) -> Result<(Preparing, Claimed), Failure> {
    let Claim { id, workspace, folder, playbook, time, continues } = claim;
    let about = About {
        id: id.clone(),
        root: PathBuf::new(),
        folder: folder.clone(),
        playbook: playbook.clone(),
        since: *time,
        job: None,
        slurm_settings: Vec::new(),
    };
    let mut own = Preparing::new(RunFolder { path: RunFolder::path_of(top, id), about })?;
    loop {
        let mut slots = Tenancy::all(top, workspace);
        let has_same_playbook =
            |it: &Tenancy| it.last.as_ref().is_some_and(|run| run.about.playbook == *playbook);
        slots.sort_by_key(|tenancy| !has_same_playbook(tenancy));
        let free = slots.iter().position(|tenancy| tenancy.is_free(queue));
        let is_diverted = !slots.is_empty() && free != Some(0);
        let usual = slots.first().and_then(|it| it.last.as_ref());
        if let Some(run) = usual.filter(|_| is_diverted && *continues) {
            let id = &run.about.id;
            let message =
                format!("this run would build on the files of the run {id}, which has not ended");
            return Err(Failure::new(Fault::Usage, message)
                .hint(format!("wait for it with `playbook attach {id}`, or stop it")));
        }
        let chosen = if let Some(index) = free {
            slots.swap_remove(index)
        } else {
            let roots =
                (1..=slots.len() + 1).map(|it| top.join(COPIES).join(format!("{workspace}-{it}")));
            let mut unused = roots.filter(|root| slots.iter().all(|it| it.slot.root != *root));
            let root = unused.next().unwrap_or_default();
            Tenancy { slot: Slot { root }, number: 0, last: None }
        };
        let unfetched = chosen.last.as_ref().filter(|run| !run.is_fetched());
        own.folder.about.root.clone_from(&chosen.slot.root);
        own.folder.about.since = unfetched.map_or(*time, |run| run.about.since);
        own.folder.save()?;
        let saved_bytes = chosen.last.as_ref().map_or(Ok(0), |run| hand_over(run, queue))?;
        if chosen.take(id)? {
            if unfetched.is_none() {
                fs_err::write(chosen.slot.outputs_file(), "")?;
            }
            return Ok((own, Claimed { is_diverted, saved_bytes }));
        }
    }
}

fn hand_over(run: &RunFolder, queue: &Queue) -> Result<u64, Failure> {
    run.hand_over(&queue.run).map_err(|error| {
        let id = &run.about.id;
        Failure::system(format!("the outputs of the run {id} cannot be saved: {error}"))
            .hint(format!("bring them back first, with `playbook attach {id}`"))
    })
}

/// Removes the slots of `workspace`, or without one the slots that have long been unused. A slot
/// stays while its run goes on, or while it has outputs that were never brought back.
pub fn remove_idle(top: &Path, workspace: Option<&str>, queue: &Queue) -> Cleaned {
    let mut cleaned = Cleaned::default();
    for tenancy in Tenancy::all(top, workspace.unwrap_or_default()) {
        let age = tenancy.claimed().and_then(|time| time.elapsed().ok()).unwrap_or_default();
        if workspace.is_none() && age < MAX_UNUSED {
            continue;
        }
        if !tenancy.is_free(queue) {
            cleaned.needed_by.extend(tenancy.last.map(|run| run.about.id));
            continue;
        }
        let unfetched = runs_of(top, &tenancy.slot.root).filter(RunFolder::has_unfetched_files);
        let unfetched: Vec<_> = unfetched.map(|run| run.about.id).collect();
        if !unfetched.is_empty() {
            cleaned.needed_by.extend(unfetched);
        } else if remove(top, &tenancy).is_ok() {
            cleaned.removed += 1;
        }
    }
    cleaned
}

fn remove(top: &Path, tenancy: &Tenancy) -> io::Result<()> {
    // A login that claims the slot's name meanwhile gets an empty one.
    let trash = tempfile::Builder::new().prefix("removed-").tempdir_in(top)?;
    let root = trash.path().join("copy");
    fs::rename(&tenancy.slot.root, &root)?;
    // The user's machine may still ask for the record of a run that it has never attached to.
    for run in runs_of(top, &root).filter(RunFolder::is_fetched) {
        fs::remove_dir_all(run.path)?;
    }
    trash.close()
}

/// The runs that have had the slot at `root`.
fn runs_of(top: &Path, root: &Path) -> impl Iterator<Item = RunFolder> {
    fs::read_dir(root.join(CLAIMS)).into_iter().flatten().flatten().filter_map(move |claim| {
        let id = fs::read_link(claim.path()).ok()?;
        RunFolder::open(&RunFolder::path_of(top, id.to_str()?)).ok()
    })
}

fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        match part {
            Component::ParentDir => drop(plain.pop()),
            _ => plain.push(part),
        }
    }
    plain
}
