//! A run as it happens: log lines, errors, the steps' output, the live rows and the summary.

mod output;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use playbook_driver::schedule::{EventKind, RunEvent, Status, Summary, TaskInfo, TaskRecord};
use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostic, escape_controls, log, shorten};
use playbook_protocol::{Level, Stream};
use playbook_system::terminal;

use super::ci::{Ci, Folds, github};
use super::failures::Failures;
use super::lines::LineBuffer;
use super::live::RunningTask;
use super::metrics::LatestMetrics;
use super::stages::Stages;
use super::{Console, Verbosity, live, summary};

const RESULT_WIDTH: usize = 2000;
const MAX_LOGGED_REUSE: usize = 3;

/// In a group with more items than this, the live rows take the place of each task's log line.
const MAX_LOGGED_ITEMS: usize = 20;

/// How often the live rows are redrawn.
const TICK: Duration = Duration::from_millis(200);

/// The kind of run that a display shows.
#[derive(Clone, Copy, PartialEq)]
pub enum RunKind {
    Run,
    /// A run in the background, whose text reaches only the copy that `sys_log` asks for.
    Detached,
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
    /// Whether live rows are drawn.
    animates: bool,
    stages: RefCell<Stages>,
    failures: RefCell<Failures>,
    /// The folds of the job's log, under a CI service.
    folds: Option<RefCell<Folds>>,
    ended: Cell<usize>,
    reused: Cell<usize>,
    /// The images that the log has named, each with the number of its step.
    entered: RefCell<HashSet<(usize, String)>>,
}

impl<'a> RunDisplay<'a> {
    pub fn new(console: &'a Console, run_kind: RunKind, shows_stdout: bool) -> Self {
        let may_fold = run_kind == RunKind::Run && console.verbosity > Verbosity::Quiet;
        let ci = console.printer.ci.filter(|_| may_fold);
        Self {
            console,
            run_kind,
            shows_stdout,
            running: RefCell::default(),
            lines: RefCell::default(),
            in_block: Cell::default(),
            animates: run_kind == RunKind::Run && console.animates(),
            stages: RefCell::default(),
            failures: RefCell::default(),
            folds: ci.map(|ci| Folds::new(ci, &console.printer).into()),
            ended: Cell::default(),
            reused: Cell::default(),
            entered: RefCell::default(),
        }
    }

    pub fn read(&self, event: &RunEvent) {
        let last_lines = self.failures.borrow_mut().read(event, &self.console.mask);
        self.stages.borrow_mut().read(event);
        match &event.kind {
            EventKind::RunStart(_) | EventKind::Items { .. } => {}
            EventKind::TaskStart(_) if self.run_kind == RunKind::DryRun => {}
            EventKind::TaskStart(task) => self.begin(task, self.time_of(event)),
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
                match level {
                    Level::Debug => {}
                    Level::Info => {
                        self.fold(|folds| folds.close_unless(task.as_ref().map(|task| task.id)));
                    }
                    Level::Warn | Level::Error => self.fold(Folds::close),
                }
                log(*level, &(self.prefix(task.as_deref()).unwrap_or_default() + message));
            }
            EventKind::Situation { task, text } => {
                self.fold(|folds| folds.close_unless(Some(task.id)));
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
                self.fold(|folds| folds.flush(task.id));
                tracing::warn!("Step {}{} failed: {message}", task.step, task.suffix());
            }
            EventKind::LogSettings(settings) => {
                self.console.restyle(settings.shows_time, settings.shows_color);
                if let Some(file) = &settings.copy {
                    self.console.printer.copy_to(Arc::clone(file));
                }
            }
            EventKind::TaskEnd(record) => self.end(record, &last_lines),
            EventKind::RunEnd(summary) => self.close(summary),
        }
    }

    /// Redraws the live rows at intervals, if the terminal can show them, and prints the output that
    /// has waited too long for its fold.
    pub async fn animate(&self) -> Infallible {
        if !self.animates && self.folds.is_none() {
            return pending().await;
        }
        let mut ticks = tokio::time::interval_at((Instant::now() + TICK).into(), TICK);
        loop {
            ticks.tick().await;
            self.fold(Folds::release_overdue);
            if self.animates {
                self.console.printer.status(self.live_rows());
            }
        }
    }

    fn time_of(&self, event: &RunEvent) -> SystemTime {
        self.stages
            .borrow()
            .run
            .as_ref()
            .map_or_else(SystemTime::now, |run| run.started + event.time)
    }

    /// Whether the task's start needs no log line, since a live row counts it.
    fn is_only_counted(&self, task: &TaskInfo) -> bool {
        let stages = self.stages.borrow();
        let is_large = |step| stages.expected(step) > MAX_LOGGED_ITEMS;
        let in_group = stages.step(task.step).filter(|step| step.group.is_some());
        self.animates
            && self.console.verbosity == Verbosity::Normal
            && in_group.is_some_and(|step| is_large(step) || stages.groups_of(step).any(is_large))
    }

    fn fold(&self, change: impl FnOnce(&mut Folds)) {
        if let Some(folds) = &self.folds {
            change(&mut folds.borrow_mut());
        }
    }

    fn close(&self, summary: &Summary) {
        self.console.printer.status(String::new());
        for ((_, is_stdout), lines) in self.lines.take() {
            self.console.printer.whole_lines(
                if is_stdout { Stream::Stdout } else { Stream::Stderr },
                lines.finish("").into(),
            );
        }
        let stages = self.stages.borrow();
        let Some(run) = stages
            .run
            .as_ref()
            .filter(|_| matches!(self.run_kind, RunKind::Run | RunKind::Detached))
        else {
            return;
        };
        let Console { mask, printer, .. } = self.console;
        let text = summary::render(summary, &stages, &self.failures.borrow(), self.console);
        let text = mask.text(&text);
        if printer.ci == Some(Ci::GitHub) && self.run_kind == RunKind::Run {
            let heading = format!("{}: {}", run.playbook, summary::outcome_word(summary));
            let plain = anstream::adapter::strip_str(&text).to_string();
            if let Err(error) = github::append_summary(&mask.text(&heading), &plain) {
                tracing::warn!("The job's summary is not written: {error}");
            }
        }
        if self.console.verbosity > Verbosity::Quiet {
            printer.lines(self.console.banner("Summary") + &text);
        }
    }

    fn begin(&self, task: &Arc<TaskInfo>, since: SystemTime) {
        if task.is_interactive {
            self.console.printer.status(String::new());
        }
        self.close_block();
        self.fold(|folds| {
            folds.close();
            if !task.is_interactive {
                let title = format!("Step {}: {}{}", task.step, task.label, task.suffix());
                folds.begin(
                    task.id,
                    &escape_controls(&self.console.mask.text(&title)).replace('\n', " "),
                );
            }
        });
        let is_logged = task.is_interactive || !self.is_only_counted(task);
        if is_logged {
            let machine =
                task.machine().map(|machine| format!(" (on {machine})")).unwrap_or_default();
            tracing::info!("Step {}: {}{}{machine}", task.step, task.label, task.suffix());
            if let Some(image) = &task.image
                && self.entered.borrow_mut().insert((task.step, image.clone()))
            {
                let engine = if task.is_under_apptainer { "Apptainer" } else { "Docker" };
                tracing::info!("Entering {engine}: {image}");
            }
        }
        let mut running = self.running.borrow_mut();
        let needs_name = !is_logged && self.console.printer.merged;
        let is_prefixed =
            (task.is_concurrent || !running.is_empty() || needs_name) && !task.is_interactive;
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
                since,
                is_prefixed,
                situation: task.machine(),
                metrics: LatestMetrics::default(),
            },
        );
    }

    fn end(&self, record: &TaskRecord, last_lines: &[String]) {
        let task = &*record.task;
        self.finish_lines(task);
        self.fold(|folds| folds.end(task.id));
        self.running.borrow_mut().remove(&task.id);
        self.ended.set(self.ended.get() + 1);
        match (record.status, &record.failure) {
            (Status::Failed(_) | Status::Tolerated, Some(failure))
                if self.run_kind != RunKind::Shell || record.exit_code().is_none() =>
            {
                self.console.diagnostic_after(&with_step_context(record, failure), last_lines);
            }
            _ if self.run_kind == RunKind::DryRun || self.is_only_counted(task) => {}
            (Status::Reused, _) if self.has_logged_enough_reuse() => {}
            (Status::Skipped | Status::Reused | Status::Pruned, _) => tracing::info!(
                "Step {}: {}{} is {}: {}",
                task.step,
                task.label,
                task.suffix(),
                if record.status == Status::Pruned { "pruned" } else { "skipped" },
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

    /// Returns the rows for the foot of the terminal.
    fn live_rows(&self) -> String {
        // A terminal that does not know its size reports no rows.
        let height = terminal::size().rows.checked_sub(1).map_or(usize::MAX, usize::from);
        let rows =
            live::rows(&self.running.borrow(), &self.stages.borrow(), self.ended.get(), height);
        let shown = |row: &String| escape_controls(&self.console.mask.text(row)).replace('\n', " ");
        let rows: Vec<_> = rows.iter().map(shown).collect();
        if rows.is_empty() {
            return String::new();
        }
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
