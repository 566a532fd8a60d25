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

/// So much is kept of the start of a run's output, and at least as much of its end.
const KEPT_BYTES: usize = 64 << 10;

/// Past this in all, each later run keeps a twentieth of that.
const ROOMY_BYTES: usize = 32 << 20;

pub struct Page {
    file: fs_err::File,
    decoder: Decoder,
    events: String,
    runs: BTreeMap<usize, Shown>,
    bytes: usize,
}

#[derive(Default, Serialize)]
struct Shown {
    context: String,
    head: String,
    /// The bytes that are left out between the two.
    omitted: usize,
    tail: String,
}

impl Page {
    pub fn create(path: &Path) -> io::Result<Self> {
        Ok(Self {
            file: fs_err::File::create(path)?,
            decoder: Decoder::default(),
            events: String::new(),
            runs: BTreeMap::new(),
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
        if let Some(line) = json::line(event) {
            self.events.extend([if self.events.is_empty() { "" } else { "," }, &line]);
        }
    }

    fn scale(&self, amount: usize) -> usize {
        if self.bytes < ROOMY_BYTES { amount } else { amount / 20 }
    }

    fn context(&mut self, run: usize, context: &MaskedContext) {
        let (yaml, cut) =
            context.write(Writer::new(false).shortened(self.scale(CONTEXT_LINES), 500));
        self.bytes += yaml.len();
        self.runs.entry(run).or_default().context =
            yaml + if cut { "# ... and more\n" } else { "" };
    }

    fn output(&mut self, run: usize, text: &str) {
        let kept = self.scale(KEPT_BYTES);
        let shown = self.runs.entry(run).or_default();
        let room = if shown.tail.is_empty() { kept.saturating_sub(shown.head.len()) } else { 0 };
        let (head, tail) = text.split_at(text.floor_char_boundary(room));
        shown.head += head;
        shown.tail += tail;
        self.bytes += text.len();
        if shown.tail.len() > 2 * kept {
            let excess = shown.tail.floor_char_boundary(shown.tail.len() - kept);
            shown.tail.drain(..excess);
            shown.omitted += excess;
            self.bytes -= excess;
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        // In JSON, `<` can stand only in a string. Without it, no text can end the element.
        let data = format!(
            r#"{{"events":[{}],"runs":{}}}"#,
            self.events,
            serde_json::to_string(&self.runs)?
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
