//! The text that belongs to one task: its output, and its Context and Output blocks.

use anstyle::AnsiColor;
use bytes::Bytes;
use playbook_driver::schedule::{MaskedContext, TaskInfo};
use playbook_format::diagnostic::escape_controls;
use playbook_format::yaml::Writer;
use playbook_protocol::Stream;

use super::RunDisplay;
use crate::display::Verbosity;
use crate::display::ci::Piece;
use crate::display::lines::LineBuffer;

const CONTEXT_LINES: usize = 40;
const CONTEXT_WIDTH: usize = 200;

const COLORS: [AnsiColor; 5] =
    [AnsiColor::Cyan, AnsiColor::Magenta, AnsiColor::Green, AnsiColor::Yellow, AnsiColor::Blue];

impl RunDisplay<'_> {
    /// Returns the prefix of the task's lines, or `None` while its output passes through byte for
    /// byte.
    pub(super) fn prefix(&self, task: Option<&TaskInfo>) -> Option<String> {
        let task = task?;
        let running = self.running.borrow();
        // What a step has left running may print on after its end.
        let is_prefixed = running
            .get(&task.id)
            .map_or_else(|| running.values().any(|other| other.is_prefixed), |own| own.is_prefixed);
        is_prefixed.then(|| {
            self.console.printer.defused(format!(
                "[{}] ",
                escape_controls(&self.console.mask.text(&format!("{}{}", task.tag, task.suffix())))
            ))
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

    pub(super) fn output(&self, task: Option<&TaskInfo>, stream: Stream, bytes: &Bytes) {
        match task.zip(self.prefix(task)) {
            Some((task, prefix)) => {
                let lines = self
                    .lines
                    .borrow_mut()
                    .entry((task.id, stream == Stream::Stdout))
                    .or_insert_with(|| LineBuffer::new(self.console.printer.ci))
                    .push(bytes, &self.painted(&prefix, task, stream));
                self.write(task.id, Piece::WholeLines(stream, lines.into()));
            }
            // No task has the id 0.
            None => {
                self.write(task.map_or(0, |task| task.id), Piece::Output(stream, bytes.clone()));
            }
        }
    }

    pub(super) fn finish_lines(&self, task: &TaskInfo) {
        for stream in [Stream::Stdout, Stream::Stderr] {
            if let Some(lines) =
                self.lines.borrow_mut().remove(&(task.id, stream == Stream::Stdout))
            {
                let prefix =
                    self.painted(&self.prefix(Some(task)).unwrap_or_default(), task, stream);
                self.write(task.id, Piece::WholeLines(stream, lines.finish(&prefix).into()));
            }
        }
        if self.in_block.get() == Some(task.id) {
            self.close_block();
        }
    }

    pub(super) fn print_context(&self, task: &TaskInfo, context: &MaskedContext) {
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
        let callee = escape_controls(callee);
        let block = format!("{open}# ctx({callee}) =\n---\n{yaml}{more}{close}{output}");
        self.write(task.id, Piece::Lines(block));
        if is_alone {
            self.in_block.set(Some(task.id));
        }
    }

    pub(super) fn close_block(&self) {
        if let Some(task) = self.in_block.take() {
            self.write(task, Piece::Lines(self.console.banner("EOF")));
        }
    }

    /// Prints a piece of a task's text, under a CI service in the task's fold.
    fn write(&self, task: usize, piece: Piece) {
        let Some(folds) = &self.folds else { return piece.print(&self.console.printer) };
        let is_alone = self.running.borrow().get(&task).is_some_and(|own| !own.is_prefixed);
        folds.borrow_mut().write(task, piece, is_alone);
    }
}
