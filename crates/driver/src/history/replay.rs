//! Turns a record back into the events of its run, which may still be going on.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nix::sys::signal::Signal;
use playbook_format::diagnostic::count;
use playbook_protocol::Level;

use super::frame::Frame;
use super::growing_file::GrowingFile;
use super::line::{Line, StoredLayer};
use super::output::OutputReader;
use super::pieces::Pieces;
use super::{End, Origin, Record, RunStatus, TaskEnd};
use crate::schedule::{
    EventKind, MaskedContext, RunEvent, RunInfo, Status, StepInfo, Stop, Summary, TaskInfo,
    TaskRecord,
};
use crate::store::format;

/// How many lines are read before the output files are looked at again.
const BATCH_LINES: usize = 4096;

/// The events of a recorded run, from `RunStart` to `RunEnd`. `None` from the iterator means that
/// there is nothing more for now; [`is_over`](Self::is_over) tells whether more will come.
pub struct Replay {
    record: Record,
    file: GrowingFile,
    lines: VecDeque<Bytes>,
    /// How many lines have been turned into events, with the header.
    lines_done: u64,
    output: Option<OutputReader>,
    has_contexts: bool,
    pieces: Pieces,
    tasks: HashMap<usize, Arc<TaskInfo>>,
    contexts: HashMap<usize, Vec<StoredLayer>>,
    /// When each running task started, by its id.
    running: BTreeMap<usize, u64>,
    /// How far each task's output has been passed on, in bytes.
    printed: HashMap<usize, u64>,
    origins: HashMap<usize, Origin>,
    records: Vec<Arc<TaskRecord>>,
    ready: VecDeque<RunEvent>,
    sequence: u64,
    /// The time of the latest event, in microseconds.
    time: u64,
    state: State,
}

enum State {
    Reading,
    /// The run is no longer alive, so the next reading finds all that it has written.
    Gone,
    /// All lines have been read, and only output may be left. A killed run has no `End`.
    Closing(Option<End>),
    Over,
}

impl Record {
    pub fn replay(&self) -> Replay {
        Replay {
            record: self.clone(),
            file: GrowingFile::of_lines(self.path()),
            lines: VecDeque::new(),
            lines_done: 0,
            output: Some(OutputReader::new(self.history.outputs().join(&self.overview.start.id))),
            has_contexts: true,
            pieces: Pieces::new(self.history.blobs()),
            tasks: HashMap::new(),
            contexts: HashMap::new(),
            running: BTreeMap::new(),
            printed: HashMap::new(),
            origins: HashMap::new(),
            records: Vec::new(),
            ready: VecDeque::new(),
            sequence: 0,
            time: 0,
            state: State::Reading,
        }
    }
}

impl Iterator for Replay {
    type Item = RunEvent;

    fn next(&mut self) -> Option<RunEvent> {
        while self.ready.is_empty() && self.advance() {}
        self.ready.pop_front()
    }
}

impl Replay {
    /// Leaves the `Output` events out, and so reads much less.
    #[must_use]
    pub fn without_output(self) -> Self {
        Self { output: None, ..self }
    }

    /// Leaves the `CodeStart` events out, which hold the contexts.
    #[must_use]
    pub fn without_contexts(self) -> Self {
        Self { has_contexts: false, ..self }
    }

    /// Whether `RunEnd` has been returned.
    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Over) && self.ready.is_empty()
    }

    /// The task whose success `task` has reused. This is known from the task's `TaskEnd` on.
    pub fn origin_of(&self, task: usize) -> Option<&Origin> {
        self.origins.get(&task)
    }

    /// The summary of the tasks that have ended, for a run that is going on.
    pub fn summary_so_far(&self) -> Summary {
        Summary {
            records: self.records.clone(),
            not_run: 0,
            outcome: Ok(()),
            took: self.record.overview.started().elapsed().unwrap_or_default(),
        }
    }

    /// Takes one frame or line. Returns false if there is nothing to do for now.
    fn advance(&mut self) -> bool {
        if self.take_frame() {
            return true;
        }
        match std::mem::replace(&mut self.state, State::Over) {
            State::Over => return false,
            State::Closing(end) => {
                self.close(end.as_ref());
                return true;
            }
            state => self.state = state,
        }
        if let Some(text) = self.lines.pop_front() {
            self.lines_done += 1;
            // The overview has the header and the start.
            if self.lines_done > 2 {
                match format::parse(&text) {
                    Some(line) => self.read(line),
                    None => self.warn(None, "A damaged line of the record is left out".into()),
                }
            }
            return true;
        }
        // Output is written before the lines that follow it, so it is looked for afterwards.
        self.lines.extend(self.file.by_ref().take(BATCH_LINES));
        self.output.iter_mut().for_each(OutputReader::refresh);
        if !self.lines.is_empty() || self.take_frame() {
            return true;
        }
        self.state = match self.state {
            State::Gone => State::Closing(None),
            _ if self.record.is_running() => return false,
            _ => State::Gone,
        };
        true
    }

    fn take_frame(&mut self) -> bool {
        let lines = match self.state {
            State::Closing(_) => u64::MAX,
            _ => self.lines_done,
        };
        let Some(frame) = self.output.as_mut().and_then(|output| output.take(lines)) else {
            return false;
        };
        let Frame { time, task, stream, range, bytes, .. } = frame;
        self.note_missing_output(task, range.start);
        self.printed.insert(task, range.end);
        self.emit(time, EventKind::Output { task: self.tasks.get(&task).cloned(), stream, bytes });
        true
    }

    fn note_missing_output(&mut self, task: usize, position: u64) {
        let printed = self.printed.entry(task).or_default();
        let missing = position.saturating_sub(*printed);
        *printed += missing;
        if missing > 0 && self.output.is_some() {
            let amount = count(missing.try_into().unwrap_or(usize::MAX), "byte");
            self.warn(Some(task), format!("The history lacks {amount} of output here"));
        }
    }

    fn read(&mut self, line: Line) {
        match line {
            Line::Plan { steps, sources } => {
                self.pieces.source_names = sources;
                self.start(steps);
            }
            Line::Piece { id, data, blob } => self.pieces.add(id, data, blob),
            Line::Task(head) => {
                let task = head.into_info(&|position| self.pieces.locate(position));
                self.tasks.insert(task.id, Arc::new(task));
            }
            Line::Context { task, layers } => drop(self.contexts.insert(task, layers)),
            Line::Items { time, step, count } => self.emit(time, EventKind::Items { step, count }),
            Line::TaskStart { time, task } => {
                self.running.insert(task, time);
                self.emit_for(time, task, EventKind::TaskStart);
            }
            Line::CodeStart { time, task } => {
                if let Some(layers) = self.contexts.get(&task).filter(|_| self.has_contexts) {
                    let context = MaskedContext::already_masked(self.pieces.context(layers));
                    self.emit_for(time, task, |task| EventKind::CodeStart { task, context });
                }
            }
            Line::Metric { time, task, values } => {
                let values = Arc::new(values.value());
                self.emit_for(time, task, |task| EventKind::Metric { task, values });
            }
            Line::Log { time, task, level, message } => {
                let task = task.and_then(|task| self.tasks.get(&task)).cloned();
                self.emit(time, EventKind::Log { task, level, message });
            }
            Line::Situation { time, task, text } => {
                self.emit_for(time, task, |task| EventKind::Situation { task, text });
            }
            Line::Retry { time, task, message } => {
                self.emit_for(time, task, |task| EventKind::Retry { task, message });
            }
            Line::TaskEnd(end) => self.end_task(end),
            Line::End(end) => self.state = State::Closing(Some(end)),
            Line::Start(_) | Line::Diff(_) => {}
        }
    }

    fn start(&mut self, steps: Vec<StepInfo>) {
        let overview = &self.record.overview;
        let run = RunInfo {
            playbook: overview.start.playbook.clone(),
            id: overview.start.id.clone(),
            started: overview.started(),
            steps,
        };
        if self.sequence == 0 {
            self.push(EventKind::RunStart(Arc::new(run)));
        }
    }

    fn end_task(&mut self, mut end: TaskEnd) {
        self.running.remove(&end.task);
        self.contexts.remove(&end.task);
        self.origins.extend(end.provenance.made_by.take().map(|origin| (end.task, origin)));
        self.note_missing_output(end.task, end.printed);
        let Some(task) = self.tasks.get(&end.task).cloned() else { return };
        let time = end.time;
        let record = Arc::new(end.into_record(task, &|position| self.pieces.locate(position)));
        self.records.push(Arc::clone(&record));
        self.emit(time, EventKind::TaskEnd(record));
    }

    fn close(&mut self, end: Option<&End>) {
        // A run that has ended lacks the end of a task only if that line is damaged.
        let status = if end.is_some() { Status::Stopped } else { Status::Killed };
        for (task, since) in std::mem::take(&mut self.running) {
            let took = Duration::from_micros(self.time.saturating_sub(since));
            self.end_task(TaskEnd::new(self.time, task, status, took));
        }
        let outcome = end.map_or(Err(Stop::Signal(Signal::SIGKILL)), |end| {
            match (end.status, Signal::try_from(i32::from(end.exit_code) - 128)) {
                (RunStatus::Ok, _) => Ok(()),
                (RunStatus::Stopped, Ok(signal)) => Err(Stop::Signal(signal)),
                _ => Err(Stop::Code(end.exit_code)),
            }
        });
        let took = end.map_or(Duration::from_micros(self.time), |end| end.took);
        let not_run = end.map_or(0, |end| end.not_run);
        let summary = Summary { not_run, outcome, took, ..self.summary_so_far() };
        self.emit(super::line::microseconds::of(took), EventKind::RunEnd(summary));
    }

    fn warn(&mut self, task: Option<usize>, message: String) {
        let task = task.and_then(|task| self.tasks.get(&task)).cloned();
        self.emit(self.time, EventKind::Log { task, level: Level::Warn, message });
    }

    /// Emits nothing if the line that described `task` is damaged.
    fn emit_for(&mut self, time: u64, task: usize, kind: impl FnOnce(Arc<TaskInfo>) -> EventKind) {
        if let Some(task) = self.tasks.get(&task).cloned() {
            self.emit(time, kind(task));
        }
    }

    fn emit(&mut self, time: u64, kind: EventKind) {
        // `RunStart` comes first even if the line with the plan is damaged.
        if self.sequence == 0 {
            self.start(Vec::new());
        }
        self.time = self.time.max(time);
        self.push(kind);
    }

    fn push(&mut self, kind: EventKind) {
        let time = Duration::from_micros(self.time);
        self.ready.push_back(RunEvent { sequence: self.sequence, time, kind });
        self.sequence += 1;
    }
}
