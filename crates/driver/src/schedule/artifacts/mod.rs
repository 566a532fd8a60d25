//! Where a step's `artifacts` go, and their arrival there.

mod collector;
mod destination;
mod shelf;

use std::fmt::Write as _;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_format::{mask, paths};
use playbook_protocol::{Artifacts, Failure, Fault, Level, Mount, MountReview};
use playbook_system::file_tree;

pub use self::collector::Collector;
pub use self::destination::Destination;
use self::destination::{Delivered, unsaved};
use self::shelf::Claimant;
use super::perform::Task;
use super::{Schedule, TaskInfo};
use crate::store::deliveries::Sender;
use crate::store::short_name;

/// A file's name may have 255 bytes.
const MAX_NAME: usize = 200;

impl Schedule<'_> {
    /// Completes `folder` for this run of the step.
    pub(super) async fn place_artifacts(
        &self,
        artifacts: &mut Artifacts,
        turn: &Task<'_>,
        run: &TaskInfo,
    ) -> Result<Destination, Failure> {
        // A step may have made that link.
        let all = if Path::new(Artifacts::FOLDER).is_symlink() {
            self.allowed_for_writing(Artifacts::FOLDER, run).await?
        } else {
            paths::resolve(Artifacts::FOLDER.as_ref())
        };
        let usual =
            all.join(turn.step.id().map_or_else(|| turn.step.number.to_string(), file_name));
        let mut folder = if artifacts.is_shared {
            self.allowed_for_writing(&artifacts.folder, run).await?
        } else {
            usual.clone()
        };
        let subfolder = subfolder(turn, run);
        folder.extend(&subfolder);
        artifacts.folder = folder.display().to_string();
        let sender = Sender {
            playbook: paths::resolve(self.plan.path.as_ref()).into(),
            step: turn.step.key.clone(),
            number: turn.step.number,
        };
        let keys = || Arc::new(self.plan.steps.iter().map(|step| step.key.clone()).collect());
        let claimant = Claimant {
            run: self.plan.run().clone(),
            sender,
            steps: Arc::clone(self.step_keys.get_or_init(keys)),
        };
        let Artifacts { is_shared, overwrites, .. } = *artifacts;
        Ok(Destination { folder, is_shared, overwrites, claimant, usual, subfolder })
    }

    /// No signal cuts this short, since a stopped step's artifacts may be its checkpoint. Returns the
    /// delivered files.
    pub(super) async fn deliver_artifacts(
        &self,
        collector: Option<Collector>,
        destination: Option<&Destination>,
        has_succeeded: bool,
        run: &Arc<TaskInfo>,
    ) -> Result<Vec<PathBuf>, Failure> {
        let Some((collector, destination)) = collector.zip(destination.cloned()) else {
            return Ok(Vec::new());
        };
        let Some(receiver) = collector.finish().map_err(unsaved)? else { return Ok(Vec::new()) };
        let delivery =
            tokio::task::spawn_blocking(move || destination.deliver(receiver, has_succeeded));
        let Delivered { files, warnings } = delivery.await.map_err(io::Error::other)??;
        for warning in warnings {
            self.events.log(Some(run), Level::Warn, &warning);
        }
        Ok(files)
    }

    /// It is as good as a writable mount.
    pub(super) async fn allowed_for_writing(
        &self,
        written: &str,
        run: &TaskInfo,
    ) -> Result<PathBuf, Failure> {
        let folder = paths::locate(".".as_ref(), written).display().to_string();
        let review = MountReview {
            mounts: vec![Mount::bind(&folder, "/artifacts", true)],
            ..MountReview::default()
        };
        let allowed =
            self.plan.policy.review(&self.plan.volume_policies, &run.label, review).await?;
        let writable =
            allowed.into_iter().find(|mount| mount.writable).map(|mount| mount.source.into());
        writable.ok_or_else(|| {
            Failure::new(Fault::Refused, format!("a volume policy allows no writing to {folder}"))
        })
    }
}

impl Destination {
    /// Call this before the step starts, which may then work for hours.
    pub(super) fn check(&self) -> Result<(), Failure> {
        let checked = if self.folder.ancestors().any(Path::is_symlink) {
            Err(io::Error::other(format!("{} is a link", shown(&self.folder))))
        } else {
            file_tree::check_writable(&self.folder)
        };
        checked.map_err(|error| {
            unsaved(error).hint("make that folder writable, or choose one with `to`")
        })
    }
}

/// The folder of one task of a sweep, such as `lr=0.1,seed=2`. Empty for any other task.
fn subfolder(turn: &Task, run: &TaskInfo) -> PathBuf {
    let pairs: Vec<_> = run
        .parameters
        .iter()
        .map(|entry| format!("{}={}", entry.name(), entry.value.spelled()))
        .collect();
    if pairs.is_empty() {
        return PathBuf::new();
    }
    let is_repeat = turn.branch.repeats.iter().chain(&turn.repeats).any(|count| *count > 0);
    let name = pairs.join(",");
    let is_ambiguous = is_repeat || name.contains(mask::MASK);
    file_name(&if is_ambiguous { format!("{name},{:.8}", turn.key()) } else { name }).into()
}

/// `path` from the working directory, if it lies there.
fn shown(path: &Path) -> String {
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
