//! What the report holds about one run: its events, and each task's context, output and curves.

use std::collections::BTreeMap;

use playbook_driver::schedule::{EventKind, MaskedContext, RunEvent};
use playbook_format::mask::Mask;
use playbook_format::yaml::Writer;
use serde::Serialize;

use super::curves::Curves;
use crate::display::json;
use crate::display::text::Decoder;

const CONTEXT_LINES: usize = 300;

/// The report keeps this much of the start of a task's output, and at least as much of its end.
const KEPT_BYTES: usize = 64 << 10;

/// Once the report holds this many bytes, each later task keeps a twentieth of the usual amount.
const SOFT_LIMIT_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct RunData {
    decoder: Decoder,
    /// The JSON of each event.
    events: Vec<String>,
    tasks: BTreeMap<usize, TaskDetails>,
    curves: Curves,
    bytes: usize,
}

/// The context and output that the report shows for one task.
#[derive(Default, Serialize)]
struct TaskDetails {
    context: String,
    head: String,
    /// The number of bytes that are left out between `head` and `tail`.
    omitted: usize,
    tail: String,
}

impl TaskDetails {
    fn mask(&mut self, mask: &Mask) {
        if self.omitted == 0 {
            self.head += &std::mem::take(&mut self.tail);
        } else {
            // The cut may have split a secret. The mask finds the start of one before an ellipsis.
            self.head = mask.text(&format!("{}…", self.head)).trim_end_matches('…').into();
            let rest = self.tail.ceil_char_boundary(mask.split_off_rest(self.tail.as_bytes()));
            self.omitted += rest;
            self.tail = mask.text(&self.tail[rest..]).into();
        }
        self.head = mask.text(&self.head).into();
        self.context = mask.text(&self.context).into();
    }
}

impl RunData {
    pub fn read(&mut self, event: &RunEvent) {
        self.read_details(event, Some);
        if !matches!(event.kind, EventKind::Metric { .. })
            && let Some(line) = json::line(event)
        {
            self.events.push(line);
        }
    }

    /// Takes a task's context, output or metrics from `event`, which may be that of another run.
    /// `own_id` gives the task of this run that they are shown for, if there is one.
    pub fn read_details(&mut self, event: &RunEvent, own_id: impl Fn(usize) -> Option<usize>) {
        for output in self.decoder.decode(event) {
            if let Some(task) = output.task.and_then(&own_id) {
                self.output(task, &output.text);
            }
        }
        match &event.kind {
            EventKind::CodeStart { task, context } if let Some(id) = own_id(task.id) => {
                self.context(id, context);
            }
            EventKind::TaskStart(task) if let Some(id) = own_id(task.id) => {
                self.curves.start(id, event.time);
            }
            EventKind::Retry { task, .. } if let Some(id) = own_id(task.id) => {
                self.curves.restart(id);
            }
            EventKind::Metric { task, values } if let Some(id) = own_id(task.id) => {
                self.curves.add(id, event.time, values);
            }
            _ => {}
        }
    }

    fn scale(&self, amount: usize) -> usize {
        if self.bytes < SOFT_LIMIT_BYTES { amount } else { amount / 20 }
    }

    fn context(&mut self, task: usize, context: &MaskedContext) {
        let (yaml, cut) =
            context.write(Writer::new(false).shortened(self.scale(CONTEXT_LINES), 500));
        self.bytes += yaml.len();
        self.tasks.entry(task).or_default().context =
            yaml + if cut { "# ... and more\n" } else { "" };
    }

    fn output(&mut self, task: usize, text: &str) {
        let kept = self.scale(KEPT_BYTES);
        let task_details = self.tasks.entry(task).or_default();
        let room = if task_details.tail.is_empty() {
            kept.saturating_sub(task_details.head.len())
        } else {
            0
        };
        let (head, tail) = text.split_at(text.floor_char_boundary(room));
        task_details.head += head;
        task_details.tail += tail;
        self.bytes += text.len();
        if task_details.tail.len() > 2 * kept {
            let excess = task_details.tail.floor_char_boundary(task_details.tail.len() - kept);
            task_details.tail.drain(..excess);
            task_details.omitted += excess;
            self.bytes -= excess;
        }
    }

    /// Masks the secrets that the run has read only after the events that hold them.
    pub fn mask(&mut self, mask: &Mask) {
        if !mask.is_active() {
            return;
        }
        for line in &mut self.events {
            *line = json::masked_line(line, mask);
        }
        for details in self.tasks.values_mut() {
            details.mask(mask);
        }
        self.curves.mask(mask);
    }

    /// Returns the run as the page's script reads it. Only a stored run has `facts`.
    pub fn into_json(mut self, facts: &impl Serialize) -> serde_json::Result<String> {
        Ok(format!(
            r#"{{"events":[{}],"details":{},"curves":{},"facts":{}}}"#,
            self.events.join(","),
            serde_json::to_string(&self.tasks)?,
            serde_json::to_string(&self.curves.finish())?,
            serde_json::to_string(facts)?,
        ))
    }
}
