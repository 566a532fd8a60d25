//! A run as it happens: log lines, the Context and Output blocks, and the steps' own output.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anstyle::AnsiColor;
use bytes::Bytes;
use playbook_driver::schedule::{
    EventKind, MaskedContext, RunEvent, Status, Summary, TaskInfo, TaskRecord,
};
use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostic, count, escape_controls, log, shorten};
use playbook_format::yaml::Writer;
use playbook_protocol::Stream;

use super::lines::LineBuffer;
use super::metrics::LatestMetrics;
use super::{Console, Verbosity, summary};

const CONTEXT_LINES: usize = 40;
const CONTEXT_WIDTH: usize = 200;
const RESULT_WIDTH: usize = 2000;
const MAX_LOGGED_REUSE: usize = 3;
const LIVE_ROWS: usize = 8;

/// How often the live rows are redrawn.
const TICK: Duration = Duration::from_millis(200);

const COLORS: [AnsiColor; 5] =
    [AnsiColor::Cyan, AnsiColor::Magenta, AnsiColor::Green, AnsiColor::Yellow, AnsiColor::Blue];

/// The kind of run that a display shows.
#[derive(Clone, Copy, PartialEq)]
pub enum RunKind {
    Run,
    /// A shell has no summary, and its exit code is no failure.
    Shell,
    /// Only failures are shown.
    DryRun,
}

pub struct RunDisplay<'a> {
    console: &'a Console,
    run_kind: RunKind,
    /// Whether the steps' stdout is printed, which it is not while stdout has the JSON events.
    shows_stdout: bool,
    /// The running tasks, by id.
    running: RefCell<BTreeMap<usize, RunningTask>>,
    /// The unfinished lines, by a task's id and by whether the stream is stdout.
    lines: RefCell<HashMap<(usize, bool), LineBuffer>>,
    /// The id of the task whose Output block is open.
    in_block: Cell<Option<usize>>,
    ended: Cell<usize>,
    reused: Cell<usize>,
}

struct RunningTask {
    task: Arc<TaskInfo>,
    since: Instant,
    /// Once a task has run beside another, its lines keep their prefix until it ends.
    is_prefixed: bool,
    situation: Option<String>,
    metrics: LatestMetrics,
}

impl<'a> RunDisplay<'a> {
    pub fn new(console: &'a Console, run_kind: RunKind, shows_stdout: bool) -> Self {
        Self {
            console,
            run_kind,
            shows_stdout,
            running: RefCell::default(),
            lines: RefCell::default(),
            in_block: Cell::default(),
            ended: Cell::default(),
            reused: Cell::default(),
        }
    }

    pub fn read(&self, event: &RunEvent) {
        match &event.kind {
            EventKind::RunStart(_) => {}
            EventKind::TaskStart(_) if self.run_kind == RunKind::DryRun => {}
            EventKind::TaskStart(task) => self.begin(task),
            EventKind::CodeStart { task, context } => self.print_context(task, context),
            EventKind::Output { stream: Stream::Stdout, .. } if !self.shows_stdout => {}
            EventKind::Output { task, stream, bytes } => {
                self.output(task.as_deref(), *stream, bytes);
            }
            EventKind::Metric { task, values } => {
                if let Some(running) = self.running.borrow_mut().get_mut(&task.id) {
                    running.metrics.update(values);
                }
            }
            EventKind::Log { task, level, message } => {
                log(*level, &(self.prefix(task.as_deref()).unwrap_or_default() + message));
            }
            EventKind::Situation { task, text } => {
                tracing::info!("{}{text}", self.prefix(Some(task)).unwrap_or_default());
                if let Some(running) = self.running.borrow_mut().get_mut(&task.id) {
                    running.situation = Some(text.clone());
                }
            }
            EventKind::Progress(progress) => {
                self.console.progress(progress.clone(), self.running.borrow().len() <= 1);
            }
            EventKind::Retry { task, message } => {
                self.finish_lines(task);
                tracing::warn!("Step {}{} failed: {message}", task.step, task.suffix());
            }
            EventKind::LogSettings(settings) => {
                self.console.restyle(settings.shows_time, settings.shows_color);
                if let Some(file) = &settings.copy {
                    self.console.printer.copy_to(Arc::clone(file));
                }
            }
            EventKind::TaskEnd(record) => self.end(record),
            EventKind::RunEnd(summary) => self.close(summary),
        }
    }

    /// Redraws the live rows at intervals, if the terminal can show them.
    pub async fn animate(&self) -> Infallible {
        if self.run_kind != RunKind::Run || !self.console.animates() {
            return pending().await;
        }
        let mut ticks = tokio::time::interval_at((Instant::now() + TICK).into(), TICK);
        loop {
            ticks.tick().await;
            self.console.printer.status(self.live_rows());
        }
    }

    fn close(&self, summary: &Summary) {
        for ((_, is_stdout), lines) in self.lines.take() {
            self.console.printer.whole_lines(
                if is_stdout { Stream::Stdout } else { Stream::Stderr },
                lines.finish("").into(),
            );
        }
        if self.console.verbosity > Verbosity::Quiet && self.run_kind == RunKind::Run {
            self.console
                .printer
                .lines(self.console.mask.text(&summary::render(summary, self.console)).into());
        }
    }

    fn begin(&self, task: &Arc<TaskInfo>) {
        self.close_block();
        let machine = task.machine().map(|machine| format!(" (on {machine})")).unwrap_or_default();
        tracing::info!("Step {}: {}{}{machine}", task.step, task.label, task.suffix());
        if let Some(image) = &task.image {
            tracing::info!("Entering Docker: {image}");
        }
        let mut running = self.running.borrow_mut();
        let is_prefixed = (task.is_concurrent || !running.is_empty()) && !task.is_interactive;
        // Only one task can be without a prefix, and only while it runs alone.
        if let Some(mut alone) =
            running.first_entry().filter(|alone| !alone.get().task.is_interactive)
        {
            alone.get_mut().is_prefixed = true;
        }
        running.insert(
            task.id,
            RunningTask {
                task: Arc::clone(task),
                since: Instant::now(),
                is_prefixed,
                situation: task.machine(),
                metrics: LatestMetrics::default(),
            },
        );
    }

    /// Returns the prefix of the task's lines, or `None` while its output passes through byte for
    /// byte.
    fn prefix(&self, task: Option<&TaskInfo>) -> Option<String> {
        let task = task?;
        let running = self.running.borrow();
        // What a step has left running may print on after its end.
        let is_prefixed = running
            .get(&task.id)
            .map_or_else(|| running.values().any(|other| other.is_prefixed), |own| own.is_prefixed);
        is_prefixed.then(|| {
            format!(
                "[{}] ",
                escape_controls(&self.console.mask.text(&format!("{}{}", task.tag, task.suffix())))
            )
        })
    }

    fn painted(&self, prefix: &str, task: &TaskInfo, stream: Stream) -> String {
        let is_ours = stream == Stream::Stderr || self.console.printer.merged;
        if is_ours {
            self.console.paint(COLORS[task.id % COLORS.len()].on_default(), prefix)
        } else {
            prefix.into()
        }
    }

    fn output(&self, task: Option<&TaskInfo>, stream: Stream, bytes: &Bytes) {
        match task.zip(self.prefix(task)) {
            Some((task, prefix)) => {
                let lines = self
                    .lines
                    .borrow_mut()
                    .entry((task.id, stream == Stream::Stdout))
                    .or_default()
                    .push(bytes, &self.painted(&prefix, task, stream));
                self.console.printer.whole_lines(stream, lines.into());
            }
            None => self.console.printer.output(stream, bytes.clone()),
        }
    }

    fn finish_lines(&self, task: &TaskInfo) {
        for stream in [Stream::Stdout, Stream::Stderr] {
            if let Some(lines) =
                self.lines.borrow_mut().remove(&(task.id, stream == Stream::Stdout))
            {
                let prefix =
                    self.painted(&self.prefix(Some(task)).unwrap_or_default(), task, stream);
                self.console.printer.whole_lines(stream, lines.finish(&prefix).into());
            }
        }
        if self.in_block.get() == Some(task.id) {
            self.close_block();
        }
    }

    fn print_context(&self, task: &TaskInfo, context: &MaskedContext) {
        let Some(callee) =
            task.callee.as_ref().filter(|_| self.console.verbosity > Verbosity::Quiet)
        else {
            return;
        };
        let is_alone = self.prefix(Some(task)).is_none();
        let writer = match self.console.verbosity {
            // A sweep's tasks differ by their parameters, which their log lines give.
            Verbosity::Normal if !is_alone && !task.parameters.is_empty() => return,
            Verbosity::Normal => Writer::new(false).shortened(CONTEXT_LINES, CONTEXT_WIDTH),
            _ => Writer::new(true),
        };
        let (yaml, cut) = context.write(writer);
        let more = if cut { "# ... and more: -v shows all of it\n" } else { "" };
        let open = self.console.banner("Context");
        let close = self.console.banner("EOF");
        let output = if is_alone { self.console.banner("Output") } else { String::new() };
        self.console.printer.lines(format!(
            "{open}# ctx({}) =\n---\n{yaml}{more}{close}{output}",
            escape_controls(callee)
        ));
        if is_alone {
            self.in_block.set(Some(task.id));
        }
    }

    fn close_block(&self) {
        if self.in_block.take().is_some() {
            self.console.printer.lines(self.console.banner("EOF"));
        }
    }

    fn end(&self, record: &TaskRecord) {
        let task = &*record.task;
        self.finish_lines(task);
        self.running.borrow_mut().remove(&task.id);
        self.ended.set(self.ended.get() + 1);
        match (record.status, &record.failure) {
            (Status::Failed(_) | Status::Tolerated, Some(failure))
                if self.run_kind != RunKind::Shell || record.exit_code().is_none() =>
            {
                self.console.diagnostic(&with_step_context(record, failure));
            }
            _ if self.run_kind == RunKind::DryRun => {}
            (Status::Reused, _) if self.has_logged_enough_reuse() => {}
            (Status::Skipped | Status::Reused, _) => tracing::info!(
                "Step {}: {}{} is skipped: {}",
                task.step,
                task.label,
                task.suffix(),
                record.reason
            ),
            _ => {}
        }
        if let Some(result) =
            record.result.as_ref().filter(|_| self.console.verbosity > Verbosity::Normal)
        {
            tracing::debug!(
                "Result: {}",
                shorten(&json::to_string(&result.to_value()).unwrap_or_default(), RESULT_WIDTH)
            );
        }
    }

    /// Counts one more reused task. The summary has their number, and -v lists them all.
    fn has_logged_enough_reuse(&self) -> bool {
        self.reused.set(self.reused.get() + 1);
        self.reused.get() > MAX_LOGGED_REUSE && self.console.verbosity <= Verbosity::Normal
    }

    /// Returns the rows at the foot of the terminal, which list the running tasks.
    fn live_rows(&self) -> String {
        let running = self.running.borrow();
        if running.is_empty() || running.values().any(|running| running.task.is_interactive) {
            return String::new();
        }
        let row = |RunningTask { task, since, situation, metrics, .. }: &RunningTask| {
            let situation =
                situation.as_ref().map(|text| format!("  ({text})")).unwrap_or_default();
            let text = format!(
                "{:>8}  Step {}: {}{}{metrics}{situation}",
                summary::duration(Duration::from_secs(since.elapsed().as_secs().max(1))),
                task.step,
                task.label,
                task.suffix()
            );
            escape_controls(&self.console.mask.text(&text)).into_owned()
        };
        let totals = format!("{} running, {} done", count(running.len(), "step"), self.ended.get());
        let rows: Vec<_> = running.values().take(LIVE_ROWS).map(row).chain([totals]).collect();
        self.console.paint(anstyle::Style::new().dimmed(), rows.join("\n"))
    }
}

/// Returns `failure` with the step, its image and its machine named in the message.
pub fn with_step_context(record: &TaskRecord, failure: &Diagnostic) -> Diagnostic {
    let task = &record.task;
    let name = match (task.is_named, task.suffix()) {
        (true, suffix) => format!(" ({}{suffix})", task.label),
        (false, suffix) if suffix.is_empty() => suffix,
        (false, suffix) => format!(" ({})", suffix.trim_start()),
    };
    let places = [
        task.image.as_ref().map(|image| format!(" in {image}")),
        task.machine().map(|machine| format!(" on {machine}")),
    ];
    let place: String = places.into_iter().flatten().collect();
    Diagnostic {
        message: format!("step {}{name} failed{place}: {}", task.step, failure.message),
        span: failure.span.clone().or_else(|| Some(task.span.clone())),
        fault: failure.fault.filter(|_| record.status != Status::Tolerated),
        ..failure.clone()
    }
}
