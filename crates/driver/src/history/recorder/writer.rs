//! Turns the events of a run into the lines and frames of its record.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use playbook_format::diagnostic::Source;
use playbook_protocol::{Pin, ProbeSubject, Stream, Value};
use playbook_system::run_context::RunContext;

use super::contexts::Contexts;
use super::output_writer::OutputWriter;
use super::piece_writer::PieceWriter;
use super::private_files::is_private;
use super::record_file::RecordFile;
use super::task_names::TaskNames;
use crate::history::frame::Frame;
use crate::history::line::{Line, microseconds};
use crate::history::{End, GitDiff, History, Json, Limits, PieceId, Provenance, Start, TaskEnd};
use crate::schedule::{EventKind, RunEvent, StepInfo, TaskInfo, TaskNote};
use crate::store::{Items, Part, Salt, is_digest};

/// Masking a record again takes at most one part in this many of the run's time.
const MASKING_SHARE: u32 = 20;

/// Masking that was this quick is repeated without a pause.
const QUICK_MASKING: Duration = Duration::from_millis(5);

/// Metrics that come faster than this share a write.
const METRIC_INTERVAL: Duration = Duration::from_millis(1);

/// Past this many parts, most are those of a single task, and all are forgotten.
const MAX_SALTED_PARTS: usize = 256;

/// What the digests in a part of a key stand for.
#[derive(Clone, Copy)]
enum Digests {
    /// Files or tasks. `why` compares the digest of a file with the file as it is now.
    OfFiles,
    /// Mostly values, which may be passwords, so the record gets salted digests.
    OfValues,
}

pub struct Writer {
    run: RunContext,
    pub file: RecordFile,
    pieces: PieceWriter,
    contexts: Contexts,
    names: TaskNames,
    salt: Salt,
    output: OutputWriter,
    /// The tasks that have their `Line::Task`.
    described: HashSet<usize>,
    /// What is known so far of the tasks that have not ended.
    provenance: HashMap<usize, Provenance>,
    /// The pieces of the large parts of keys, by the parts' digests.
    large_parts: HashMap<String, PieceId>,
    /// The pieces of recent small parts with salted digests, which most tasks of a run share.
    salted_parts: HashMap<Items, PieceId>,
    diff: Option<PieceId>,
    /// What `secrets_known` was when the whole record was last masked.
    masked_for: (usize, usize),
    next_masking: Instant,
    /// As a time since the run's start.
    next_metric_write: Duration,
    /// After a failure, as on a full disk, the room that is left is for the lines.
    has_output_failed: bool,
}

impl Writer {
    pub fn create(
        history: &History,
        start: Start,
        limits: Limits,
        run: &RunContext,
    ) -> io::Result<Self> {
        let salt = Salt::of(run);
        Ok(Self {
            run: run.clone(),
            output: OutputWriter::new(history.outputs().join(&start.id), limits),
            file: RecordFile::create(history, start, run.mask())?,
            pieces: PieceWriter::new(history.blobs()),
            contexts: Contexts::new(salt.clone()),
            names: TaskNames::new(salt.clone()),
            salt,
            described: HashSet::new(),
            provenance: HashMap::new(),
            large_parts: HashMap::new(),
            salted_parts: HashMap::new(),
            diff: None,
            masked_for: secrets_known(run),
            next_masking: Instant::now(),
            next_metric_write: Duration::ZERO,
            has_output_failed: false,
        })
    }

    /// By how many bytes this run has grown the history.
    pub fn added(&self) -> u64 {
        self.file.length + self.pieces.added + self.output.added
    }

    pub fn plan(&mut self, steps: Vec<StepInfo>, files: &[Arc<Source>]) -> io::Result<()> {
        let mut sources = Vec::new();
        let stored = files.iter().try_for_each(|source| {
            let text = Json::encode(&self.run.mask().text(&source.text));
            sources.push((source.name.clone(), self.pieces.add(text, &mut self.file)?));
            Ok(())
        });
        self.file.push(Line::Plan { steps, sources });
        self.file.flush().and(stored)
    }

    pub fn diff(&mut self, mut diff: GitDiff) -> io::Result<()> {
        let private_files = self.run.private_files();
        diff.leave_out_private_files(|path| is_private(path, &private_files));
        diff.mask(self.run.mask());
        let piece = self.pieces.add(Json::encode(&diff), &mut self.file)?;
        self.diff = Some(piece);
        self.file.push(Line::Diff(piece));
        self.file.flush()
    }

    pub fn event(&mut self, event: &RunEvent) -> io::Result<()> {
        let time = microseconds::of(event.time);
        let mut flushed = Ok(());
        let line = match &event.kind {
            EventKind::Output { bytes, .. } if bytes.is_empty() => return Ok(()),
            EventKind::Output { task, stream, bytes } => {
                let task = task.as_ref().map_or(0, |task| self.describe(task));
                return self.write_output(time, task, *stream, bytes);
            }
            &EventKind::Items { step, count } => Line::Items { time, step, count },
            EventKind::TaskStart(task) => Line::TaskStart { time, task: self.describe(task) },
            // The line can wait for the next one, which saves each task a write.
            EventKind::CodeStart { task, .. } => {
                self.file.push(Line::CodeStart { time, task: task.id });
                return Ok(());
            }
            EventKind::Metric { task, values } => {
                let line =
                    Line::Metric { time, task: self.describe(task), values: Json::of(values) };
                if event.time < self.next_metric_write {
                    self.file.push(line);
                    return Ok(());
                }
                self.next_metric_write = event.time + METRIC_INTERVAL;
                line
            }
            EventKind::Log { task, level, message } => {
                let task = task.as_ref().map(|task| self.describe(task));
                Line::Log { time, task, level: *level, message: self.names.in_message(message) }
            }
            EventKind::Situation { task, text } => {
                let task = self.describe(task);
                Line::Situation { time, task, text: self.names.in_message(text) }
            }
            EventKind::Retry { task, message } => {
                flushed = self.with_output(|output| output.flush(Some(task.id)));
                Line::Retry { time, task: task.id, message: self.names.in_message(message) }
            }
            EventKind::TaskEnd(record) => {
                let task = self.describe(&record.task);
                flushed = self.with_output(|output| output.flush(Some(task)));
                let mut end = TaskEnd::of(time, record);
                if let Some(failure) = &mut end.failure {
                    for text in failure.help.iter_mut().chain([&mut failure.message]) {
                        *text = self.names.in_message(text);
                    }
                }
                Line::TaskEnd(TaskEnd {
                    printed: self.output.printed(task),
                    provenance: self.provenance.remove(&task).unwrap_or_default(),
                    ..end
                })
            }
            // The recorder writes the start and the end. The others only steer a live terminal.
            EventKind::RunStart(_)
            | EventKind::RunEnd(_)
            | EventKind::Progress(_)
            | EventKind::LogSettings(_) => return Ok(()),
        };
        self.file.push(line);
        self.file.flush().and(flushed)
    }

    pub fn note(&mut self, task: &TaskInfo, note: TaskNote) -> io::Result<()> {
        let task = self.describe(task);
        let mut known = self.provenance.remove(&task).unwrap_or_default();
        match note {
            TaskNote::Inputs { context, declared, folder } => {
                known.folder = self.run.mask().text(&folder.to_string_lossy()).into();
                let mut store = |json| self.pieces.add(json, &mut self.file);
                let layers = self.contexts.layers(context, self.run.mask(), &mut store)?;
                self.file.push(Line::Context { task, layers });
                let mut part = |part, digests| self.part(part, digests, &|_| None);
                known.values = part(&declared.values, Digests::OfValues)?;
                known.settings = part(&declared.settings, Digests::OfValues)?;
                known.code = part(&declared.code, Digests::OfValues)?;
                known.sources = part(&declared.sources, Digests::OfFiles)?;
                known.upstream = part(&declared.upstream, Digests::OfFiles)?;
            }
            TaskNote::Restored { time, transcript } => {
                let time = microseconds::of(time);
                self.file.push(Line::TaskStart { time, task });
                for (stream, bytes) in transcript.output.iter().filter(|(_, it)| !it.is_empty()) {
                    self.write_output(time, task, *stream, bytes)?;
                }
                for values in &transcript.metrics {
                    self.file.push(Line::Metric { time, task, values: Json::of(values) });
                }
            }
            TaskNote::Environment(pin) if *pin == Pin::default() => {}
            TaskNote::Environment(pin) => {
                let mut json = Json::encode(pin);
                json.mask(self.run.mask());
                known.environment = Some(self.pieces.add(json, &mut self.file)?);
            }
            TaskNote::Images(ids) => known.images = ids.into(),
            TaskNote::Objective { name, value } => {
                let entry = (Value::Text(name.into()), Value::Float(value));
                known.objective = Some(Json::of(&Value::Map(vec![entry])));
            }
            TaskNote::Success { success, is_reused, read } => {
                let mut part = |part: &Part, digests| self.part(part, digests, read);
                let observed = &success.key.observed;
                known.local = part(&observed.local, Digests::OfValues)?;
                known.remote = part(&observed.remote, Digests::OfValues)?;
                known.images.clone_from(&observed.images);
                if let Some(outputs) = &success.outputs {
                    known.generated = part(&outputs.generated, Digests::OfFiles)?;
                    known.artifacts = part(&outputs.artifacts, Digests::OfFiles)?;
                }
                if known.generated.is_none() {
                    known.generated = part(&success.written.clone().into(), Digests::OfFiles)?;
                }
                known.untouched = part(&success.untouched, Digests::OfFiles)?;
                known.made_by = success.made_by.clone().filter(|_| is_reused);
            }
        }
        self.provenance.insert(task, known);
        Ok(())
    }

    fn write_output(
        &mut self,
        time: u64,
        task: usize,
        stream: Stream,
        bytes: &Bytes,
    ) -> io::Result<()> {
        let range = self.output.count(task, bytes.len());
        self.file.flush()?;
        let lines = self.file.lines;
        let frame = Frame { lines, time, task, stream, range, bytes: bytes.clone() };
        self.with_output(|output| output.write(frame))
    }

    /// Writes all that waits in memory.
    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()?;
        self.with_output(|output| output.flush(None))
    }

    pub fn finish(&mut self, end: End) -> io::Result<()> {
        let flushed = self.flush();
        self.file.finish(end).and(flushed)
    }

    /// Masks what has been written, if the run has learnt of a secret since. A run may compute a
    /// secret for each task, so unless the run `is_over`, this pauses between rounds that are slow.
    pub fn mask_new_secrets(&mut self, is_over: bool) -> io::Result<()> {
        let known = secrets_known(&self.run);
        let is_due =
            known.0 != self.masked_for.0 || self.diff.is_some() && known != self.masked_for;
        if !is_due || !is_over && Instant::now() < self.next_masking {
            return Ok(());
        }
        let began = Instant::now();
        let mask = self.run.mask();
        let private_files = self.run.private_files();
        let mask_piece = |id, json: &mut Json| {
            if Some(id) != self.diff {
                return json.mask(mask);
            }
            let mut diff: GitDiff = json.decode().unwrap_or_default();
            diff.leave_out_private_files(|path| is_private(path, &private_files));
            diff.mask(mask);
            *json = Json::encode(&diff);
        };
        self.file.mask_again(|line| self.pieces.change(line, mask_piece))?;
        if known.0 != self.masked_for.0 {
            self.output.mask_again(mask)?;
        }
        self.masked_for = known;
        self.next_masking =
            Instant::now() + began.elapsed().saturating_sub(QUICK_MASKING) * MASKING_SHARE;
        Ok(())
    }

    /// Writes the line that describes `task`, unless it has one, and returns the task's id.
    fn describe(&mut self, task: &TaskInfo) -> usize {
        if self.described.insert(task.id) {
            self.file.push(Line::Task(self.names.head(task, self.run.mask())));
        }
        task.id
    }

    fn part(
        &mut self,
        part: &Part,
        digests: Digests,
        read: &dyn Fn(&Part) -> Option<Arc<Items>>,
    ) -> io::Result<Option<PieceId>> {
        let digest = match part {
            _ if part.is_empty() => return Ok(None),
            Part::Inline(_) => None,
            Part::External(external) => Some(&external.digest),
        };
        if let Some(piece) = digest.and_then(|digest| self.large_parts.get(digest)) {
            return Ok(Some(*piece));
        }
        let small =
            part.items().filter(|_| digest.is_none() && matches!(digests, Digests::OfValues));
        if let Some(piece) = small.and_then(|items| self.salted_parts.get(items)) {
            return Ok(Some(*piece));
        }
        let encode = |items: &Items| match digests {
            Digests::OfFiles => Json::encode(items),
            Digests::OfValues => Json::encode(&salted(items, &self.salt)),
        };
        let json = part.items().map(encode).or_else(|| Some(encode(&*read(part)?)));
        let Some(mut json) = json else { return Ok(None) };
        if self.run.mask().is_active() {
            json.mask(self.run.mask());
        }
        let piece = self.pieces.add(json, &mut self.file)?;
        self.large_parts.extend(digest.map(|digest| (digest.clone(), piece)));
        if self.salted_parts.len() >= MAX_SALTED_PARTS {
            self.salted_parts.clear();
        }
        self.salted_parts.extend(small.map(|items| (items.clone(), piece)));
        Ok(Some(piece))
    }

    fn with_output(
        &mut self,
        write: impl FnOnce(&mut OutputWriter) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.has_output_failed {
            return Ok(());
        }
        write(&mut self.output).inspect_err(|_| self.has_output_failed = true)
    }
}

fn salted(items: &Items, salt: &Salt) -> Items {
    let mut items = items.clone();
    for (name, value) in &mut items {
        if is_digest(value) && !matches!(ProbeSubject::parse(name), Some(ProbeSubject::File(_))) {
            *value = salt.digest(value.as_bytes());
        }
    }
    items
}

/// How many secrets and how many private files the run knows of. Neither number ever falls.
fn secrets_known(run: &RunContext) -> (usize, usize) {
    (run.mask().pattern_count(), run.private_files().len())
}
