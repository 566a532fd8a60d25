//! The folders that one task's artifacts go to, and the rules for putting them there.

use std::io;
use std::path::{Path, PathBuf};

use playbook_format::diagnostic::count;
use playbook_protocol::{Failure, Fault};
use playbook_system::file_tree::TreeReceiver;
use playbook_system::run_context::RunContext;

use super::display_path;
use super::folder::{ArtifactFolder, Deliverer, DeliveryPlan, FileListing, list};
use crate::store::deliveries::Contents;

/// Where one task's artifacts go.
#[derive(Clone)]
pub struct Destination {
    pub folder: PathBuf,
    /// Whether the user has chosen the folder. Files from earlier runs then stay in it.
    pub is_shared: bool,
    pub overwrites: bool,
    pub deliverer: Deliverer,
    /// `artifacts/ID`. The folders for files that are set aside add a suffix to this path.
    pub default_folder: PathBuf,
    /// The subfolder for a task of a sweep, or else an empty path.
    pub subfolder: PathBuf,
}

pub struct Delivered {
    /// The delivered files, relative to the working directory if they are inside it.
    pub files: Vec<PathBuf>,
    pub warnings: Vec<String>,
}

impl Destination {
    /// Delivers a sealed `receiver`. On failure the files are set aside, since they may be the only
    /// copy.
    pub fn deliver(
        &self,
        mut receiver: TreeReceiver,
        has_succeeded: bool,
    ) -> Result<Delivered, Failure> {
        if let Err(error) = receiver.check_protected_paths() {
            return Err(Failure::new(
                Fault::Refused,
                format!("its artifacts cannot be saved: {error}"),
            ));
        }
        self.try_to_deliver(&mut receiver, has_succeeded).map_err(|failure| {
            match self.set_aside(&receiver) {
                Ok(folder) => {
                    failure.hint(format!("the new artifacts are in {}", display_path(&folder)))
                }
                Err(error) => failure.hint(format!("the new artifacts are lost: {error}")),
            }
        })
    }

    fn try_to_deliver(
        &self,
        receiver: &mut TreeReceiver,
        has_succeeded: bool,
    ) -> Result<Delivered, Failure> {
        let incoming = list(&receiver.tree()).map_err(save_failure)?;
        let mut target =
            ArtifactFolder::open(&self.folder, &self.deliverer, &incoming).map_err(save_failure)?;
        let plan = target.plan(&incoming, self.overwrites).map_err(save_failure)?;
        refuse_conflicts(&self.folder, &plan)?;
        let mut warnings = Vec::new();
        if !has_succeeded
            && let Some(success) = target.success_at_risk(&plan).map_err(save_failure)?
        {
            warnings.push(format!(
                "The artifacts of the last success are kept in {}",
                display_path(&self.keep(&success)?)
            ));
            target.set_last_success(&FileListing::new());
        }
        target.fill(receiver, &incoming, &plan).map_err(save_failure)?;
        if has_succeeded {
            target.set_last_success(&incoming);
            if !self.is_shared {
                target.remove_all_but(&incoming).map_err(save_failure)?;
            }
            self.discard_kept_success(&incoming).map_err(save_failure)?;
        }
        warnings.extend(target.unrecorded.map(|error| {
            format!("The delivery is not recorded, so the next run cannot replace these artifacts: {error}")
        }));
        let base = playbook_format::paths::resolve(".".as_ref());
        let folder = self.folder.strip_prefix(base).unwrap_or(&self.folder);
        let files = incoming.iter().filter(|(_, contents)| **contents != Contents::Folder);
        Ok(Delivered { files: files.map(|(path, _)| folder.join(path)).collect(), warnings })
    }

    /// Copies the files of the last success to the `.last-ok` folder, and returns its path.
    fn keep(&self, success: &FileListing) -> Result<PathBuf, Failure> {
        let folder = self.sibling_folder(".last-ok");
        let mut copy =
            copy_of(&self.folder, success, &folder, &self.deliverer.run).map_err(save_failure)?;
        let mut target =
            ArtifactFolder::open(&folder, &self.deliverer, success).map_err(save_failure)?;
        let plan = target.plan(success, self.overwrites).map_err(save_failure)?;
        refuse_conflicts(&folder, &plan)?;
        target
            .fill(&mut copy, success, &plan)
            .and_then(|()| target.remove_all_but(success))
            .map_err(save_failure)?;
        Ok(folder)
    }

    /// Removes the `.last-ok` copy, once a newer success has replaced it.
    fn discard_kept_success(&self, incoming: &FileListing) -> io::Result<()> {
        let folder = self.sibling_folder(".last-ok");
        if folder.is_dir() && playbook_format::paths::resolve(&folder) == folder {
            ArtifactFolder::open(&folder, &self.deliverer, incoming)?
                .remove_all_but(&FileListing::new())?;
            // A folder stays if it holds someone else's files.
            for empty in folder.ancestors().take(1 + self.subfolder.iter().count()) {
                let _ = std::fs::remove_dir(empty);
            }
        }
        Ok(())
    }

    /// Moves what is left in `receiver` into a new folder, and returns its path.
    fn set_aside(&self, receiver: &TreeReceiver) -> io::Result<PathBuf> {
        let suffixes = (1..u32::MAX)
            .map(|number| if number == 1 { ".new".into() } else { format!(".new-{number}") });
        let mut folders = suffixes.map(|suffix| self.sibling_folder(&suffix));
        let folder = folders.find(|folder| folder.symlink_metadata().is_err()).unwrap_or_default();
        // Creating a receiver validates the path to the folder.
        TreeReceiver::new(&folder, &self.deliverer.run)?;
        if std::fs::rename(receiver.tree(), &folder).is_err() {
            copy_of(&receiver.tree(), &list(&receiver.tree())?, &folder, &self.deliverer.run)?
                .deliver()?;
        }
        Ok(folder)
    }

    fn sibling_folder(&self, suffix: &str) -> PathBuf {
        let mut folder = self.default_folder.clone().into_os_string();
        folder.push(suffix);
        Path::new(&folder).iter().chain(&self.subfolder).collect()
    }
}

/// A sealed receiver for `target`, with a copy of the `files` under `root`.
fn copy_of(
    root: &Path,
    files: &FileListing,
    target: &Path,
    run: &RunContext,
) -> io::Result<TreeReceiver> {
    let mut receiver = TreeReceiver::new(target, run)?;
    files.keys().try_for_each(|path| receiver.take_copy(root, path))?;
    receiver.seal();
    Ok(receiver)
}

fn refuse_conflicts(folder: &Path, plan: &DeliveryPlan) -> Result<(), Failure> {
    let [(path, origin), others @ ..] = &plan.conflicts[..] else { return Ok(()) };
    let more = if others.is_empty() {
        String::new()
    } else {
        format!(" (and {})", count(others.len(), "more file"))
    };
    let message = format!(
        "its artifact `{}` would replace {}, which {origin}{more}",
        path.display(),
        display_path(&folder.join(path))
    );
    Err(Failure::step(message).hint(
        "move that file away, choose another `to`, or add `overwrite: true` under `artifacts`",
    ))
}

#[expect(clippy::needless_pass_by_value, reason = "`map_err` calls it")]
pub(super) fn save_failure(error: io::Error) -> Failure {
    Failure::system(format!("its artifacts cannot be saved: {error}"))
}
