//! What one run contributes to the table of a step, in the form that the step's index keeps.

use std::cmp::Reverse;

use chrono::{DateTime, Local, SecondsFormat};
use playbook_driver::history::{History, Index, IndexedText, Json, Record, StoredRun, StoredTask};
use playbook_driver::schedule::Status;
use playbook_driver::store::short_name;
use serde::{Deserialize, Serialize};

use super::cell::mapping;
use crate::cli::history::values::{Flattener, Values};

/// How many values of a run's context can become columns, beside those of `--set`.
const MAX_VALUES: usize = 200;

/// Names, each with the JSON of its value.
pub type Cells<'a> = Vec<(IndexedText<'a>, IndexedText<'a>)>;

/// The tasks of one step in one run.
#[derive(Serialize, Deserialize)]
pub struct StepRun<'a> {
    #[serde(skip)]
    pub id: String,
    /// Nanoseconds since 1970.
    pub started: u64,
    /// The JSON of the id and of the start, as the cells of every row have them.
    #[serde(borrow)]
    pub id_cell: IndexedText<'a>,
    pub started_cell: IndexedText<'a>,
    /// The playbook's resolved path.
    pub file: IndexedText<'a>,
    /// The keys that `--set`, `--vars` and `--profile` have named.
    pub set: Vec<IndexedText<'a>>,
    /// The context's values that all the tasks share, by their paths.
    pub values: Cells<'a>,
    /// The paths of the values that differ between the tasks.
    pub varying: Vec<IndexedText<'a>>,
    pub tasks: Vec<Task<'a>>,
}

/// A task, whose status and costs are JSON.
#[derive(Serialize, Deserialize)]
pub struct Task<'a> {
    #[serde(borrow)]
    pub status: IndexedText<'a>,
    pub seconds: Option<IndexedText<'a>>,
    pub peak_memory: Option<IndexedText<'a>>,
    pub parameters: Cells<'a>,
    /// The entries of the result, and then the objective of a trial.
    pub results: Cells<'a>,
    /// For a reused task, the run that did the work.
    pub made_by: Option<IndexedText<'a>>,
}

pub fn index_of<'h>(history: &'h History, step: &str) -> Index<'h> {
    history.index(&format!("results-{}", short_name(&step)))
}

impl<'a> StepRun<'a> {
    /// The runs that have a task of `step`, newest first. `index` comes from `index_of`.
    pub fn all(index: &'a Index, step: &str) -> Vec<Self> {
        let indexed = index.entries(|record| Self::of(record, step));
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
        let set: Vec<String> = keys.chain(start.chosen.iter().cloned()).collect();
        let (values, varying) = shared_values(&run, &tasks, &set);
        let started = DateTime::<Local>::from(record.overview.started());
        let unended = record.overview.status.word();
        Some(Self {
            id: start.id.clone(),
            started: start.started,
            id_cell: cell(&start.id),
            started_cell: cell(&started.to_rfc3339_opts(SecondsFormat::Millis, false)),
            file: start.file.as_str().into(),
            set: set.into_iter().map(Into::into).collect(),
            values: cells(&Json::encode(&values)),
            varying: varying.into_iter().map(Into::into).collect(),
            tasks: tasks.into_iter().map(|task| Task::of(task, unended)).collect(),
        })
    }
}

impl Task<'_> {
    /// `unended` is the status of a task that has no end.
    fn of(task: &StoredTask, unended: &str) -> Self {
        let end = task.end.as_ref();
        let worked = end.filter(|end| end.status != Status::Reused);
        let mut results = match end.and_then(|end| end.result.as_ref()) {
            Some(result) if result.text().starts_with('{') => cells(result),
            Some(result) if result.text() != "null" => {
                vec![("result".into(), result.text().into())]
            }
            _ => Vec::new(),
        };
        results.extend(end.iter().flat_map(|end| &end.provenance.objective).flat_map(cells));
        Self {
            status: cell(&end.map_or(unended, |end| end.status.word())),
            seconds: worked.map(|end| cell(&((end.took.as_secs_f64() * 1e6).round() / 1e6))),
            peak_memory: end.and_then(|end| end.peak_memory.as_ref()).map(cell),
            parameters: cells(&task.head.parameters),
            results,
            made_by: end.and_then(|end| {
                let restored = end.restored.as_ref().map(|restored| &restored.run);
                let origin = end.provenance.made_by.as_ref().map(|origin| &origin.run);
                origin.or(restored).map(Into::into)
            }),
        }
    }
}

fn cell<'a>(value: &impl Serialize) -> IndexedText<'a> {
    Json::encode(value).text().into()
}

fn cells<'a>(json: &Json) -> Cells<'a> {
    mapping(json.text()).into_iter().map(|(name, value)| (name.into(), value.into())).collect()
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
