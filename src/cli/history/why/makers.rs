//! Finds the task that has made a file, through an index of each run's outputs.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};

use playbook_driver::history::{History, Record};
use playbook_driver::schedule::Status;
use playbook_protocol::Digest;
use serde::{Deserialize, Serialize};

/// A task that has a file among its outputs.
#[derive(Clone)]
pub struct Maker {
    pub run: String,
    pub task: usize,
    /// When the task ended, in nanoseconds since 1970.
    ended: u64,
    contents: u64,
    is_reused: bool,
}

/// A file that a task has made or kept. The path and the contents are short digests.
#[derive(Serialize, Deserialize)]
struct Output(u64, u64);

/// The outputs of one task, as the index keeps them.
#[derive(Serialize, Deserialize)]
struct Outputs {
    task: usize,
    ended: u64,
    is_reused: bool,
    files: Vec<Output>,
}

/// The makers of every recorded file, by the short digest of its path.
#[derive(Default)]
pub struct Makers(HashMap<u64, Vec<Maker>>);

impl Makers {
    pub fn add(&mut self, history: &History) {
        for (run, tasks) in history.index("outputs").entries(outputs) {
            for Outputs { task, ended, is_reused, files } in tasks {
                for Output(path, contents) in files {
                    let maker = Maker { run: run.clone(), task, ended, contents, is_reused };
                    self.0.entry(path).or_default().push(maker);
                }
            }
        }
    }

    pub fn knows(&self, path: &Path) -> bool {
        self.0.contains_key(&of_path(path))
    }

    /// The last task that made `path` no later than `time`. One that made these `contents` comes
    /// before all others, and then one that did the work before one that was reused.
    pub fn find(&self, path: &Path, contents: &str, time: u64) -> Option<&Maker> {
        let makers = self.0.get(&of_path(path))?.iter().filter(|maker| maker.ended <= time);
        makers.max_by_key(|maker| (maker.has_made(contents), !maker.is_reused, maker.ended))
    }
}

impl Maker {
    /// Whether the task has left the file with these `contents`, which are a digest in hex.
    pub fn has_made(&self, contents: &str) -> bool {
        self.contents == of_contents(contents)
    }
}

fn outputs(record: &Record) -> Vec<Outputs> {
    let start = &record.overview.start;
    let run = record.read();
    let ends = run.tasks.iter().filter_map(|task| task.end.as_ref());
    let all = ends.map(|end| {
        let pieces = [end.provenance.generated, end.provenance.artifacts];
        let untouched = run.items(end.provenance.untouched);
        let items = pieces.into_iter().flat_map(|piece| run.items(piece));
        let files =
            items.filter(|(path, _)| !untouched.contains_key(path)).map(|(path, contents)| {
                Output(
                    of_path(&joined(start.folder.as_ref(), path.as_ref())),
                    of_contents(&contents),
                )
            });
        Outputs {
            task: end.task,
            ended: start.started.saturating_add(end.time.saturating_mul(1000)),
            is_reused: end.status == Status::Reused,
            files: files.collect(),
        }
    });
    all.filter(|outputs| !outputs.files.is_empty()).collect()
}

/// Joins without a look at the disk, where a link may have changed since the run.
pub fn joined(folder: &Path, path: &Path) -> PathBuf {
    let mut joined = folder.to_owned();
    for part in path.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir => drop(joined.pop()),
            _ => joined.push(part),
        }
    }
    joined
}

fn of_path(path: &Path) -> u64 {
    of_contents(&Digest::of(path.as_os_str().as_encoded_bytes()).to_string())
}

fn of_contents(digest: &str) -> u64 {
    digest.get(..16).and_then(|start| u64::from_str_radix(start, 16).ok()).unwrap_or(0)
}
