//! Renders a list of runs, as a table or as lines of JSON.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use chrono::{DateTime, Local, SecondsFormat};
use playbook_driver::history::{Json, RunListing, StoredRun, TaskHead};
use playbook_format::diagnostic::{escape_controls, shorten};
use serde::Serialize;

use super::{start_time, task_title};
use crate::display::summary::duration;

const MAX_COMMAND: usize = 200;
const MAX_RESULT: usize = 200;

pub struct ListedRun<'a> {
    pub run: &'a RunListing,
    /// The tasks of a run from an old journal, which has nothing but their results to show.
    pub old_results: Option<StoredRun>,
}

#[derive(Serialize)]
struct RunObject<'a> {
    id: &'a str,
    status: &'a str,
    started: String,
    duration: Option<f64>,
    exit_code: Option<u8>,
    command: &'a str,
    playbook: &'a str,
    commit: Option<&'a str>,
    branch: Option<&'a str>,
    dirty: Option<bool>,
    host: Option<&'a str>,
    tasks: Option<&'a BTreeMap<String, usize>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    results: Option<Vec<ResultObject<'a>>>,
}

#[derive(Serialize)]
struct ResultObject<'a> {
    step: &'a str,
    parameters: &'a Json,
    result: &'a Json,
}

impl ListedRun<'_> {
    fn results(&self) -> impl Iterator<Item = (&TaskHead, &Json)> {
        let tasks = self.old_results.iter().flat_map(|run| &run.tasks);
        tasks.filter_map(|task| Some((&task.head, task.end.as_ref()?.result.as_ref()?)))
    }
}

pub fn json(runs: &[ListedRun]) -> String {
    let mut text = Vec::new();
    for listed in runs {
        let run = listed.run;
        let end = run.end.as_ref().filter(|_| listed.old_results.is_none());
        let results = listed.results().map(|(task, result)| ResultObject {
            step: &task.label,
            parameters: &task.parameters,
            result,
        });
        let started = DateTime::<Local>::from(run.started());
        let object = RunObject {
            id: &run.id,
            status: run.status.word(),
            started: started.to_rfc3339_opts(SecondsFormat::Millis, false),
            duration: end.map(|end| end.took.as_secs_f64()),
            exit_code: end.map(|end| end.exit_code),
            command: &run.command,
            playbook: &run.playbook,
            commit: run.commit.as_deref(),
            branch: run.branch.as_deref(),
            dirty: end.and_then(|end| end.is_dirty),
            host: Some(run.host.as_str()).filter(|host| !host.is_empty()),
            tasks: run.end.as_ref().map(|end| &end.counts),
            results: listed.old_results.is_some().then(|| results.collect()),
        };
        let _ = serde_json::to_writer(&mut text, &object);
        text.push(b'\n');
    }
    String::from_utf8(text).unwrap_or_default()
}

pub fn table(runs: &[ListedRun]) -> String {
    let commit_width = if runs.iter().any(|listed| listed.run.commit.is_some()) { 10 } else { 0 };
    let mut text = String::new();
    let mut row = |[id, status, started, took, commit, command]: [&str; 6], below: String| {
        let _ = write!(
            text,
            "{id:24}  {status:7}  {started:19}  {took:>7}  \
             {commit:commit_width$.commit_width$}{command}\n{below}"
        );
    };
    row(["ID", "STATUS", "STARTED", "TOOK", "COMMIT", "COMMAND"], String::new());
    for listed in runs {
        let run = listed.run;
        let end = run.end.as_ref().filter(|_| listed.old_results.is_none());
        let took = end.map(|end| duration(end.took)).unwrap_or_default();
        let mark = if end.is_some_and(|end| end.is_dirty == Some(true)) { "+" } else { "" };
        let commit = format!("{:.7}{mark}", run.commit.as_deref().unwrap_or_default());
        let mut command = escape_controls(&shorten(&run.command, MAX_COMMAND)).into_owned();
        if listed.old_results.is_some() {
            command += "  (from an old journal)";
        }
        let results = listed.results().fold(String::new(), |mut lines, (task, result)| {
            let line = format!("{}  {}", task_title(task), shorten(result.text(), MAX_RESULT));
            let _ = writeln!(lines, "    {}", escape_controls(&line));
            lines
        });
        row(
            [&run.id, run.status.word(), &start_time(run.started()), &took, &commit, &command],
            results,
        );
    }
    text
}
