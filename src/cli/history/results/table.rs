//! Lays the tasks of several runs out in columns.

use std::borrow::Cow;
use std::collections::HashSet;

use indexmap::{IndexMap, IndexSet};
use playbook_format::paths;

use super::index::{Cells, StepRun, is_set};

/// The columns that every table has, before and after the users' columns.
const LEADING: [&str; 3] = ["run", "started", "status"];
const TRAILING: [&str; 2] = ["duration", "peak_memory"];

/// The JSON of a value.
pub type Cell<'a> = Cow<'a, str>;

pub struct Table<'a> {
    pub columns: Vec<String>,
    /// The cells of each row with their columns' indices, in order. Rows are sparse, since each run
    /// may have brought columns of its own.
    pub rows: Vec<Vec<(usize, Cell<'a>)>>,
}

/// Where a column's values come from, in the order of the columns.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    Own,
    Context,
    Parameter,
    Result,
    Cost,
}

/// The columns so far, in the order in which they were found.
#[derive(Default)]
struct Columns {
    all: Vec<(Origin, String)>,
    inputs: IndexMap<String, usize>,
    results: IndexMap<String, usize>,
}

impl<'a> Table<'a> {
    pub fn of(runs: &'a [StepRun]) -> Self {
        let mut columns = Columns::default();
        let [id, started, status] = LEADING.map(|name| columns.add(Origin::Own, name));
        let [seconds, memory] = TRAILING.map(|name| columns.add(Origin::Cost, name));
        let has_one_file = runs.iter().all(|run| run.file == runs[0].file);
        let file = (!has_one_file).then(|| columns.add(Origin::Own, "playbook"));
        let own_columns = columns.all.len();
        let here = format!("{}/", paths::resolve(".".as_ref()).display());
        let telling = telling_paths(runs);
        let listed: HashSet<_> = runs.iter().map(|run| run.id.as_str()).collect();
        let mut rows = Vec::new();
        for run in runs {
            let context: Vec<_> =
                run.values.iter().filter(|(path, _)| telling.contains(&**path)).collect();
            // A result that was reused would otherwise count once for each run.
            let own = run.tasks.iter().filter(|task| {
                task.made_by
                    .as_deref()
                    .is_none_or(|maker| maker == run.id || !listed.contains(maker))
            });
            for task in own {
                let of_users = task.parameters.len() + context.len() + task.results.len();
                let mut row = Vec::with_capacity(own_columns + of_users);
                row.push((id, Cell::Borrowed(&run.id_cell)));
                row.push((started, Cell::Borrowed(&run.started_cell)));
                row.push((status, Cell::Borrowed(&task.status)));
                row.extend(file.map(|column| {
                    (column, quoted(run.file.strip_prefix(&here).unwrap_or(&run.file)))
                }));
                for (name, value) in &task.parameters {
                    row.push((columns.of(Origin::Parameter, name), Cell::Borrowed(value)));
                }
                for (path, value) in &context {
                    if !is_below_any(path, &task.parameters) {
                        row.push((columns.of(Origin::Context, path), Cell::Borrowed(value)));
                    }
                }
                for (key, value) in &task.results {
                    row.push((columns.of(Origin::Result, key), Cell::Borrowed(value)));
                }
                row.extend(task.seconds.as_deref().map(|took| (seconds, Cell::Borrowed(took))));
                row.extend(
                    task.peak_memory.as_deref().map(|bytes| (memory, Cell::Borrowed(bytes))),
                );
                rows.push(row);
            }
        }
        let (columns, places) = columns.arranged();
        for row in &mut rows {
            for (column, _) in row.iter_mut() {
                *column = places[*column];
            }
            row.sort_by_key(|(column, _)| *column);
            // The keys `1` and `"1"` of one result are the same key in JSON.
            row.dedup_by_key(|(column, _)| *column);
        }
        Self { columns, rows }
    }

    /// Each row with a cell for every column.
    pub fn full_rows(&self) -> impl Iterator<Item = impl Iterator<Item = Option<&str>>> {
        self.rows.iter().map(|row| {
            let mut cells = row.iter().peekable();
            (0..self.columns.len()).map(move |column| {
                cells.next_if(|(own, _)| *own == column).map(|(_, cell)| &**cell)
            })
        })
    }
}

impl Columns {
    fn add(&mut self, origin: Origin, name: &str) -> usize {
        self.all.push((origin, name.into()));
        self.all.len() - 1
    }

    /// The column of `name`. A value that is a parameter in only some runs has one column.
    fn of(&mut self, origin: Origin, name: &str) -> usize {
        let known = if origin == Origin::Result { &mut self.results } else { &mut self.inputs };
        if let Some(&column) = known.get(name) {
            self.all[column].0 = self.all[column].0.max(origin);
            return column;
        }
        known.insert(name.into(), self.all.len());
        self.add(origin, name)
    }

    /// Returns the columns' unique names in their final order, and the place of each column.
    fn arranged(mut self) -> (Vec<String>, Vec<usize>) {
        let mut taken = HashSet::new();
        for (claimant, prefix) in [
            (Origin::Own, ""),
            (Origin::Cost, ""),
            (Origin::Parameter, "matrix."),
            (Origin::Result, "result."),
            (Origin::Context, "context."),
        ] {
            for (_, name) in self.all.iter_mut().filter(|(origin, _)| *origin == claimant) {
                while !taken.insert(name.clone()) {
                    name.insert_str(0, prefix);
                }
            }
        }
        let mut order: Vec<_> = (0..self.all.len()).collect();
        order.sort_by_key(|column| self.all[*column].0);
        let mut places = vec![0; order.len()];
        order.iter().enumerate().for_each(|(place, column)| places[*column] = place);
        (order.iter().map(|column| self.all[*column].1.clone()).collect(), places)
    }
}

/// The paths of the context that tell the runs apart: those that `--set` has named, those that are a
/// parameter in another run, and those that differ between runs but never within one.
fn telling_paths<'a>(runs: &'a [StepRun]) -> HashSet<&'a str> {
    let mut seen = IndexMap::<&str, (&str, usize)>::new();
    for (path, value) in runs.iter().flat_map(|run| &run.values) {
        let (first, equal) = seen.entry(path).or_insert((&**value, 0));
        *equal += usize::from(**first == **value);
    }
    let set: IndexSet<_> = runs.iter().flat_map(|run| &run.set).map(|key| &**key).collect();
    let set: Vec<_> = set.into_iter().collect();
    let varying: HashSet<_> = runs.iter().flat_map(|run| &run.varying).map(|it| &**it).collect();
    let axes = runs.iter().flat_map(|run| &run.tasks[0].parameters);
    let axes: HashSet<_> = axes.map(|(name, _)| &**name).collect();
    let with_context = runs.iter().filter(|run| !run.values.is_empty()).count();
    let tells = |path: &str, equal| {
        axes.contains(path) || is_set(path, &set) || equal < with_context && !varying.contains(path)
    };
    seen.into_iter()
        .filter(|(path, (_, equal))| tells(path, *equal))
        .map(|(path, _)| path)
        .collect()
}

/// Whether `path` is one of the `parameters`, or a part of one.
fn is_below_any(path: &str, parameters: &Cells) -> bool {
    let first = path.split('.').next().unwrap_or(path);
    parameters.iter().any(|(name, _)| **name == *path || **name == *first)
}

fn quoted(text: &str) -> Cell<'static> {
    serde_json::to_string(text).unwrap_or_default().into()
}
