//! All that a record holds about a run's tasks, other than their output and their events.

use std::collections::BTreeMap;

use playbook_format::yaml::Entry;

use super::growing_file::GrowingFile;
use super::line::{Line, StoredLayer};
use super::pieces::Pieces;
use super::{GitDiff, PieceId, Record, TaskEnd, TaskHead};
use crate::schedule::StepInfo;
use crate::store::{Items, format};

/// The kinds of line that a run may have millions of, and that only a replay needs.
const EVENT_KINDS: [&str; 3] = ["log", "metric", "code_start"];

pub struct StoredRun {
    pub steps: Vec<StepInfo>,
    /// The tasks, ordered by id.
    pub tasks: Vec<StoredTask>,
    /// Whether a damaged line has been left out.
    pub is_damaged: bool,
    pieces: Pieces,
    diff: Option<PieceId>,
}

pub struct StoredTask {
    pub head: TaskHead,
    /// `None` if the task is running, or was when the run was killed.
    pub end: Option<TaskEnd>,
    layers: Vec<StoredLayer>,
    has_started: bool,
}

impl Record {
    /// Reads the record as far as it has been written.
    pub fn read(&self) -> StoredRun {
        let mut run = StoredRun {
            steps: Vec::new(),
            tasks: Vec::new(),
            is_damaged: false,
            pieces: Pieces::new(self.history.blobs()),
            diff: None,
        };
        let mut tasks = BTreeMap::new();
        // The overview has the header and the start.
        for text in GrowingFile::of_lines(self.path()).skip(2) {
            if EVENT_KINDS.iter().any(|kind| format::is_kind(&text, kind)) {
                continue;
            }
            match format::parse(&text) {
                Some(line) => run.add(line, &mut tasks),
                None => run.is_damaged = true,
            }
        }
        // The command of a secret runs under a task id that never starts.
        run.tasks =
            tasks.into_values().filter(|task| task.has_started || task.end.is_some()).collect();
        run
    }
}

impl StoredRun {
    fn add(&mut self, line: Line, tasks: &mut BTreeMap<usize, StoredTask>) {
        match line {
            Line::Plan { steps, sources } => {
                self.steps = steps;
                self.pieces.source_names = sources;
            }
            Line::Piece { id, data, blob } => self.pieces.add(id, data, blob),
            Line::Diff(piece) => self.diff = Some(piece),
            Line::Task(head) => {
                let task = StoredTask { head, end: None, layers: Vec::new(), has_started: false };
                tasks.insert(task.head.id, task);
            }
            Line::Context { task, layers } => {
                tasks.entry(task).and_modify(|task| task.layers = layers);
            }
            Line::TaskStart { task, .. } => {
                tasks.entry(task).and_modify(|task| task.has_started = true);
            }
            Line::TaskEnd(end) => {
                tasks.entry(end.task).and_modify(|task| task.end = Some(end));
            }
            _ => {}
        }
    }

    pub fn step(&self, number: usize) -> Option<&StepInfo> {
        self.steps.get(number.checked_sub(1)?)
    }

    pub fn task(&self, id: usize) -> Option<&StoredTask> {
        self.tasks.get(self.tasks.binary_search_by_key(&id, |task| task.head.id).ok()?)
    }

    pub fn steps_named(&self, name: &str) -> Vec<usize> {
        steps_named(&self.steps, name)
    }

    /// The values that were in effect for `task`. They are empty if it never became a job.
    pub fn context(&self, task: &StoredTask) -> Vec<Entry> {
        self.pieces.context(&task.layers).entries().cloned().collect()
    }

    /// Reads a part of a task's `Provenance`.
    pub fn items(&self, piece: Option<PieceId>) -> Items {
        piece.and_then(|id| self.pieces.get(id)?.decode()).unwrap_or_default()
    }

    /// Reads the `environment` of a task's `Provenance`.
    pub fn pin(&self, piece: PieceId) -> Option<playbook_protocol::Pin> {
        self.pieces.get(piece)?.decode()
    }

    /// The name and the text of the playbook as it was, and then of the files that it includes.
    pub fn sources(&self) -> Vec<(String, String)> {
        let read =
            |(name, id): &(String, PieceId)| Some((name.clone(), self.pieces.get(*id)?.decode()?));
        self.pieces.source_names.iter().filter_map(read).collect()
    }

    /// Returns `None` outside a repository, and if git has not answered.
    pub fn diff(&self) -> Option<GitDiff> {
        self.pieces.get(self.diff?)?.decode()
    }
}

/// The numbers of the steps with this id, or else with this label, or else with this number.
pub fn steps_named(steps: &[StepInfo], name: &str) -> Vec<usize> {
    let tests: [&dyn Fn(&StepInfo) -> bool; 3] =
        [&|step| step.id.as_deref() == Some(name), &|step| step.label == name, &|step| {
            name.parse() == Ok(step.number)
        }];
    let matches = tests.into_iter().map(|test| {
        steps.iter().filter(|step| test(step)).map(|step| step.number).collect::<Vec<_>>()
    });
    { matches }.find(|numbers| !numbers.is_empty()).unwrap_or_default()
}
