//! Compares the outcomes of two runs, task by task.

use indexmap::{IndexMap, IndexSet};
use playbook_driver::history::{StoredRun, StoredTask};
use playbook_driver::schedule::Status;

use super::facts::Pair;
use super::{ABSENT, indented};
use crate::cli::history::values::{Flattener, listed, task_name};

pub fn changes(old: &StoredRun, new: &StoredRun, pairs: &[Pair]) -> String {
    let flattener = Flattener::default();
    let mut rows = Vec::new();
    for pair in pairs {
        // An axis may hold one value several times, so each side has a list.
        let mut by_parameters = IndexMap::<_, Pair>::new();
        for (side, tasks) in pair.iter().enumerate() {
            for task in tasks {
                by_parameters.entry(task.head.parameters.text()).or_default()[side].push(task);
            }
        }
        for [old_tasks, new_tasks] in by_parameters.into_values() {
            for index in 0..old_tasks.len().max(new_tasks.len()) {
                let tasks = [old_tasks.get(index).copied(), new_tasks.get(index).copied()];
                let name = (tasks[1].map(|task| task_name(new, task)))
                    .or_else(|| tasks[0].map(|task| task_name(old, task)))
                    .unwrap_or_default();
                if let [Some(task), None] | [None, Some(task)] = tasks {
                    let [from, to] = tasks
                        .map(|own| own.map_or("not run".into(), |_| outcome(task, &flattener)));
                    rows.push(vec![name, "status".into(), format!("{from} → {to}")]);
                    continue;
                }
                let mut compare = |key: &str, [from, to]: [&str; 2]| {
                    if from != to {
                        rows.push(vec![name.clone(), key.into(), format!("{from} → {to}")]);
                    }
                };
                compare("status", tasks.map(status));
                let results =
                    tasks.map(|task| task.map(|task| flattener.result(task)).unwrap_or_default());
                for key in results.iter().flat_map(IndexMap::keys).collect::<IndexSet<_>>() {
                    compare(
                        key,
                        results
                            .each_ref()
                            .map(|all| all.get(key).map_or(ABSENT, |value| value.text())),
                    );
                }
            }
        }
    }
    indented(&rows)
}

/// The status and the result of a task that only one run has. Two searches share few trials, so
/// each such task takes one row.
fn outcome(task: &StoredTask, flattener: &Flattener) -> String {
    let result = flattener.result(task);
    let values: IndexSet<_> =
        result.iter().map(|(key, value)| format!("{key}={}", value.text())).collect();
    let word = status(Some(task));
    if values.is_empty() { word.into() } else { format!("{word} ({})", listed(&values)) }
}

/// A reused task has the outcome of a success, so the two do not differ.
fn status(task: Option<&StoredTask>) -> &'static str {
    match task.map(|task| task.end.as_ref().map(|end| end.status)) {
        None => "not run",
        Some(None) => "unfinished",
        Some(Some(Status::Reused)) => "ok",
        Some(Some(status)) => status.word(),
    }
}
