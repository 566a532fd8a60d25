//! Collects the files that a run reads, each as the run saw it, so that `--watch` can tell what has
//! changed since.

mod snapshot;
mod version;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use playbook_protocol::ProbeSubject;
use playbook_system::sync::lock;

pub use self::snapshot::{Change, Scan, Snapshot};
use self::version::Version;
use crate::reuse::{Code, Files, Patterns};
use crate::store::Items;

/// The files that one run has read so far. Clones share them. The default belongs to a run without
/// `--watch`, and collects nothing.
#[derive(Clone, Default)]
pub struct Watchlist {
    snapshot: Option<Arc<Mutex<Snapshot>>>,
    /// When the first run of the session began, and when this run did, in nanoseconds since 1970.
    session_began: u64,
    run_began: u64,
}

/// The files of a task that is about to run or to be reused.
pub(crate) struct TaskFiles<'a> {
    pub source_patterns: Patterns,
    pub sources: &'a Files,
    /// The digests of `sources`, as they are in the task's key.
    pub described: Option<&'a Items>,
    pub output_patterns: Patterns,
    pub generated: &'a Files,
    pub code: &'a Code,
    /// The file that the task edits, if it is a `sys_file`.
    pub edited: Option<PathBuf>,
}

impl Watchlist {
    /// The empty list of a session's first run. With `resumes`, earlier runs count as part of the
    /// session.
    pub fn new_session(resumes: bool) -> Self {
        Self { session_began: if resumes { 0 } else { now() }, ..Self::default() }.next_run()
    }

    /// The empty list of the session's next run.
    #[must_use]
    pub fn next_run(&self) -> Self {
        Self { snapshot: Some(Arc::default()), session_began: self.session_began, run_began: now() }
    }

    /// Takes all that the run has collected.
    pub fn take(&self) -> Snapshot {
        self.with(std::mem::take).unwrap_or_default()
    }

    /// Adds a file that need not exist. Call this before the file is read, or else a change in
    /// between is missed.
    pub fn add_file(&self, path: &Path) {
        self.with(|snapshot| snapshot.add(path, Version::of));
    }

    /// Adds the names that `glob` lists in `folder`. The files' contents do not count.
    pub(crate) fn add_listing(&self, folder: &Path, glob: &str) {
        self.with(|snapshot| snapshot.add_listing(folder, glob));
    }

    /// Declares a file that playbook itself writes during the run.
    pub fn add_output(&self, path: &Path) {
        self.with(|snapshot| snapshot.ignore(path));
    }

    pub(crate) fn is_active(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Whether an attempt that `began` at that time is older than the session.
    pub(crate) fn predates_session(&self, began: u64) -> bool {
        began < self.session_began
    }

    /// Adds the `sources` of a step that a failure may keep the run from reaching.
    pub(crate) fn add_planned(&self, sources: Patterns) {
        self.with(|snapshot| snapshot.planned.insert(sources));
    }

    pub(crate) fn add_task(&self, task: TaskFiles) {
        let TaskFiles { source_patterns, sources, described, output_patterns, code, .. } = task;
        self.with(|snapshot| {
            for path in &sources.paths {
                let description = path.to_str().and_then(|name| described?.get(name));
                snapshot.add(path, |path| match description {
                    Some(description) => Version::described(path, description, self.run_began),
                    None => Version::of(path),
                });
            }
            for (path, description) in &code.files {
                snapshot.add(path, |path| Version::described(path, description, self.run_began));
            }
            for path in code.mentioned.keys().chain(&code.missing) {
                snapshot.add(path, Version::of);
            }
            let outputs = task.generated.paths.iter().chain(&code.written).chain(&task.edited);
            outputs.for_each(|path| snapshot.expect_write(path));
            snapshot.has_task_files |=
                !source_patterns.included.is_empty() || !code.files.is_empty();
            snapshot.sources.insert(source_patterns);
            snapshot.outputs.insert(output_patterns);
        });
    }

    /// Adds the modules that a task was seen to load. `probed` is the `local` part of its key,
    /// whose paths start from `folder`.
    pub(crate) fn add_observed(&self, probed: &Items, folder: &Path) {
        self.with(|snapshot| {
            for (name, digest) in probed {
                if let Some(ProbeSubject::File(path)) = ProbeSubject::parse(name) {
                    snapshot.add(&folder.join(path), |path| {
                        Version::probed(path, digest, self.run_began)
                    });
                }
            }
        });
    }

    fn with<T>(&self, work: impl FnOnce(&mut Snapshot) -> T) -> Option<T> {
        self.snapshot.as_ref().map(|snapshot| work(&mut lock(snapshot)))
    }
}

fn now() -> u64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_nanos().try_into().unwrap_or(0)
}
