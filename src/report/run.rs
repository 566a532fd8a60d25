//! A run as it happens: log lines, the Context and Output blocks, and the steps' own output.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use bytes::Bytes;
use indicatif::HumanBytes;
use playbook_wire::{Outcome, Progress, Returned, Stream};

use super::{Console, Verbosity, summary};
use crate::context::{Context, json};
use crate::diagnostic::{Diagnostic, escape_controls, shorten};
use crate::plan::Step;
use crate::schedule::{Observer, Record, Status, Summary};
use crate::yaml::Writer;

const CONTEXT_LINES: usize = 40;
const CONTEXT_WIDTH: usize = 200;
const RESULT_WIDTH: usize = 2000;

/// How often a transfer is logged where there is no terminal to draw a bar on.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

pub struct RunDisplay<'a> {
    console: &'a Console,
    in_output_block: bool,
    last_progress: Instant,
    /// A shell has no summary, and its exit code is no failure.
    is_shell: bool,
}

impl<'a> RunDisplay<'a> {
    pub fn new(console: &'a Console) -> Self {
        Self { console, in_output_block: false, last_progress: Instant::now(), is_shell: false }
    }

    pub fn for_shell(console: &'a Console) -> Self {
        Self { is_shell: true, ..Self::new(console) }
    }

    pub fn summary(&self, summary: &Summary) {
        if self.console.verbosity > Verbosity::Quiet && !self.is_shell {
            self.console.printer.lines(summary::render(summary, self.console));
        }
    }

    fn context_block(&self, context: &Context, callee: &str) -> String {
        let writer = match self.console.verbosity {
            Verbosity::Normal => Writer::new(false).shortened(CONTEXT_LINES, CONTEXT_WIDTH),
            _ => Writer::new(true),
        };
        let (yaml, cut) = writer.mapping(context.entries());
        let more = if cut { "# ... and more: -v shows all of it\n" } else { "" };
        let (open, close) = (self.console.banner("Context"), self.console.banner("EOF"));
        format!("{open}# ctx({}) =\n---\n{yaml}{more}{close}", escape_controls(callee))
    }
}

impl Observer for RunDisplay<'_> {
    fn begin(&mut self, step: &Step) {
        tracing::info!("Step {}: {}", step.number, step.label());
        if let Some(image) = step.image() {
            tracing::info!("Entering Docker: {image}");
            self.last_progress = Instant::now();
        }
    }

    fn progress(&mut self, progress: Progress) {
        if self.console.verbosity > Verbosity::Quiet && io::stderr().is_terminal() {
            self.console.printer.progress(progress);
        } else if self.last_progress.elapsed() >= PROGRESS_INTERVAL {
            self.last_progress = Instant::now();
            tracing::info!(
                "{}: {} of {}",
                progress.label,
                HumanBytes(progress.done),
                HumanBytes(progress.total)
            );
        }
    }

    fn started(&mut self, step: &Step, context: &Context) {
        if let Some(callee) = step.callee().filter(|_| self.console.verbosity > Verbosity::Quiet) {
            self.console
                .printer
                .lines(self.context_block(context, callee) + &self.console.banner("Output"));
            self.in_output_block = true;
        }
    }

    fn output(&mut self, stream: Stream, bytes: Bytes) {
        self.console.printer.output(stream, bytes);
    }

    fn end(&mut self, record: &Record, outcome: Outcome) {
        if std::mem::take(&mut self.in_output_block) {
            self.console.printer.lines(self.console.banner("EOF"));
        }
        match outcome {
            _ if record.status == Status::Stopped
                || self.is_shell && record.exit_code.is_some() => {}
            Ok(Returned::Data(playbook_wire::Value::Null)) => {}
            Ok(Returned::Data(value)) => {
                tracing::debug!(
                    "Result: {}",
                    shorten(&json::to_string(&value).unwrap_or_default(), RESULT_WIDTH)
                );
            }
            Ok(Returned::NotData(why)) => tracing::debug!("Its result is not data: {why}"),
            Err(mut failure) => {
                let Step { number, .. } = record.step;
                let name = record
                    .step
                    .name()
                    .or(record.step.id())
                    .map(|_| format!(" ({})", record.step.label()));
                let place = record.step.image().map(|image| format!(" in {image}"));
                let (name, place) = (name.unwrap_or_default(), place.unwrap_or_default());
                failure.message = format!("step {number}{name} failed{place}: {}", failure.message);
                self.console.diagnostic(&Diagnostic::from(failure).at(record.step.span()));
            }
        }
    }

    fn merges_output(&self) -> bool {
        self.console.printer.merged
    }

    async fn room(&self) {
        self.console.printer.room().await;
    }

    async fn flush(&self) {
        self.console.printer.flush().await;
    }

    async fn closed(&self) {
        self.console.printer.stdout_failed().await;
    }
}
