//! Renders the outcome of a dry run as a table.

use indexmap::IndexMap;
use playbook_driver::plan::{Plan, Step};
use playbook_driver::schedule::{Restored, Status, Summary, TaskInfo, TaskRecord};
use playbook_format::diagnostic::count;

use super::{Console, Verbosity, table};

/// A step in a group that has more tasks than this gets a row for each outcome instead.
const MAX_TASK_ROWS: usize = 20;

/// The tasks of an outcome that is this rare still get a row each.
const MAX_RARE: usize = 5;

/// What would become of a task.
struct Forecast<'a> {
    task: &'a TaskInfo,
    place: String,
    verb: &'static str,
    reason: String,
}

pub fn as_table(plan: &Plan, summary: &Summary, console: &Console) -> String {
    let mut by_step = vec![Vec::new(); plan.steps.len()];
    let mut is_shown = vec![false; plan.steps.len()];
    for record in &summary.records {
        let step = &plan.steps[record.task.step - 1];
        by_step[step.index()].push(&**record);
        plan.with_groups(step).for_each(|step| is_shown[step.index()] = true);
    }
    let mut rows =
        vec![["", "Step", "Where", "After", "Would", "Because"].map(String::from).to_vec()];
    // For each step: whether the step, or any step that it waits for or holds, would run and does
    // not declare which files it generates.
    let mut may_change_files = vec![false; plan.steps.len()];
    for (step, mut records) in
        plan.steps.iter().zip(by_step).filter(|(step, _)| is_shown[step.index()])
    {
        records.sort_by_key(|record| record.task.id);
        let mut waits = plan.with_groups(step).flat_map(|step| &step.waits);
        let follows_changes = waits.any(|other| may_change_files[*other]);
        let would_run = records.iter().any(|record| record.status == Status::Planned);
        if follows_changes || would_run && !step.options().declares_outputs() {
            plan.with_groups(step).for_each(|step| may_change_files[step.index()] = true);
        }
        let indent = "  ".repeat(plan.with_groups(step).count() - 1);
        let after = after(plan, step);
        let row = |[name, place, verb, reason]: [String; 4]| {
            vec![
                step.number.to_string(),
                format!("{indent}{name}"),
                place,
                after.clone(),
                verb,
                reason,
            ]
        };
        let name = with_id(step, &step.label(step.options()));
        if step.is_group() {
            rows.push(row([name.clone(), String::new(), String::new(), String::new()]));
        }
        let forecasts: Vec<_> =
            records.iter().map(|record| Forecast::new(record, step, follows_changes)).collect();
        let is_many = step.group().is_some() && forecasts.len() > MAX_TASK_ROWS;
        if is_many && console.verbosity <= Verbosity::Normal {
            rows.extend(by_outcome(&forecasts, step, &name).into_iter().map(row));
        } else {
            rows.extend(forecasts.iter().map(|forecast| row(forecast.cells(step))));
        }
    }
    let text = table::align(&rows, 50).join("\n") + "\n";
    console.printer.defused(plan.run().mask().text(&text).into())
}

fn with_id(step: &Step, label: &str) -> String {
    step.id().filter(|id| *id != label).map_or_else(|| label.into(), |id| format!("{id}: {label}"))
}

fn after(plan: &Plan, step: &Step) -> String {
    if plan.is_under_finally(step) && step.waits.is_empty() {
        return "all".into();
    }
    step.waits.iter().map(|other| (other + 1).to_string()).collect::<Vec<_>>().join(",")
}

/// Returns a row for each outcome of a step's tasks, with their number.
fn by_outcome(forecasts: &[Forecast], step: &Step, name: &str) -> Vec<[String; 4]> {
    let sorted = |by_reason: bool| {
        let mut outcomes: IndexMap<_, Vec<_>> = IndexMap::new();
        for forecast in forecasts {
            let key = (forecast.verb, by_reason.then_some((&forecast.place, &forecast.reason)));
            outcomes.entry(key).or_default().push(forecast);
        }
        outcomes.into_values().collect::<Vec<_>>()
    };
    // A reason may name a file of the item's own, and then no two tasks share one.
    let outcomes = Some(sorted(true)).filter(|all| all.len() <= MAX_TASK_ROWS / 2);
    let mut rows = Vec::new();
    for alike in outcomes.unwrap_or_else(|| sorted(false)) {
        if alike.len() <= MAX_RARE {
            rows.extend(alike.iter().map(|forecast| forecast.cells(step)));
            continue;
        }
        let Forecast { task, place, verb, reason } = alike[0];
        let is_shared = alike.iter().all(|other| other.reason == *reason) && *verb != "fail";
        let example = if is_shared { String::new() } else { format!("first,{}: ", task.suffix()) };
        let others = if alike.iter().all(|other| other.place == *place) { "" } else { ", ..." };
        rows.push([
            format!("{name} ({})", count(alike.len(), "task")),
            format!("{place}{others}"),
            (*verb).into(),
            example + reason,
        ]);
    }
    rows
}

impl<'a> Forecast<'a> {
    fn new(record: &'a TaskRecord, step: &Step, follows_changes: bool) -> Self {
        let task = &*record.task;
        let (verb, reason) = verdict(record, step, follows_changes);
        let image = task.image.as_deref();
        let image = image.map(|image| if image.is_empty() { "a container" } else { image });
        let place = match (task.machine(), image) {
            (Some(machine), Some(image)) => format!("{image} on {machine}"),
            (machine, _) => machine.unwrap_or(image.unwrap_or("host").into()),
        };
        Self { task, place, verb, reason }
    }

    fn cells(&self, step: &Step) -> [String; 4] {
        let name = with_id(step, &self.task.label) + &self.task.suffix();
        [name, self.place.clone(), self.verb.into(), self.reason.clone()]
    }
}

fn verdict(record: &TaskRecord, step: &Step, follows_changes: bool) -> (&'static str, String) {
    // Before the run, a path with an expression is missing from `sources`.
    let has_sources = step.options().node.get("sources").is_some();
    if let Some(Restored { run, user, .. }) = record.restored.as_deref() {
        let caveat =
            if follows_changes { ", unless an earlier step changes its files" } else { "" };
        return ("restore", format!("the cache has it from {user}'s run {run}{caveat}"));
    }
    match record.status {
        Status::Planned if record.is_unsure => ("may run", record.reason.clone()),
        Status::Reused if follows_changes && has_sources => {
            ("skip", format!("{}, unless an earlier step changes its files", record.reason))
        }
        Status::Reused | Status::Skipped | Status::Pruned => ("skip", record.reason.clone()),
        Status::Failed(_) | Status::Tolerated => (
            "fail",
            record.failure.as_ref().map(|failure| failure.message.clone()).unwrap_or_default(),
        ),
        Status::Ok if step.sets_state() => ("run", "it sets the context of later steps".into()),
        Status::Ok => ("run", "it ends the run".into()),
        Status::Planned | Status::Stopped | Status::Killed => ("run", record.reason.clone()),
    }
}
