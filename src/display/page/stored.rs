//! Reports of recorded runs, and what a report takes from the runs whose tasks it has reused.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::path::Path;

use playbook_driver::history::{History, Record, StoredRun};
use playbook_driver::schedule::{EventKind, RunEvent, StepInfo};
use serde::Serialize;

use super::run_data::RunData;

/// What only the record knows about a run.
#[derive(Serialize)]
struct Facts<'a> {
    status: &'a str,
    command: String,
    commit: Option<&'a str>,
    is_dirty: bool,
    step_names: Vec<String>,
}

/// A value that the compared runs do not agree on.
#[derive(Serialize)]
pub struct Difference {
    pub name: String,
    /// The value in each run, or `None` for a run that has not reached the steps.
    pub values: Vec<Option<String>>,
    pub steps: Vec<String>,
}

/// Writes the report of one run, or the comparison of several.
pub fn write_report(
    path: &Path,
    history: &History,
    runs: &[(&Record, StoredRun)],
    differences: &[Difference],
) -> io::Result<()> {
    let read = |(record, run): &(&Record, StoredRun)| {
        let mut data = RunData::default();
        let mut replay = record.replay();
        replay.by_ref().for_each(|event| data.read(&event));
        if !replay.is_over() {
            let summary = replay.summary_so_far();
            let time = summary.took;
            data.read(&RunEvent { sequence: 0, time, kind: EventKind::RunEnd(summary) });
        }
        add_reused(&mut data, history, run);
        data.into_json(&Facts {
            status: record.overview.status.word(),
            command: record.overview.command(),
            commit: record.overview.commit(),
            is_dirty: record.overview.end.as_ref().is_some_and(|end| end.is_dirty == Some(true)),
            step_names: step_names(&run.steps),
        })
    };
    let runs: Vec<_> = runs.iter().map(read).collect::<Result<_, _>>()?;
    if let Some(folder) = path.parent() {
        // If this fails, so does writing the file, with the better message.
        let _ = std::fs::create_dir_all(folder);
    }
    fs_err::write(path, super::render(&runs, &serde_json::to_string(differences)?))
}

/// The names by which a comparison matches steps: the id, or else the label. A name that is taken
/// gets a number.
pub fn step_names(steps: &[StepInfo]) -> Vec<String> {
    let mut counts = HashMap::<_, usize>::new();
    let names = steps.iter().map(|step| {
        let name = step.id.as_ref().unwrap_or(&step.label);
        let count = counts.entry(name).or_default();
        *count += 1;
        if *count == 1 { name.clone() } else { format!("{name} ({count})") }
    });
    names.collect()
}

/// Gives each task that the run of `record` has restored its output and curves, which no event had.
pub(super) fn add_restored(data: &mut RunData, record: &Record, run: &StoredRun) {
    let ends = run.tasks.iter().filter_map(|task| task.end.as_ref());
    let ids: HashSet<_> = ends.filter(|end| end.restored.is_some()).map(|end| end.task).collect();
    if !ids.is_empty() {
        for event in record.replay() {
            data.read_details(&event, |task| ids.get(&task).copied());
        }
    }
}

/// Gives each reused task of `run` the context, output and curves of the task that made its result.
pub(super) fn add_reused(data: &mut RunData, history: &History, run: &StoredRun) {
    let mut origins = BTreeMap::<_, HashMap<_, _>>::new();
    for task in &run.tasks {
        if let Some(origin) = task.end.as_ref().and_then(|end| end.provenance.made_by.as_ref()) {
            origins.entry(&origin.run).or_default().insert(origin.task, task.head.id);
        }
    }
    for (id, own_ids) in origins {
        // A run that has been cleaned away leaves its reused tasks with their results alone.
        let Ok(record) = history.find(id) else { continue };
        for event in record.replay() {
            data.read_details(&event, |task| own_ids.get(&task).copied());
        }
    }
}
