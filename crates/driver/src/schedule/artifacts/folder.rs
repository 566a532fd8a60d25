//! A folder of artifacts. A step may remove or replace only the files that it has delivered itself,
//! and that are unchanged since.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fs_err as fs;
use playbook_format::paths;
use playbook_system::file_tree::TreeReceiver;
use playbook_system::run_context::RunContext;

use crate::store::deliveries;
use crate::store::deliveries::{Contents, Delivery, Sender};

/// A tree of files by their relative paths. A folder comes before what is in it.
pub type FileListing = BTreeMap<PathBuf, Contents>;

/// The step that delivers.
#[derive(Clone)]
pub struct Deliverer {
    pub run: RunContext,
    pub sender: Sender,
    /// The key of every step of the playbook.
    pub steps: Arc<HashSet<String>>,
}

/// A locked folder of artifacts, with the record of which step has delivered which file.
pub struct ArtifactFolder {
    run: RunContext,
    folder: PathBuf,
    /// The deliverer's own delivery is the last element.
    deliveries: Vec<Delivery>,
    /// Why the deliveries could not be recorded, if they could not.
    pub unrecorded: Option<io::Error>,
    /// Keeps other runs out of the folder.
    _lock: File,
}

/// What a delivery would do to the files that are there.
#[derive(Default)]
pub struct DeliveryPlan {
    /// Files of another owner that equal the new ones, and keep their owner.
    equal: Vec<PathBuf>,
    /// Folders of another owner that get new files.
    shared: Vec<PathBuf>,
    /// The paths that get new contents, or are removed to make room.
    replaced: Vec<PathBuf>,
    /// The files that may not be replaced, each with its origin.
    pub conflicts: Vec<(PathBuf, String)>,
}

impl Deliverer {
    fn is(&self, sender: &Sender) -> bool {
        sender.playbook == self.sender.playbook && sender.step == self.sender.step
    }

    /// Whether `sender` may be this step before an edit. Editing the command of a step without an
    /// id changes its key but not its number, and so does replacing the step with another.
    fn may_have_been(&self, Sender { playbook, step, number }: &Sender) -> bool {
        *playbook == self.sender.playbook
            && *number == self.sender.number
            && !self.steps.contains(step)
    }
}

impl ArtifactFolder {
    /// Locks `folder` and reads its record. From a sender that only may have been the deliverer,
    /// just the `incoming` paths are adopted.
    pub fn open(folder: &Path, deliverer: &Deliverer, incoming: &FileListing) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let lock = File::open(folder)?;
        // Not every file system has locks.
        let _ = lock.lock();
        let mut deliveries = deliveries::read(&deliverer.run, folder);
        let mut own = Delivery { sender: deliverer.sender.clone(), ..Delivery::default() };
        for earlier in deliveries.extract_if(.., |delivery| deliverer.is(&delivery.sender)) {
            own.files.extend(earlier.files);
            own.last_success.extend(earlier.last_success);
        }
        let comes_again =
            |path: &OsString| Path::new(path).ancestors().any(|path| incoming.contains_key(path));
        for earlier in
            deliveries.iter_mut().filter(|delivery| deliverer.may_have_been(&delivery.sender))
        {
            own.files.extend(earlier.files.extract_if(.., |path, _| comes_again(path)));
            if earlier.last_success.keys().any(comes_again) {
                own.last_success.append(&mut earlier.last_success);
            }
        }
        deliveries.retain(|delivery| !delivery.files.is_empty());
        deliveries.push(own);
        Ok(Self {
            run: deliverer.run.clone(),
            folder: folder.into(),
            deliveries,
            unrecorded: None,
            _lock: lock,
        })
    }

    pub fn plan(&self, incoming: &FileListing, overwrites: bool) -> io::Result<DeliveryPlan> {
        let mut plan = DeliveryPlan::default();
        let mut no_folder: Option<&Path> = None;
        for (path, new) in incoming {
            // Nothing exists yet below a file or link that a folder will replace.
            if no_folder.is_some_and(|above| path.starts_with(above)) {
                continue;
            }
            let Some(old) = Contents::of(&self.folder.join(path))? else { continue };
            no_folder = (old != Contents::Folder).then_some(path);
            let is_own = self.has_delivered(path, &old);
            match old {
                _ if old == *new && is_own => {}
                Contents::Folder if old == *new => plan.shared.push(path.clone()),
                _ if old == *new => plan.equal.push(path.clone()),
                Contents::Folder => self.plan_folder(path, &mut plan)?,
                _ if is_own || overwrites => plan.replaced.push(path.clone()),
                _ => plan.conflicts.push((path.clone(), self.origin(path, &old))),
            }
        }
        Ok(plan)
    }

    /// A file may replace a folder only if the deliverer owns everything in the folder.
    fn plan_folder(&self, folder: &Path, plan: &mut DeliveryPlan) -> io::Result<()> {
        let inside = list(&self.folder.join(folder))?;
        plan.replaced.push(folder.into());
        for (path, old) in inside.iter().map(|(path, old)| (folder.join(path), old)) {
            if *old == Contents::Folder || self.has_delivered(&path, old) {
                plan.replaced.push(path);
            } else {
                plan.conflicts.push((path.clone(), self.origin(&path, old)));
            }
        }
        Ok(())
    }

    /// The intact files of the last success, if `plan` would replace any of them. A file of unknown
    /// origin that `overwrite` replaces may come from a success too.
    pub fn success_at_risk(&self, plan: &DeliveryPlan) -> io::Result<Option<FileListing>> {
        let mut success = self.own().last_success.clone();
        for path in
            plan.replaced.iter().filter(|path| !self.own().files.contains_key(path.as_os_str()))
        {
            for path in path.ancestors().filter(|path| !path.as_os_str().is_empty()) {
                success.extend(self.present(path)?.map(|contents| (path.into(), contents)));
            }
        }
        if !plan.replaced.iter().any(|path| success.contains_key(path.as_os_str())) {
            return Ok(None);
        }
        let mut intact = FileListing::new();
        for (path, contents) in &success {
            if self.present(path.as_ref())?.as_ref() == Some(contents) {
                intact.insert(path.into(), contents.clone());
            }
        }
        Ok(Some(intact))
    }

    /// Records `files` as the last success. An empty listing means that the success has been set
    /// aside.
    pub fn set_last_success(&mut self, files: &FileListing) {
        self.own_mut().last_success =
            files.iter().map(|(path, contents)| (path.into(), contents.clone())).collect();
        self.record();
    }

    /// Moves the files of `receiver` into the folder. `plan` must have no conflicts.
    pub fn fill(
        &mut self,
        receiver: &mut TreeReceiver,
        incoming: &FileListing,
        plan: &DeliveryPlan,
    ) -> io::Result<()> {
        let foreign: HashSet<_> = plan.equal.iter().chain(&plan.shared).collect();
        let own = || incoming.iter().filter(|(path, _)| !foreign.contains(path));
        // The record is written first, so that after a kill the step owns both the old and the new
        // files.
        for (path, new) in own() {
            self.own_mut().files.entry(path.into()).or_default().push(new.clone());
        }
        self.record();
        for path in &plan.equal {
            fs::remove_file(receiver.tree().join(path))?;
        }
        for path in plan.replaced.iter().rev() {
            let full_path = self.folder.join(path);
            if full_path.symlink_metadata()?.is_dir() {
                fs::remove_dir(full_path)?;
            } else if !incoming.contains_key(path) {
                fs::remove_file(full_path)?;
            }
        }
        receiver.deliver()?;
        self.own_mut().files.extend(own().map(|(path, new)| (path.into(), vec![new.clone()])));
        self.record();
        Ok(())
    }

    /// Removes the deliverer's files that are not in `kept`. Only empty folders are removed.
    pub fn remove_all_but(&mut self, kept: &FileListing) -> io::Result<()> {
        let paths = self.own().files.keys().map(PathBuf::from);
        let mut stale: Vec<_> = paths.filter(|path| !kept.contains_key(path)).collect();
        stale.sort();
        for path in stale.iter().rev() {
            match self.present(path)?.filter(|contents| self.has_delivered(path, contents)) {
                Some(Contents::Folder) => drop(fs::remove_dir(self.folder.join(path))),
                Some(_) => fs::remove_file(self.folder.join(path))?,
                None => {}
            }
            self.own_mut().files.remove(path.as_os_str());
        }
        self.record();
        Ok(())
    }

    /// What is at `path`, unless a link has taken the place of a folder above it.
    fn present(&self, path: &Path) -> io::Result<Option<Contents>> {
        let full_path = self.folder.join(path);
        let is_direct = full_path.parent().is_some_and(|parent| paths::resolve(parent) == parent);
        if is_direct { Contents::of(&full_path) } else { Ok(None) }
    }

    fn has_delivered(&self, path: &Path, contents: &Contents) -> bool {
        is_among(self.own(), path, contents)
    }

    /// Describes where a file came from, in words that complete "the file, which ...".
    fn origin(&self, path: &Path, contents: &Contents) -> String {
        match self.deliveries.iter().find(|delivery| is_among(delivery, path, contents)) {
            Some(Delivery { sender: Sender { playbook, step, number }, .. }) => {
                let label = step.rsplit_once('#').map_or(step.as_str(), |(label, _)| label);
                format!(
                    "came from step {number} (`{label}`) of {}",
                    super::display_path(playbook.as_ref())
                )
            }
            None if self.own().files.contains_key(path.as_os_str()) => {
                "was changed after this step delivered it".into()
            }
            None => "this step has not delivered".into(),
        }
    }

    fn own(&self) -> &Delivery {
        &self.deliveries[self.deliveries.len() - 1]
    }

    fn own_mut(&mut self) -> &mut Delivery {
        let last = self.deliveries.len() - 1;
        &mut self.deliveries[last]
    }

    /// Saves the deliveries. A failure does not stop the delivery, since without a record the next
    /// run only replaces fewer files.
    fn record(&mut self) {
        self.unrecorded = deliveries::write(&self.run, &self.folder, &self.deliveries).err();
    }
}

fn is_among(delivery: &Delivery, path: &Path, contents: &Contents) -> bool {
    delivery.files.get(path.as_os_str()).is_some_and(|versions| versions.contains(contents))
}

/// Lists everything below `root`.
pub fn list(root: &Path) -> io::Result<FileListing> {
    let mut listing = FileListing::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(folder) = pending.pop() {
        for entry in fs::read_dir(root.join(&folder))? {
            let path = folder.join(entry?.file_name());
            let Some(contents) = Contents::of(&root.join(&path))? else { continue };
            if contents == Contents::Folder {
                pending.push(path.clone());
            }
            listing.insert(path, contents);
        }
    }
    Ok(listing)
}
