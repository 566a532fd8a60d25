//! The folders that one task's artifacts go to, and the rules for putting them there.

use std::io;
use std::path::{Path, PathBuf};

use playbook_format::diagnostic::count;
use playbook_protocol::{Failure, Fault};
use playbook_system::file_tree::TreeReceiver;
use playbook_system::run_context::RunContext;

use super::shelf::{Claimant, Listing, Shelf, Survey, list};
use super::shown;
use crate::store::deliveries::Contents;

#[derive(Clone)]
pub struct Destination {
    pub folder: PathBuf,
    /// Whether the user has chosen the folder. Files from earlier runs then stay in it.
    pub is_shared: bool,
    pub overwrites: bool,
    pub claimant: Claimant,
    /// `artifacts/ID`, whose name the folders for files that are set aside start with.
    pub usual: PathBuf,
    /// The subfolder for a task of a sweep, or else an empty path.
    pub subfolder: PathBuf,
}

pub struct Delivered {
    /// From the working directory, if they lie in it.
    pub files: Vec<PathBuf>,
    pub warnings: Vec<String>,
}

impl Destination {
    /// Delivers a sealed `receiver`. If that cannot be done, the files are
    /// set aside, since they may be the only copy.
    pub fn deliver(
        &self,
        mut receiver: TreeReceiver,
        has_succeeded: bool,
    ) -> Result<Delivered, Failure> {
        if let Err(error) = receiver.spare_protected_places() {
            return Err(Failure::new(
                Fault::Refused,
                format!("its artifacts cannot be saved: {error}"),
            ));
        }
        self.try_to_deliver(&mut receiver, has_succeeded).map_err(|failure| {
            match self.set_aside(&receiver) {
                Ok(place) => failure.hint(format!("the new artifacts are in {}", shown(&place))),
                Err(error) => failure.hint(format!("the new artifacts are lost: {error}")),
            }
        })
    }

    fn try_to_deliver(
        &self,
        receiver: &mut TreeReceiver,
        has_succeeded: bool,
    ) -> Result<Delivered, Failure> {
        let incoming = list(&receiver.tree()).map_err(unsaved)?;
        let mut target = Shelf::open(&self.folder, &self.claimant, &incoming).map_err(unsaved)?;
        let survey = target.survey(&incoming, self.overwrites).map_err(unsaved)?;
        refuse_obstacles(&self.folder, &survey)?;
        let mut warnings = Vec::new();
        if !has_succeeded
            && let Some(success) = target.endangered_success(&survey).map_err(unsaved)?
        {
            warnings.push(format!(
                "The artifacts of the last success are kept in {}",
                shown(&self.keep(&success)?)
            ));
            target.set_last_success(&Listing::new());
        }
        target.fill(receiver, &incoming, &survey).map_err(unsaved)?;
        if has_succeeded {
            target.set_last_success(&incoming);
            if !self.is_shared {
                target.remove_all_but(&incoming).map_err(unsaved)?;
            }
            self.discard_kept_success(&incoming).map_err(unsaved)?;
        }
        warnings.extend(target.unrecorded.map(|error| {
            format!("The delivery is not recorded, so the next run cannot replace these artifacts: {error}")
        }));
        let base = playbook_format::paths::resolve(".".as_ref());
        let folder = self.folder.strip_prefix(base).unwrap_or(&self.folder);
        let files = incoming.iter().filter(|(_, contents)| **contents != Contents::Folder);
        Ok(Delivered { files: files.map(|(path, _)| folder.join(path)).collect(), warnings })
    }

    /// Copies the files of the last success to their own folder, and returns that.
    fn keep(&self, success: &Listing) -> Result<PathBuf, Failure> {
        let folder = self.beside(".last-ok");
        let mut copy =
            copy_of(&self.folder, success, &folder, &self.claimant.run).map_err(unsaved)?;
        let mut target = Shelf::open(&folder, &self.claimant, success).map_err(unsaved)?;
        let survey = target.survey(success, self.overwrites).map_err(unsaved)?;
        refuse_obstacles(&folder, &survey)?;
        target
            .fill(&mut copy, success, &survey)
            .and_then(|()| target.remove_all_but(success))
            .map_err(unsaved)?;
        Ok(folder)
    }

    /// A newer success has taken the place of the one that was kept.
    fn discard_kept_success(&self, incoming: &Listing) -> io::Result<()> {
        let folder = self.beside(".last-ok");
        if folder.is_dir() && playbook_format::paths::resolve(&folder) == folder {
            Shelf::open(&folder, &self.claimant, incoming)?.remove_all_but(&Listing::new())?;
            // Each stays if it holds someone else's files.
            for empty in folder.ancestors().take(1 + self.subfolder.iter().count()) {
                let _ = std::fs::remove_dir(empty);
            }
        }
        Ok(())
    }

    /// Puts what is left in `receiver` into a new folder, and returns that.
    fn set_aside(&self, receiver: &TreeReceiver) -> io::Result<PathBuf> {
        let suffixes = (1..u32::MAX)
            .map(|number| if number == 1 { ".new".into() } else { format!(".new-{number}") });
        let mut folders = suffixes.map(|suffix| self.beside(&suffix));
        let folder = folders.find(|folder| folder.symlink_metadata().is_err()).unwrap_or_default();
        // Making a receiver checks the way to the folder.
        TreeReceiver::new(&folder, &self.claimant.run)?;
        if std::fs::rename(receiver.tree(), &folder).is_err() {
            copy_of(&receiver.tree(), &list(&receiver.tree())?, &folder, &self.claimant.run)?
                .deliver()?;
        }
        Ok(folder)
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        let mut folder = self.usual.clone().into_os_string();
        folder.push(suffix);
        Path::new(&folder).iter().chain(&self.subfolder).collect()
    }
}

/// A sealed receiver for `target`, with a copy of the `files` under `root`.
fn copy_of(
    root: &Path,
    files: &Listing,
    target: &Path,
    run: &RunContext,
) -> io::Result<TreeReceiver> {
    let mut receiver = TreeReceiver::new(target, run)?;
    files.keys().try_for_each(|path| receiver.take_copy(root, path))?;
    receiver.seal();
    Ok(receiver)
}

fn refuse_obstacles(folder: &Path, survey: &Survey) -> Result<(), Failure> {
    let [(path, origin), others @ ..] = &survey.obstacles[..] else { return Ok(()) };
    let more = if others.is_empty() {
        String::new()
    } else {
        format!(" (and {})", count(others.len(), "more file"))
    };
    let message = format!(
        "its artifact `{}` would replace {}, which {origin}{more}",
        path.display(),
        shown(&folder.join(path))
    );
    Err(Failure::step(message).hint(
        "move that file away, choose another `to`, or add `overwrite: true` under `artifacts`",
    ))
}

#[expect(clippy::needless_pass_by_value, reason = "`map_err` calls it")]
pub(super) fn unsaved(error: io::Error) -> Failure {
    Failure::system(format!("its artifacts cannot be saved: {error}"))
}
