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

use super::lines::Lines;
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

/// What a display is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Run,
    /// A shell has no summary, and its exit code is no failure.
    Shell,
    /// Only failures are shown.
    DryRun,
}

pub struct RunDisplay<'a> {
    console: &'a Console,
    purpose: Purpose,
    /// Whether the steps' stdout is printed. It is not while stdout has the JSON events.
    shows_stdout: bool,
    /// By their ids.
    running: RefCell<BTreeMap<usize, Running>>,
    /// By a run's id, and whether it is its stdout.
    lines: RefCell<HashMap<(usize, bool), Lines>>,
    /// The run whose Output block is open.
    in_block: Cell<Option<usize>>,
    ended: Cell<usize>,
    reused: Cell<usize>,
}

struct Running {
    run: Arc<TaskInfo>,
    since: Instant,
    /// Once it has had company, its lines have a prefix to its end.
    is_prefixed: bool,
    situation: Option<String>,
}

impl<'a> RunDisplay<'a> {
    pub fn new(console: &'a Console, purpose: Purpose, shows_stdout: bool) -> Self {
        let (running, lines, in_block, ended, reused) = Default::default();
        Self { console, purpose, shows_stdout, running, lines, in_block, ended, reused }
    }

    pub fn read(&self, event: &RunEvent) {
        match &event.kind {
            EventKind::RunStart(_) => {}
            EventKind::TaskStart(_) if self.purpose == Purpose::DryRun => {}
            EventKind::TaskStart(task) => self.begin(task),
            EventKind::CodeStart { task, context } => self.started(task, context),
            EventKind::Output { stream: Stream::Stdout, .. } if !self.shows_stdout => {}
            EventKind::Output { task, stream, bytes } => {
                self.output(task.as_deref(), *stream, bytes);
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
        if self.purpose != Purpose::Run || !self.console.animates() {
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
        if self.console.verbosity > Verbosity::Quiet && self.purpose == Purpose::Run {
            self.console
                .printer
                .lines(self.console.mask.text(&summary::render(summary, self.console)).into());
        }
    }

    fn begin(&self, run: &Arc<TaskInfo>) {
        self.close_block();
        let machine = run.machine().map(|machine| format!(" (on {machine})")).unwrap_or_default();
        tracing::info!("Step {}: {}{}{machine}", run.step, run.label, run.suffix());
        if let Some(image) = &run.image {
            tracing::info!("Entering Docker: {image}");
        }
        let mut running = self.running.borrow_mut();
        let is_prefixed = (run.has_company || !running.is_empty()) && !run.is_interactive;
        // Only one can be without a prefix, and only while it is alone.
        if let Some(mut alone) =
            running.first_entry().filter(|alone| !alone.get().run.is_interactive)
        {
            alone.get_mut().is_prefixed = true;
        }
        running.insert(
            run.id,
            Running {
                run: Arc::clone(run),
                since: Instant::now(),
                is_prefixed,
                situation: run.machine(),
            },
        );
    }

    /// `None` while its output goes through byte for byte.
    fn prefix(&self, run: Option<&TaskInfo>) -> Option<String> {
        let (run, running) = (run?, self.running.borrow());
        // What a step has left running may print on after its end.
        let is_prefixed = running
            .get(&run.id)
            .map_or_else(|| running.values().any(|other| other.is_prefixed), |own| own.is_prefixed);
        is_prefixed.then(|| {
            format!(
                "[{}] ",
                escape_controls(&self.console.mask.text(&format!("{}{}", run.tag, run.suffix())))
            )
        })
    }

    fn painted(&self, prefix: &str, run: &TaskInfo, stream: Stream) -> String {
        let is_ours = stream == Stream::Stderr || self.console.printer.merged;
        if is_ours {
            self.console.paint(COLORS[run.id % COLORS.len()].on_default(), prefix)
        } else {
            prefix.into()
        }
    }

    fn output(&self, run: Option<&TaskInfo>, stream: Stream, bytes: &Bytes) {
        match run.zip(self.prefix(run)) {
            Some((run, prefix)) => {
                let lines = self
                    .lines
                    .borrow_mut()
                    .entry((run.id, stream == Stream::Stdout))
                    .or_default()
                    .push(bytes, &self.painted(&prefix, run, stream));
                self.console.printer.whole_lines(stream, lines.into());
            }
            None => self.console.printer.output(stream, bytes.clone()),
        }
    }

    fn finish_lines(&self, run: &TaskInfo) {
        for stream in [Stream::Stdout, Stream::Stderr] {
            if let Some(lines) = self.lines.borrow_mut().remove(&(run.id, stream == Stream::Stdout))
            {
                let prefix = self.painted(&self.prefix(Some(run)).unwrap_or_default(), run, stream);
                self.console.printer.whole_lines(stream, lines.finish(&prefix).into());
            }
        }
        if self.in_block.get() == Some(run.id) {
            self.close_block();
        }
    }

    fn started(&self, run: &TaskInfo, context: &MaskedContext) {
        let Some(callee) =
            run.callee.as_ref().filter(|_| self.console.verbosity > Verbosity::Quiet)
        else {
            return;
        };
        let is_alone = self.prefix(Some(run)).is_none();
        let writer = match self.console.verbosity {
            // A sweep's runs differ by their parameters, which their log lines give.
            Verbosity::Normal if !is_alone && !run.parameters.is_empty() => return,
            Verbosity::Normal => Writer::new(false).shortened(CONTEXT_LINES, CONTEXT_WIDTH),
            _ => Writer::new(true),
        };
        let (yaml, cut) = context.write(writer);
        let more = if cut { "# ... and more: -v shows all of it\n" } else { "" };
        let (open, close) = (self.console.banner("Context"), self.console.banner("EOF"));
        let output = if is_alone { self.console.banner("Output") } else { String::new() };
        self.console.printer.lines(format!(
            "{open}# ctx({}) =\n---\n{yaml}{more}{close}{output}",
            escape_controls(callee)
        ));
        if is_alone {
            self.in_block.set(Some(run.id));
        }
    }

    fn close_block(&self) {
        if self.in_block.take().is_some() {
            self.console.printer.lines(self.console.banner("EOF"));
        }
    }

    fn end(&self, record: &TaskRecord) {
        let run = &*record.task;
        self.finish_lines(run);
        self.running.borrow_mut().remove(&run.id);
        self.ended.set(self.ended.get() + 1);
        match (record.status, &record.failure) {
            (Status::Failed(_) | Status::Tolerated, Some(failure))
                if self.purpose != Purpose::Shell || record.exit_code().is_none() =>
            {
                self.console.diagnostic(&blame(record, failure));
            }
            _ if self.purpose == Purpose::DryRun => {}
            (Status::Reused, _) if self.has_logged_enough_reuse() => {}
            (Status::Skipped | Status::Reused, _) => tracing::info!(
                "Step {}: {}{} is skipped: {}",
                run.step,
                run.label,
                run.suffix(),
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

    /// The rows at the foot of the terminal.
    fn live_rows(&self) -> String {
        let running = self.running.borrow();
        if running.is_empty() || running.values().any(|running| running.run.is_interactive) {
            return String::new();
        }
        let row = |Running { run, since, situation, .. }: &Running| {
            let situation =
                situation.as_ref().map(|text| format!("  ({text})")).unwrap_or_default();
            let text = format!(
                "{:>8}  Step {}: {}{}{situation}",
                summary::duration(Duration::from_secs(since.elapsed().as_secs().max(1))),
                run.step,
                run.label,
                run.suffix()
            );
            escape_controls(&self.console.mask.text(&text)).into_owned()
        };
        let totals = format!("{} running, {} done", count(running.len(), "step"), self.ended.get());
        let rows: Vec<_> = running.values().take(LIVE_ROWS).map(row).chain([totals]).collect();
        self.console.paint(anstyle::Style::new().dimmed(), rows.join("\n"))
    }
}

/// The failure, told of its step.
pub fn blame(record: &TaskRecord, failure: &Diagnostic) -> Diagnostic {
    let run = &record.task;
    let name = match (run.is_named, run.suffix()) {
        (true, suffix) => format!(" ({}{suffix})", run.label),
        (false, suffix) if suffix.is_empty() => suffix,
        (false, suffix) => format!(" ({})", suffix.trim_start()),
    };
    let places = [
        run.image.as_ref().map(|image| format!(" in {image}")),
        run.machine().map(|machine| format!(" on {machine}")),
    ];
    let place: String = places.into_iter().flatten().collect();
    Diagnostic {
        message: format!("step {}{name} failed{place}: {}", run.step, failure.message),
        span: failure.span.clone().or_else(|| Some(run.span.clone())),
        fault: failure.fault.filter(|_| record.status != Status::Tolerated),
        ..failure.clone()
    }
}
