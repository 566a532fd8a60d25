//! Keeps the end of each running task's output.

use std::collections::HashMap;

use playbook_driver::schedule::{EventKind, RunEvent};
use playbook_format::diagnostic::escape_controls;
use playbook_format::mask::Mask;
use playbook_protocol::Stream;

/// The ends of the running tasks' output, by the task's id.
pub struct Tails {
    /// How many bytes are kept of each stream.
    limit: usize,
    running: HashMap<usize, TaskTail>,
}

/// The end of the output of a task's last attempt. The streams are kept apart, since a flood on one
/// may arrive after the other's last words.
#[derive(Default)]
pub struct TaskTail {
    pub stdout: Tail,
    pub stderr: Tail,
    pub ends_with_stdout: bool,
}

#[derive(Default)]
pub struct Tail {
    bytes: Vec<u8>,
    /// How many bytes came before `bytes`.
    pub omitted: usize,
}

impl Tails {
    pub fn new(limit: usize) -> Self {
        Self { limit, running: HashMap::new() }
    }

    /// Returns a task's tail when `event` ends the task.
    pub fn read(&mut self, event: &RunEvent) -> Option<TaskTail> {
        match &event.kind {
            // What an interactive step draws on a terminal makes no sense as lines.
            EventKind::TaskStart(task) | EventKind::Retry { task, .. } if !task.is_interactive => {
                self.running.insert(task.id, TaskTail::default());
            }
            EventKind::Output { task: Some(task), stream, bytes } if !bytes.is_empty() => {
                let tail = self.running.get_mut(&task.id)?;
                tail.ends_with_stdout = *stream == Stream::Stdout;
                let tail = if tail.ends_with_stdout { &mut tail.stdout } else { &mut tail.stderr };
                tail.push(bytes, self.limit);
            }
            EventKind::TaskEnd(record) => {
                return Some(self.running.remove(&record.task.id).unwrap_or_default());
            }
            _ => {}
        }
        None
    }
}

impl Tail {
    /// Keeps between `limit` and twice as many bytes, so that the cost is linear.
    fn push(&mut self, bytes: &[u8], limit: usize) {
        let total = self.bytes.len() + bytes.len();
        let excess = if total > 2 * limit { total - limit } else { 0 };
        let old = excess.min(self.bytes.len());
        self.bytes.drain(..old);
        self.bytes.extend(&bytes[excess - old..]);
        self.omitted += excess;
    }

    /// Returns the text as a terminal leaves it: without escape codes, and with only the last state
    /// of each progress bar. Removing these may join a secret's parts, so the text is masked again.
    pub fn text(&self, mask: &Mask) -> String {
        let mut text = String::new();
        let start = if self.omitted > 0 { mask.split_off_rest(&self.bytes) } else { 0 };
        for line in String::from_utf8_lossy(&self.bytes[start..]).lines() {
            let shown = line.rsplit('\r').find(|state| !state.is_empty()).unwrap_or_default();
            text.extend(anstream::adapter::strip_str(shown));
            text.push('\n');
        }
        escape_controls(&mask.text(&text)).into()
    }
}
