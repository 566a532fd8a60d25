//! The report: one HTML file that holds its data, style and script. The data is JSON, and the
//! script puts it into the page only as text.

mod curves;
mod run_data;
mod series;
pub mod stored;

use std::io;
use std::io::Write;
use std::path::Path;

use base64::Engine as _;
use playbook_driver::history::History;
use playbook_driver::schedule::{EventKind, RunEvent, Status};
use playbook_protocol::Digest;
use playbook_system::run_context::RunContext;

use self::run_data::RunData;

const STYLE: &str = include_str!("report.css");
const SCRIPT: &str = concat!(
    "\"use strict\";\n",
    include_str!("script/dom.js"),
    include_str!("script/model.js"),
    include_str!("script/header.js"),
    include_str!("script/timeline.js"),
    include_str!("script/graph.js"),
    include_str!("script/table.js"),
    include_str!("script/sweeps.js"),
    include_str!("script/groups.js"),
    include_str!("script/chart.js"),
    include_str!("script/curves.js"),
    include_str!("script/tasks.js"),
    include_str!("script/comparison.js"),
    include_str!("script/main.js"),
);

/// The report of `--report`, which is collected during the run and written at its end.
pub struct Page {
    file: fs_err::File,
    run: RunContext,
    data: RunData,
    has_reused: bool,
}

impl Page {
    pub fn create(path: &Path, run: &RunContext) -> io::Result<Self> {
        let file = fs_err::File::create(path)?;
        Ok(Self { file, run: run.clone(), data: RunData::default(), has_reused: false })
    }

    pub fn read(&mut self, event: &RunEvent) {
        self.data.read(event);
        self.has_reused |=
            matches!(&event.kind, EventKind::TaskEnd(end) if end.status == Status::Reused);
    }

    pub fn finish(mut self) -> io::Result<()> {
        let run = &self.run;
        if self.has_reused
            && let Ok(history) = History::here(run)
            && let Ok(record) = history.find(run.id())
        {
            let stored = record.read();
            stored::add_reused(&mut self.data, &history, &stored);
            stored::add_restored(&mut self.data, &record, &stored);
        }
        self.data.mask(run.mask());
        let data = self.data.into_json(&())?;
        self.file.write_all(render(&[data], "[]").as_bytes())
    }
}

/// Returns the page. The arguments are JSON.
fn render(runs: &[String], differences: &str) -> String {
    // In JSON, `<` can stand only in a string. With `<` escaped, no text can end the element.
    let data = format!(r#"{{"runs":[{}],"differences":{differences}}}"#, runs.join(","))
        .replace('<', "\\u003c");
    let hash = base64::prelude::BASE64_STANDARD.encode(Digest::of(SCRIPT.as_bytes()).0);
    format!(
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
    )
}
