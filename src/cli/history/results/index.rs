//! What one run contributes to the table of a step, in the form that the step's index keeps.

use std::cmp::Reverse;

use chrono::{DateTime, Local, SecondsFormat};
use playbook_driver::history::{History, Json, Record, StoredRun, StoredTask};
use playbook_driver::schedule::Status;
use playbook_driver::store::short_name;
use serde::{Deserialize, Serialize};

use crate::cli::history::values::{Flattener, Values};

/// How many values of a run's context can become columns, beside those of `--set`.
const MAX_VALUES: usize = 200;

/// The tasks of one step in one run.
#[derive(Serialize, Deserialize)]
pub struct StepRun {
    #[serde(skip)]
    pub id: String,
    /// Nanoseconds since 1970.
    pub started: u64,
    /// The id and the start, as the cells of every row have them.
    pub id_cell: Json,
    pub started_cell: Json,
    /// The playbook's resolved path.
    pub file: String,
    /// The keys that `--set`, `--vars` and `--profile` have named.
    pub set: Vec<String>,
    /// A mapping of the context's values that all the tasks share, by their paths.
    pub values: Json,
    /// The paths of the values that differ between the tasks.
    pub varying: Vec<String>,
    pub tasks: Vec<Task>,
}

#[derive(Serialize, Deserialize)]
pub struct Task {
    /// The task's status, as a JSON string.
    pub status: Json,
    pub seconds: Option<Json>,
    pub peak_memory: Option<u64>,
    pub parameters: Json,
    pub result: Option<Json>,
    /// See `Provenance::objective`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub objective: Option<Json>,
    /// For a reused task, the run that did the work.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub made_by: Option<String>,
}

impl StepRun {
    /// The runs that have a task of `step`, newest first.
    pub fn all(history: &History, step: &str) -> Vec<Self> {
        let name = format!("results-{}", short_name(&step));
        let indexed = history.indexed(&name, |record| Self::of(record, step));
        let mut runs: Vec<_> =
            indexed.into_iter().filter_map(|(id, run)| Some(Self { id, ..run? })).collect();
        runs.sort_by_cached_key(|run| Reverse(run.started));
        runs
    }

    /// Returns `None` if the run has skipped `step`, or has not reached it.
    pub fn of(record: &Record, step: &str) -> Option<Self> {
        let start = &record.overview.start;
        let run = record.read();
        let steps = run.steps_named(step);
        let is_shown = |task: &&StoredTask| {
            steps.binary_search(&task.head.step).is_ok()
                && task.end.as_ref().is_none_or(|end| end.status != Status::Skipped)
        };
        let tasks: Vec<_> = run.tasks.iter().filter(is_shown).collect();
        if tasks.is_empty() {
            return None;
        }
        let keys = start.set.iter().filter_map(|setting| setting.split_once('='));
        let keys = keys.map(|(key, _)| key.trim_start_matches('+').trim_end_matches(':').into());
        let set: Vec<_> = keys.chain(start.chosen.iter().cloned()).collect();
        let (values, varying) = shared_values(&run, &tasks, &set);
        let started = DateTime::<Local>::from(record.overview.started());
        let unended = record.overview.status.word();
        Some(Self {
            id: start.id.clone(),
            started: start.started,
            id_cell: Json::encode(&start.id),
            started_cell: Json::encode(&started.to_rfc3339_opts(SecondsFormat::Millis, false)),
            file: start.file.clone(),
            set,
            values: Json::encode(&values),
            varying,
            tasks: tasks.into_iter().map(|task| Task::of(task, unended)).collect(),
        })
    }
}

impl Task {
    /// `unended` is the status of a task that has no end.
    fn of(task: &StoredTask, unended: &str) -> Self {
        let end = task.end.as_ref();
        let worked = end.filter(|end| end.status != Status::Reused);
        Self {
            status: Json::encode(&end.map_or(unended, |end| end.status.word())),
            seconds: worked
                .map(|end| Json::encode(&((end.took.as_secs_f64() * 1e6).round() / 1e6))),
            peak_memory: end.and_then(|end| end.peak_memory),
            parameters: task.head.parameters.clone(),
            result: end.and_then(|end| end.result.clone()),
            objective: end.and_then(|end| end.provenance.objective.clone()),
            made_by: end.and_then(|end| {
                let restored = end.restored.as_ref().map(|restored| &restored.run);
                end.provenance.made_by.as_ref().map(|origin| &origin.run).or(restored).cloned()
            }),
        }
    }
}

/// Whether `path` is one of the `keys`, or lies below one.
pub fn is_set(path: &str, keys: &[impl AsRef<str>]) -> bool {
    let is_below = |outer: &str, inner: &str| {
        inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    };
    // A key can also lead into a list, which is one value.
    keys.iter().any(|key| is_below(key.as_ref(), path) || is_below(path, key.as_ref()))
}

/// Returns the values that all `tasks` share, and the paths of the others.
fn shared_values(run: &StoredRun, tasks: &[&StoredTask], set: &[String]) -> (Values, Vec<String>) {
    let flattener = Flattener::default();
    let mut contexts = tasks
        .iter()
        .map(|task| flattener.context_with(run, task, set))
        .filter(|values| !values.is_empty());
    let mut shared = contexts.next().unwrap_or_default();
    let mut others = 0;
    shared.retain(|path, _| {
        others += 1;
        others <= MAX_VALUES || is_set(path, set)
    });
    let mut varying = Vec::new();
    for context in contexts {
        shared.retain(|path, value| {
            let is_same = context.get(path).is_some_and(|own| own.text() == value.text());
            varying.extend((!is_same).then(|| path.clone()));
            is_same
        });
    }
    (shared, varying)
}
