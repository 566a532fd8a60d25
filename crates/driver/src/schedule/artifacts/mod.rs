//! Chooses the folder for a task's `artifacts`, and delivers them there.

mod collector;
mod destination;
mod folder;

use std::fmt::Write as _;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_format::{mask, paths};
use playbook_protocol::{Artifacts, Failure, Fault, Level, Mount, MountReview};
use playbook_system::file_tree;

pub use self::collector::Collector;
pub use self::destination::Destination;
use self::destination::{Delivered, save_failure};
use self::folder::Deliverer;
use super::task::Task;
use super::{Scheduler, TaskInfo};
use crate::store::deliveries::Sender;
use crate::store::short_name;

/// Longer folder names are shortened, since a file name may have at most 255 bytes.
const MAX_NAME: usize = 200;

impl Scheduler<'_> {
    /// Chooses the task's destination, and writes its full path to `artifacts.folder`.
    pub(super) async fn artifact_destination(
        &self,
        artifacts: &mut Artifacts,
        task: &Task<'_>,
        info: &TaskInfo,
    ) -> Result<Destination, Failure> {
        // An earlier step may have created the link, so the policy must check its target.
        let usual = task.step.folder().join(Artifacts::FOLDER);
        let all = if usual.is_symlink() {
            self.allowed_for_writing(Artifacts::FOLDER, info).await?
        } else {
            paths::resolve(&usual)
        };
        let default_folder = all.join(file_name(&task.step.artifacts_name));
        let mut folder = if artifacts.is_shared {
            self.allowed_for_writing(&artifacts.folder, info).await?
        } else {
            default_folder.clone()
        };
        let subfolder = subfolder(task, info);
        folder.extend(&subfolder);
        self.plan.policy.driver().relocation.note_output(&folder);
        artifacts.folder = folder.display().to_string();
        let sender = Sender {
            playbook: paths::resolve(self.plan.path.as_ref()).into(),
            step: task.step.key.clone(),
            number: task.step.number,
        };
        let keys = || Arc::new(self.plan.steps.iter().map(|step| step.key.clone()).collect());
        let deliverer = Deliverer {
            run: self.plan.run().clone(),
            sender,
            steps: Arc::clone(self.step_keys.get_or_init(keys)),
        };
        let Artifacts { is_shared, overwrites, .. } = *artifacts;
        Ok(Destination { folder, is_shared, overwrites, deliverer, default_folder, subfolder })
    }

    /// Delivers the collected artifacts, and returns their paths. No signal interrupts the
    /// delivery, since a stopped step's artifacts may be its checkpoint.
    pub(super) async fn deliver_artifacts(
        &self,
        collector: Option<Collector>,
        destination: Option<&Destination>,
        has_succeeded: bool,
        info: &Arc<TaskInfo>,
    ) -> Result<Vec<PathBuf>, Failure> {
        let Some((collector, destination)) = collector.zip(destination) else {
            return Ok(Vec::new());
        };
        let Some(receiver) = collector.finish().map_err(save_failure)? else {
            return Ok(Vec::new());
        };
        self.deliver(receiver, destination, has_succeeded, info).await
    }

    /// Delivers a sealed `receiver`, and returns the paths of its files.
    pub(super) async fn deliver(
        &self,
        receiver: file_tree::TreeReceiver,
        destination: &Destination,
        has_succeeded: bool,
        info: &Arc<TaskInfo>,
    ) -> Result<Vec<PathBuf>, Failure> {
        let destination = destination.clone();
        let delivery =
            tokio::task::spawn_blocking(move || destination.deliver(receiver, has_succeeded));
        let Delivered { files, warnings } = delivery.await.map_err(io::Error::other)??;
        for warning in warnings {
            self.events.log(Some(info), Level::Warn, &warning);
        }
        Ok(files)
    }

    /// Checks the path `written` against the policy as a writable mount, and returns the path to
    /// use.
    pub(super) async fn allowed_for_writing(
        &self,
        written: &str,
        info: &TaskInfo,
    ) -> Result<PathBuf, Failure> {
        let step = &self.plan.steps[info.step - 1];
        let folder = paths::locate(step.folder(), written).display().to_string();
        let review = MountReview {
            mounts: vec![Mount::bind(&folder, "/artifacts", true)],
            ..MountReview::default()
        };
        let allowed = self.plan.policy.review(&step.volume_policies, &info.label, review).await?;
        let writable =
            allowed.into_iter().find(|mount| mount.writable).map(|mount| mount.source.into());
        writable.ok_or_else(|| {
            Failure::new(Fault::Refused, format!("a volume policy allows no writing to {folder}"))
        })
    }
}

impl Destination {
    /// Fails if the folder cannot be written. Call this before the step starts, which may then work
    /// for hours.
    pub(super) fn check(&self) -> Result<(), Failure> {
        let checked = if self.folder.ancestors().any(Path::is_symlink) {
            Err(io::Error::other(format!("{} is a link", display_path(&self.folder))))
        } else {
            file_tree::check_writable(&self.folder)
        };
        checked.map_err(|error| {
            save_failure(error).hint("make that folder writable, or choose one with `to`")
        })
    }
}

/// The folder of one task of a sweep, such as `lr=0.1,seed=2`. Empty for any other task.
fn subfolder(task: &Task, info: &TaskInfo) -> PathBuf {
    let pairs: Vec<_> = info
        .parameters
        .iter()
        .map(|entry| format!("{}={}", entry.name(), entry.value.spelled()))
        .collect();
    if pairs.is_empty() {
        return PathBuf::new();
    }
    let is_repeat = task.branch.repeats.iter().chain(&task.repeats).any(|count| *count > 0);
    let name = pairs.join(",");
    let is_ambiguous = is_repeat || name.contains(mask::MASK);
    file_name(&if is_ambiguous { format!("{name},{:.8}", task.id()) } else { name }).into()
}

/// Formats `path` relative to the working directory, if it is inside.
fn display_path(path: &Path) -> String {
    path.strip_prefix(paths::resolve(".".as_ref())).unwrap_or(path).display().to_string()
}

fn file_name(text: &str) -> String {
    let mut name = String::new();
    for (index, c) in text.char_indices() {
        if name.len() > MAX_NAME {
            return format!("{name}-{:.8}", short_name(&text));
        } else if "/%".contains(c) || c.is_control() || c == '.' && index == 0 {
            let _ = write!(name, "%{:02X}", u32::from(c));
        } else {
            name.push(c);
        }
    }
    if name.is_empty() { "%".into() } else { name }
}
