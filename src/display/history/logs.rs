//! Prints recorded output. Both streams of a task go to stdout, so that one `grep` finds a line,
//! and all that playbook adds goes to stderr, except the prefixes of tasks that ran side by side.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use playbook_driver::schedule::{EventKind, RunEvent, TaskInfo};
use playbook_format::diagnostic::escape_controls;
use playbook_protocol::{Level, Stream};

use crate::display::lines::LineBuffer;
use crate::display::{Console, Verbosity};

pub struct LogDisplay<'a> {
    console: &'a Console,
    /// What follows each title.
    aside: String,
    running: HashSet<usize>,
    /// The running task that has had no other beside it so far.
    alone: Option<usize>,
    /// The id of the task under whose title the output stands.
    titled: Option<usize>,
    /// The prefix and the unfinished line, by a task's id and by whether the stream is stdout.
    lines: BTreeMap<(usize, bool), (String, LineBuffer)>,
}

impl<'a> LogDisplay<'a> {
    pub fn new(console: &'a Console) -> Self {
        Self {
            console,
            aside: String::new(),
            running: HashSet::new(),
            alone: None,
            titled: None,
            lines: BTreeMap::new(),
        }
    }

    pub fn reused_from(self, run: &str) -> Self {
        Self { aside: format!(" (reused from {run})"), ..self }
    }

    pub fn read(&mut self, event: &RunEvent) {
        match &event.kind {
            EventKind::TaskStart(task) => {
                let is_in_sweep = task.is_concurrent && !task.parameters.is_empty();
                self.alone = (self.running.is_empty() && !is_in_sweep).then_some(task.id);
                self.running.insert(task.id);
            }
            EventKind::Output { task: Some(task), stream, bytes } if self.is_prefixed(task) => {
                let new = || {
                    let prefix = format!("[{}{}] ", task.tag, task.suffix());
                    let printer = &self.console.printer;
                    (printer.defused(escape_controls(&prefix).into()), LineBuffer::new(printer.ci))
                };
                let key = (task.id, *stream == Stream::Stdout);
                let (prefix, line) = self.lines.entry(key).or_insert_with(new);
                self.console.printer.whole_lines(Stream::Stdout, line.push(bytes, prefix).into());
                self.titled = None;
            }
            EventKind::Output { task, bytes, .. } => {
                if let Some(task) = task {
                    self.title(task);
                }
                self.console.printer.output(Stream::Stdout, bytes.clone());
            }
            EventKind::Log { task, level: Level::Warn | Level::Error, message } => {
                self.warn(task.as_ref(), message);
            }
            EventKind::Retry { task, message } => self.warn(Some(task), message),
            EventKind::TaskEnd(record) => {
                self.running.remove(&record.task.id);
                self.finish_lines(record.task.id);
            }
            _ => {}
        }
    }

    /// Prints the lines that have no end.
    pub fn finish(mut self) {
        while let Some(((task, _), _)) = self.lines.first_key_value() {
            self.finish_lines(*task);
        }
    }

    fn is_prefixed(&self, task: &TaskInfo) -> bool {
        self.alone != Some(task.id)
    }

    fn title(&mut self, task: &TaskInfo) {
        if self.titled.replace(task.id) != Some(task.id)
            && self.console.verbosity > Verbosity::Quiet
        {
            let title =
                format!("Step {}: {}{}{}", task.step, task.label, task.suffix(), self.aside);
            self.console.printer.lines(self.console.banner(&escape_controls(&title)));
        }
    }

    fn warn(&mut self, task: Option<&Arc<TaskInfo>>, message: &str) {
        let name = task.map(|task| {
            self.finish_lines(task.id);
            format!("[{}{}] ", task.tag, task.suffix())
        });
        let line = escape_controls(&(name.unwrap_or_default() + message)).into_owned();
        let yellow = anstyle::AnsiColor::Yellow.on_default();
        self.console.printer.lines(self.console.paint(yellow, line) + "\n");
    }

    fn finish_lines(&mut self, task: usize) {
        for is_stdout in [true, false] {
            if let Some((prefix, line)) = self.lines.remove(&(task, is_stdout)) {
                self.console.printer.whole_lines(Stream::Stdout, line.finish(&prefix).into());
            }
        }
    }
}
