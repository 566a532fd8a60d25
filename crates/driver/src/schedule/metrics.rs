//! Turns the bytes of a job's `$PLAYBOOK_METRICS` into events, and reports the lines that are wrong.

use std::sync::Arc;

use playbook_format::context::json;
use playbook_format::diagnostic::{count, shorten};
use playbook_format::mask::Mask;
use playbook_protocol::{Level, Value};
use tokio::sync::mpsc::UnboundedSender;

use super::TaskInfo;
use super::emitter::Emitter;
use super::job_handle::JobUpdate;

const MAX_LINE_BYTES: usize = 1 << 20;

/// How many of a job's wrong lines get a warning of their own.
const MAX_WARNINGS: usize = 3;

/// The metrics of one job, as far as they have arrived.
pub struct MetricLines<'a> {
    events: &'a Emitter<'a>,
    mask: &'a Mask,
    /// The job's task, masked.
    task: Arc<TaskInfo>,
    /// Where each line goes besides the events, if the job is watched.
    watcher: Option<UnboundedSender<JobUpdate>>,
    /// The start of the current line. It holds at most one byte more than a line may have.
    partial: Vec<u8>,
    lines: usize,
    wrong: usize,
    /// Whether the lines end before the job's metrics did.
    pub is_cut: bool,
}

impl<'a> MetricLines<'a> {
    pub fn new(
        events: &'a Emitter<'a>,
        mask: &'a Mask,
        task: Arc<TaskInfo>,
        watcher: Option<UnboundedSender<JobUpdate>>,
    ) -> Self {
        Self { events, mask, task, watcher, partial: Vec::new(), lines: 0, wrong: 0, is_cut: false }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let text = piece.strip_suffix(b"\n");
            let room = MAX_LINE_BYTES + 1 - self.partial.len();
            self.partial.extend(text.unwrap_or(piece).iter().take(room));
            if text.is_some() {
                self.end_line();
            }
        }
    }

    /// Takes a last line that has no line break, once the job has ended.
    pub fn finish(mut self) {
        self.end_line();
        if self.is_cut {
            self.tell_watcher(JobUpdate::LostMetrics);
        }
        if self.wrong > MAX_WARNINGS {
            let more = count(self.wrong - MAX_WARNINGS, "more wrong line");
            self.warn(&format!("has {more} in $PLAYBOOK_METRICS"));
        }
    }

    fn end_line(&mut self) {
        self.lines += 1;
        match parse(&self.partial) {
            Ok(Some(values)) => {
                self.tell_watcher(JobUpdate::Metrics(self.events.metric(&self.task, values)));
            }
            Ok(None) => {}
            Err(why) => {
                self.tell_watcher(JobUpdate::LostMetrics);
                self.wrong += 1;
                if self.wrong <= MAX_WARNINGS {
                    // The line is masked first, since a secret that is cut short is not found.
                    let line = String::from_utf8_lossy(&self.partial);
                    self.warn(&format!(
                        "wrote `{}` as line {} of $PLAYBOOK_METRICS, which is left out: {why}; \
                        write one JSON object on each line, such as {{\"loss\": 0.5}}",
                        shorten(self.mask.text(&line).trim(), 80),
                        self.lines
                    ));
                }
            }
        }
        self.partial.clear();
    }

    fn tell_watcher(&self, update: JobUpdate) {
        if let Some(watcher) = &self.watcher {
            let _ = watcher.send(update);
        }
    }

    fn warn(&self, what: &str) {
        let message = format!("Step {}{} {what}", self.task.step, self.task.suffix());
        self.events.log(Some(&self.task), Level::Warn, &message);
    }
}

/// Returns the line's mapping, `None` for a blank line, or why the line is wrong.
pub fn parse(line: &[u8]) -> Result<Option<Value>, String> {
    if line.len() > MAX_LINE_BYTES {
        return Err(format!("it is longer than {} MiB", MAX_LINE_BYTES >> 20));
    }
    let text = str::from_utf8(line).map_err(|_| "it is not UTF-8")?;
    let text = text.trim_start_matches('\u{feff}');
    if text.trim().is_empty() {
        return Ok(None);
    }
    if !text.trim_start().starts_with('{') {
        return Err("it is not a JSON object".into());
    }
    let values = json::parse(text).or_else(|_| json::parse_with_nan(text));
    values.map(Some).map_err(|error| error.to_string().replace(" at line 1 ", " at "))
}
