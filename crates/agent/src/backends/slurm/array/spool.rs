//! Keeps a run's job arrays from outliving it. Each array has a folder that holds its id, and a
//! watchdog cancels the arrays whose folders are left when playbook ends or is killed.

use std::collections::HashMap;
use std::io;
use std::io::PipeWriter;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;
use tokio::process::Child;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::backends::relay::JobFolder;
use crate::backends::slurm::queue::{ask, client, remove_options_of};

/// The file in an array's folder that holds the stdout of its `sbatch`.
pub const ID_FILE: &str = "id";

/// Waits for the end of its input. `$0` is the spool's folder.
const WATCHDOG: &str = r#"trap '' HUP INT TERM
read -r _
for file in "$0"/*/id; do
  [ -e "$file" ] && set -- "$@" $(cut -d';' -f1 "$file" | grep -x '[0-9][0-9]*' | tail -n 1)
done
[ $# = 0 ] || scancel "$@"
rm -rf "$0""#;

/// How long cancellations are gathered, so that an interrupt needs only one `scancel`.
const GATHER_TIME: Duration = Duration::from_millis(50);
/// The most elements that one `scancel` names.
const MAX_CANCELLED: usize = 10_000;
/// How long the end of a run waits for a slow controller. The watchdog goes on without playbook.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Spool {
    handle: SpoolHandle,
    watchdog: Child,
    canceller: JoinHandle<Vec<(Arc<Array>, usize)>>,
}

/// What it takes to add an array to the spool.
#[derive(Clone)]
pub struct SpoolHandle {
    folder: PathBuf,
    /// The other end is the watchdog's input.
    lifeline: Arc<PipeWriter>,
    cancellations: mpsc::UnboundedSender<(Arc<Array>, usize)>,
}

/// A submitted array. Its folder is removed once no element is in use.
struct Array {
    id: String,
    files: JobFolder,
}

/// One job of an array, which is cancelled when this value is dropped.
pub struct Element {
    array: Arc<Array>,
    index: usize,
    cancellations: mpsc::UnboundedSender<(Arc<Array>, usize)>,
    /// Whether the job's agents have ended, so that the job needs no cancellation.
    pub ends_by_itself: bool,
}

impl Spool {
    pub fn open(run: &RunContext) -> Result<Self, Failure> {
        let mut files = JobFolder::create(run)?;
        let (watched, lifeline) = io::pipe()?;
        let mut command = run.command("/bin/sh");
        remove_options_of("scancel", &mut command, run);
        command.args(["-c", WATCHDOG]).arg(files.path()).current_dir("/").process_group(0);
        let watchdog =
            command.stdin(watched).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        // From here on it is the watchdog that removes the folder.
        files.may_be_queued = true;
        let (cancellations, received) = mpsc::unbounded_channel();
        let handle =
            SpoolHandle { folder: files.path().into(), lifeline: lifeline.into(), cancellations };
        Ok(Self { handle, watchdog, canceller: tokio::spawn(cancel(received, run.clone())) })
    }

    pub fn handle(&self) -> SpoolHandle {
        self.handle.clone()
    }

    /// Waits until no array is left. Call this once all other handles and all elements are dropped.
    pub async fn close(mut self) {
        let SpoolHandle { lifeline, cancellations, .. } = self.handle;
        drop(cancellations);
        let uncancelled = tokio::time::timeout(CLOSE_TIMEOUT, self.canceller).await;
        drop(lifeline);
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, self.watchdog.wait()).await;
        drop(uncancelled);
    }
}

impl SpoolHandle {
    pub fn new_folder(&self) -> io::Result<JobFolder> {
        JobFolder::create_in(&self.folder)
    }

    /// A descriptor that makes the watchdog wait for as long as a process holds it.
    pub fn lifeline(&self) -> io::Result<PipeWriter> {
        self.lifeline.try_clone()
    }

    /// The elements of the array `id`, in order and without end.
    pub fn elements(&self, id: String, files: JobFolder) -> impl Iterator<Item = Element> {
        let array = Arc::new(Array { id, files });
        (0..).map(move |index| Element {
            array: Arc::clone(&array),
            index,
            cancellations: self.cancellations.clone(),
            ends_by_itself: false,
        })
    }
}

impl Element {
    pub fn id(&self) -> String {
        format!("{}_{}", self.array.id, self.index)
    }

    /// The end of what the job's script and Slurm have printed.
    pub fn log_tail(&self) -> String {
        self.array.files.log_tail(&format!("{}.log", self.index))
    }
}

impl Drop for Element {
    fn drop(&mut self) {
        if !self.ends_by_itself {
            let _ = self.cancellations.send((Arc::clone(&self.array), self.index));
        }
    }
}

/// Returns the elements that could not be cancelled. While those are kept, so are the folders of
/// their arrays, for which the watchdog then tries again.
async fn cancel(
    mut received: mpsc::UnboundedReceiver<(Arc<Array>, usize)>,
    run: RunContext,
) -> Vec<(Arc<Array>, usize)> {
    let mut uncancelled = Vec::new();
    while let Some(first) = received.recv().await {
        tokio::time::sleep(GATHER_TIME).await;
        let more = std::iter::from_fn(|| received.try_recv().ok());
        let elements: Vec<_> = std::iter::once(first).chain(more).take(MAX_CANCELLED).collect();
        let mut indices: HashMap<&str, Vec<String>> = HashMap::new();
        for (array, index) in &elements {
            indices.entry(&array.id).or_default().push(index.to_string());
        }
        let ids = indices.iter().map(|(id, indices)| format!("{id}_[{}]", indices.join(",")));
        let mut scancel = client("scancel", &run);
        scancel.arg("--quiet").args(ids);
        if ask(&mut scancel).await.is_none() {
            uncancelled.extend(elements);
        }
    }
    uncancelled
}
