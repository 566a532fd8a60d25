//! One folder of artifacts. A step removes or replaces there only the files that it has delivered
//! itself, and that are unchanged since.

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
pub type Listing = BTreeMap<PathBuf, Contents>;

/// The step that delivers.
#[derive(Clone)]
pub struct Claimant {
    pub run: RunContext,
    pub sender: Sender,
    /// What each step of its playbook is known by.
    pub steps: Arc<HashSet<String>>,
}

pub struct Shelf {
    run: RunContext,
    folder: PathBuf,
    /// The claimant's delivery comes last.
    deliveries: Vec<Delivery>,
    /// Why the deliveries could not be recorded, if they could not.
    pub unrecorded: Option<io::Error>,
    /// Two runs take turns at a folder.
    _turn: File,
}

/// What a delivery would do to the files that are there.
#[derive(Default)]
pub struct Survey {
    /// Files of someone else's that equal the new ones, and stay theirs.
    equal: Vec<PathBuf>,
    /// Folders of someone else's that get new files.
    shared: Vec<PathBuf>,
    /// What gets other contents, or makes room for those.
    replaced: Vec<PathBuf>,
    /// The files that may not be replaced, each with why.
    pub obstacles: Vec<(PathBuf, String)>,
}

impl Claimant {
    fn is(&self, sender: &Sender) -> bool {
        sender.playbook == self.sender.playbook && sender.step == self.sender.step
    }

    /// Editing the command of a step without an id changes what it is known by, but not its place.
    /// So does putting another step in that place.
    fn may_have_been(&self, Sender { playbook, step, number }: &Sender) -> bool {
        *playbook == self.sender.playbook
            && *number == self.sender.number
            && !self.steps.contains(step)
    }
}

impl Shelf {
    /// Of a step that the claimant only may have been, it takes over just the paths that are `incoming`.
    pub fn open(folder: &Path, claimant: &Claimant, incoming: &Listing) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let turn = File::open(folder)?;
        // Not every file system has locks.
        let _ = turn.lock();
        let mut deliveries = deliveries::read(&claimant.run, folder);
        let mut own = Delivery { sender: claimant.sender.clone(), ..Delivery::default() };
        for earlier in deliveries.extract_if(.., |delivery| claimant.is(&delivery.sender)) {
            own.files.extend(earlier.files);
            own.last_success.extend(earlier.last_success);
        }
        let comes_again =
            |path: &OsString| Path::new(path).ancestors().any(|path| incoming.contains_key(path));
        for earlier in
            deliveries.iter_mut().filter(|delivery| claimant.may_have_been(&delivery.sender))
        {
            own.files.extend(earlier.files.extract_if(.., |path, _| comes_again(path)));
            if earlier.last_success.keys().any(comes_again) {
                own.last_success.append(&mut earlier.last_success);
            }
        }
        deliveries.retain(|delivery| !delivery.files.is_empty());
        deliveries.push(own);
        Ok(Self {
            run: claimant.run.clone(),
            folder: folder.into(),
            deliveries,
            unrecorded: None,
            _turn: turn,
        })
    }

    pub fn survey(&self, incoming: &Listing, overwrites: bool) -> io::Result<Survey> {
        let mut survey = Survey::default();
        let mut no_folder: Option<&Path> = None;
        for (path, new) in incoming {
            // Nothing is there yet below a file or a link that gives way to a folder.
            if no_folder.is_some_and(|above| path.starts_with(above)) {
                continue;
            }
            let Some(old) = Contents::of(&self.folder.join(path))? else { continue };
            no_folder = (old != Contents::Folder).then_some(path);
            let is_own = self.has_delivered(path, &old);
            match old {
                _ if old == *new && is_own => {}
                Contents::Folder if old == *new => survey.shared.push(path.clone()),
                _ if old == *new => survey.equal.push(path.clone()),
                Contents::Folder => self.survey_folder(path, &mut survey)?,
                _ if is_own || overwrites => survey.replaced.push(path.clone()),
                _ => survey.obstacles.push((path.clone(), self.origin(path, &old))),
            }
        }
        Ok(survey)
    }

    /// A file can take a folder's place only if all in the folder is the claimant's.
    fn survey_folder(&self, folder: &Path, survey: &mut Survey) -> io::Result<()> {
        let inside = list(&self.folder.join(folder))?;
        survey.replaced.push(folder.into());
        for (path, old) in inside.iter().map(|(path, old)| (folder.join(path), old)) {
            if *old == Contents::Folder || self.has_delivered(&path, old) {
                survey.replaced.push(path);
            } else {
                survey.obstacles.push((path.clone(), self.origin(&path, old)));
            }
        }
        Ok(())
    }

    /// The intact files of the last success, if `survey` would replace one of them. A file of unknown
    /// origin that `overwrite` gives up may be from one too.
    pub fn endangered_success(&self, survey: &Survey) -> io::Result<Option<Listing>> {
        let mut success = self.own().last_success.clone();
        for path in
            survey.replaced.iter().filter(|path| !self.own().files.contains_key(path.as_os_str()))
        {
            for path in path.ancestors().filter(|path| !path.as_os_str().is_empty()) {
                success.extend(self.present(path)?.map(|contents| (path.into(), contents)));
            }
        }
        if !survey.replaced.iter().any(|path| success.contains_key(path.as_os_str())) {
            return Ok(None);
        }
        let mut intact = Listing::new();
        for (path, contents) in &success {
            if self.present(path.as_ref())?.as_ref() == Some(contents) {
                intact.insert(path.into(), contents.clone());
            }
        }
        Ok(Some(intact))
    }

    /// Makes `files` the last success. Once that is set aside, there is none.
    pub fn set_last_success(&mut self, files: &Listing) {
        self.own_mut().last_success =
            files.iter().map(|(path, contents)| (path.into(), contents.clone())).collect();
        self.record();
    }

    /// Moves the files of `receiver` here. `survey` must have found no obstacle to them.
    pub fn fill(
        &mut self,
        receiver: &mut TreeReceiver,
        incoming: &Listing,
        survey: &Survey,
    ) -> io::Result<()> {
        let foreign: HashSet<_> = survey.equal.iter().chain(&survey.shared).collect();
        let own = || incoming.iter().filter(|(path, _)| !foreign.contains(path));
        // The record comes first, so that after a kill both the old and the new files are ours.
        for (path, new) in own() {
            self.own_mut().files.entry(path.into()).or_default().push(new.clone());
        }
        self.record();
        for path in &survey.equal {
            fs::remove_file(receiver.tree().join(path))?;
        }
        for path in survey.replaced.iter().rev() {
            let place = self.folder.join(path);
            if place.symlink_metadata()?.is_dir() {
                fs::remove_dir(place)?;
            } else if !incoming.contains_key(path) {
                fs::remove_file(place)?;
            }
        }
        receiver.deliver()?;
        self.own_mut().files.extend(own().map(|(path, new)| (path.into(), vec![new.clone()])));
        self.record();
        Ok(())
    }

    /// Removes the claimant's files that are not among `kept`. A folder goes only once it is empty.
    pub fn remove_all_but(&mut self, kept: &Listing) -> io::Result<()> {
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
        let place = self.folder.join(path);
        let is_direct = place.parent().is_some_and(|parent| paths::resolve(parent) == parent);
        if is_direct { Contents::of(&place) } else { Ok(None) }
    }

    fn has_delivered(&self, path: &Path, contents: &Contents) -> bool {
        is_among(self.own(), path, contents)
    }

    /// Completes "the file, which ...".
    fn origin(&self, path: &Path, contents: &Contents) -> String {
        match self.deliveries.iter().find(|delivery| is_among(delivery, path, contents)) {
            Some(Delivery { sender: Sender { playbook, step, number }, .. }) => {
                let label = step.rsplit_once('#').map_or(step.as_str(), |(label, _)| label);
                format!(
                    "came from step {number} (`{label}`) of {}",
                    super::shown(playbook.as_ref())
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

    /// Without a record, the next run spares more than it has to, so the delivery goes on.
    fn record(&mut self) {
        self.unrecorded = deliveries::write(&self.run, &self.folder, &self.deliveries).err();
    }
}

fn is_among(delivery: &Delivery, path: &Path, contents: &Contents) -> bool {
    delivery.files.get(path.as_os_str()).is_some_and(|versions| versions.contains(contents))
}

/// All that is below `root`.
pub fn list(root: &Path) -> io::Result<Listing> {
    let (mut listing, mut pending) = (Listing::new(), vec![PathBuf::new()]);
    while let Some(folder) = pending.pop() {
        for entry in fs::read_dir(root.join(&folder))? {
            let path = folder.join(entry?.file_name());
            let Some(contents) = Contents::of(&root.join(&path))? else { continue };
            pending.extend((contents == Contents::Folder).then(|| path.clone()));
            listing.insert(path, contents);
        }
    }
    Ok(listing)
}
