//! `--report`: one HTML file that holds its data, style and script. The data is JSON, and the
//! script puts it into the page only as text.

use std::collections::BTreeMap;
use std::io;
use std::io::Write;
use std::path::Path;

use base64::Engine as _;
use playbook_driver::schedule::{EventKind, MaskedContext, RunEvent};
use playbook_format::yaml::Writer;
use playbook_protocol::Digest;
use serde::Serialize;

use super::json;
use super::text::Decoder;

const STYLE: &str = include_str!("report.css");
const SCRIPT: &str = include_str!("report.js");

const CONTEXT_LINES: usize = 300;

/// The report keeps this much of the start of a task's output, and at least as much of its end.
const KEPT_BYTES: usize = 64 << 10;

/// Once the report holds this many bytes, each later task keeps a twentieth of the usual amount.
const SOFT_LIMIT_BYTES: usize = 32 << 20;

/// The HTML report, which is collected during the run and written at its end.
pub struct Page {
    file: fs_err::File,
    decoder: Decoder,
    events: String,
    tasks: BTreeMap<usize, TaskDetails>,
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

impl Page {
    pub fn create(path: &Path) -> io::Result<Self> {
        Ok(Self {
            file: fs_err::File::create(path)?,
            decoder: Decoder::default(),
            events: String::new(),
            tasks: BTreeMap::new(),
            bytes: 0,
        })
    }

    pub fn read(&mut self, event: &RunEvent) {
        for output in self.decoder.decode(event) {
            if let Some(task) = output.task {
                self.output(task, &output.text);
            }
        }
        if let EventKind::CodeStart { task, context } = &event.kind {
            self.context(task.id, context);
        }
        if matches!(event.kind, EventKind::Metric { .. }) {
            return;
        }
        if let Some(line) = json::line(event) {
            self.events.extend([if self.events.is_empty() { "" } else { "," }, &line]);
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

    pub fn finish(mut self) -> io::Result<()> {
        // In JSON, `<` can stand only in a string. With `<` escaped, no text can end the element.
        let data = format!(
            r#"{{"events":[{}],"runs":{}}}"#,
            self.events,
            serde_json::to_string(&self.tasks)?
        )
        .replace('<', "\\u003c");
        let hash = base64::prelude::BASE64_STANDARD.encode(Digest::of(SCRIPT.as_bytes()).0);
        let page = format!(
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{hash}'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>playbook report</title>
<style>{STYLE}</style>
<body>
<noscript>This report needs JavaScript.</noscript>
<script type="application/json" id="data">{data}</script>
<script>{SCRIPT}</script>
"#
        );
        self.file.write_all(page.as_bytes())
    }
}
