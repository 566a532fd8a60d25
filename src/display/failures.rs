//! The part of the summary that repeats why each task has failed.

use std::fmt::Write as _;
use std::sync::Arc;

use anstyle::AnsiColor;
use playbook_driver::schedule::{EventKind, RunEvent, Status, TaskRecord};
use playbook_format::diagnostic::{count, escape_controls, shorten};
use playbook_format::mask::Mask;

use super::Console;
use super::tail::{Tail, Tails, TaskTail};

const LINES: usize = 10;
const LINE_WIDTH: usize = 300;

/// With more failures than this, each gets half as many lines.
const FEW: usize = 3;
const MAX_SHOWN: usize = 20;

/// The first tasks that have failed, with the ends of their output.
pub struct Failures {
    tails: Tails,
    failed: Vec<(Arc<TaskRecord>, TaskTail)>,
    /// The failures that `on_failure: continue` lets pass, which must not crowd the others out.
    tolerated: Vec<(Arc<TaskRecord>, TaskTail)>,
    total: usize,
}

impl Default for Failures {
    fn default() -> Self {
        let tails = Tails::new(2 * LINES * LINE_WIDTH);
        Self { tails, failed: Vec::new(), tolerated: Vec::new(), total: 0 }
    }
}

impl Failures {
    /// Returns the task's last lines if `event` reports a failure.
    pub fn read(&mut self, event: &RunEvent, mask: &Mask) -> Vec<String> {
        let (Some(tail), EventKind::TaskEnd(record)) = (self.tails.read(event), &event.kind) else {
            return Vec::new();
        };
        let kept = match record.status {
            Status::Failed(_) => &mut self.failed,
            Status::Tolerated => &mut self.tolerated,
            _ => return Vec::new(),
        };
        self.total += 1;
        let lines = last_lines(&tail, LINES, mask);
        if kept.len() < MAX_SHOWN {
            kept.push((Arc::clone(record), tail));
        }
        lines
    }

    pub fn render(&self, console: &Console) -> String {
        let limit = if self.total > FEW { LINES / 2 } else { LINES };
        let room = MAX_SHOWN - self.failed.len();
        let mut text = String::new();
        // The failures that have failed the run come last, where a reader of the log starts.
        for (record, tail) in self.tolerated.iter().take(room).chain(&self.failed) {
            let Some(failure) = &record.failure else { continue };
            let failure = failure.masked(&console.mask);
            let task = &record.task;
            let title = format!("Step {}: {}{} failed:", task.step, task.label, task.suffix());
            let _ = writeln!(
                text,
                "\n{} {}",
                console.paint(AnsiColor::Red.on_default(), escape_controls(&title)),
                escape_controls(&shorten(&failure.message, LINE_WIDTH))
            );
            for line in last_lines(tail, limit, &console.mask) {
                let _ = writeln!(text, "  | {line}");
            }
            for help in &failure.help {
                // A hint may end with the log of a service.
                let lines: Vec<_> = help.lines().map(|line| shorten(line, LINE_WIDTH)).collect();
                let Some((first, rest)) = lines.split_first() else { continue };
                let _ = writeln!(text, "  {}", escape_controls(first));
                for line in &rest[rest.len().saturating_sub(limit)..] {
                    let _ = writeln!(text, "  | {}", escape_controls(line));
                }
            }
        }
        if self.total > MAX_SHOWN {
            let more = count(self.total - MAX_SHOWN, "more failed task");
            let _ = writeln!(text, "\n... and {more}: `playbook logs` has their output");
        }
        if text.is_empty() { text } else { text + "\n" }
    }
}

/// Returns up to `limit` lines. If both streams have enough, each gets half.
fn last_lines(tail: &TaskTail, limit: usize, mask: &Mask) -> Vec<String> {
    let lines = |tail: &Tail| -> Vec<String> {
        let text = tail.text(mask);
        let lines = text.lines().filter(|line| !line.trim().is_empty());
        lines.map(|line| shorten(line.trim_end(), LINE_WIDTH).into()).collect()
    };
    let (mut earlier, mut later) = (lines(&tail.stdout), lines(&tail.stderr));
    if tail.ends_with_stdout {
        std::mem::swap(&mut earlier, &mut later);
    }
    later.drain(..later.len().saturating_sub(limit - earlier.len().min(limit / 2)));
    earlier.drain(..earlier.len().saturating_sub(limit - later.len()));
    [earlier, later].concat()
}
