//! `playbook show RUN... --report FILE`

use std::collections::HashMap;
use std::path::Path;

use indexmap::{IndexMap, IndexSet};
use playbook_driver::history::{History, Record, StoredRun};
use playbook_format::paths;
use playbook_protocol::{Failure, Fault};

use super::values::{Flattener, contrasted};
use crate::display::page::stored::{Difference, step_names, write_report};

/// The values that each name has in the tasks of one step.
type StepValues = IndexMap<String, IndexSet<String>>;

pub fn write(path: &Path, history: &History, records: &[Record]) -> Result<(), Failure> {
    let target = paths::resolve(path);
    if records.iter().any(|record| Path::new(&record.overview.start.file) == target) {
        let failure = Failure::new(Fault::Usage, "--report would overwrite the playbook itself");
        return Err(failure.hint("give it a file of its own"));
    }
    let runs: Vec<_> = records.iter().map(|record| (record, record.read())).collect();
    let differences = if runs.len() > 1 { differences(&runs) } else { Vec::new() };
    Ok(write_report(path, history, &runs, &differences)?)
}

/// Lists each value that differs between the runs that share a step, with the steps that it differs in.
fn differences(runs: &[(&Record, StoredRun)]) -> Vec<Difference> {
    let flattener = Flattener::default();
    let by_run: Vec<_> = runs.iter().map(|(_, run)| values_by_step(run, &flattener)).collect();
    let mut rows = IndexMap::<_, Vec<String>>::new();
    for step in by_run.iter().flat_map(IndexMap::keys).collect::<IndexSet<_>>() {
        let sides: Vec<_> = by_run.iter().map(|steps| steps.get(step)).collect();
        for name in sides.iter().flatten().flat_map(|own| own.keys()).collect::<IndexSet<_>>() {
            let known: Vec<_> = sides.iter().flatten().map(|own| own.get(name)).collect();
            if known.iter().any(|values| *values != known[0]) {
                let shown = |own: &StepValues| {
                    own.get(name).map_or("(none)".into(), |own| contrasted(own, &known))
                };
                let values: Vec<_> = sides.iter().map(|own| own.map(shown)).collect();
                rows.entry((name.clone(), values)).or_default().push(step.clone());
            }
        }
    }
    rows.into_iter().map(|((name, values), steps)| Difference { name, values, steps }).collect()
}

/// Leaves out a step whose tasks never got a context, since its values are unknown and not empty.
fn values_by_step(run: &StoredRun, flattener: &Flattener) -> IndexMap<String, StepValues> {
    let names: HashMap<_, _> = (1..).zip(step_names(&run.steps)).collect();
    let mut steps = IndexMap::<_, StepValues>::new();
    for task in &run.tasks {
        let values = flattener.context(run, task);
        let has_run = task.end.as_ref().is_some_and(|end| end.provenance.settings.is_some());
        if let Some(step) = names.get(&task.head.step).filter(|_| has_run || !values.is_empty()) {
            let own = steps.entry(step.clone()).or_default();
            for (name, value) in values {
                own.entry(name).or_default().insert(value.text().into());
            }
        }
    }
    steps
}
