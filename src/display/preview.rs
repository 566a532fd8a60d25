//! Renders the outcome of a dry run as a table, or the plan as a Mermaid graph.

use std::fmt::Write as _;

use playbook_driver::plan::{Plan, Step};
use playbook_driver::schedule::{Status, Summary, TaskRecord};

use super::table;

pub fn as_table(plan: &Plan, summary: &Summary) -> String {
    let mut records: Vec<_> = summary.records.iter().collect();
    records.sort_by_key(|record| (record.task.step, record.task.id));
    let mut rows =
        vec![["", "Step", "Where", "After", "Would", "Because"].map(String::from).to_vec()];
    // For each step: whether the step, or any step that it waits for, would run and does not
    // declare which files it generates.
    let mut may_change_files = vec![false; plan.steps.len()];
    for record in records {
        let task = &record.task;
        let step = &plan.steps[record.task.step - 1];
        let follows_changes = step.waits.iter().any(|other| may_change_files[*other]);
        let is_opaque = record.status == Status::Planned && !step.options().declares_outputs();
        may_change_files[task.step - 1] |= follows_changes || is_opaque;
        let (verb, reason) = verdict(record, step, follows_changes);
        let after: Vec<_> = step.waits.iter().map(|other| (other + 1).to_string()).collect();
        let after = if task.step > plan.finally && after.is_empty() {
            "all".into()
        } else {
            after.join(",")
        };
        let place = task
            .image
            .as_deref()
            .map_or("host", |image| if image.is_empty() { "a container" } else { image });
        rows.push(vec![
            task.step.to_string(),
            match step.id().filter(|id| *id != task.label) {
                Some(id) => format!("{id}: {}{}", task.label, task.suffix()),
                None => format!("{}{}", task.label, task.suffix()),
            },
            match (task.machine(), &task.image) {
                (Some(machine), Some(_)) => format!("{place} on {machine}"),
                (machine, _) => machine.unwrap_or(place.into()),
            },
            after,
            verb.into(),
            reason,
        ]);
    }
    plan.run().mask().text(&(table::align(&rows, 50).join("\n") + "\n")).into()
}

fn verdict(record: &TaskRecord, step: &Step, follows_changes: bool) -> (&'static str, String) {
    match record.status {
        Status::Planned if record.is_unsure => ("may run", record.reason.clone()),
        Status::Reused if follows_changes && !step.options().sources.is_empty() => {
            ("skip", format!("{}, unless an earlier step changes its files", record.reason))
        }
        Status::Reused | Status::Skipped => ("skip", record.reason.clone()),
        Status::Failed(_) | Status::Tolerated => (
            "fail",
            record.failure.as_ref().map(|failure| failure.message.clone()).unwrap_or_default(),
        ),
        Status::Ok if step.sets_state() => ("run", "it sets the context of later steps".into()),
        Status::Ok => ("run", "it ends the run".into()),
        Status::Planned | Status::Stopped => ("run", record.reason.clone()),
    }
}

pub fn as_mermaid(plan: &Plan) -> String {
    let mut text = String::from("flowchart TD\n");
    for step in &plan.steps {
        if step.number == plan.finally + 1 {
            text += "  subgraph finally\n";
        }
        // Mermaid takes any character by its number, and then none can be markup.
        let is_safe = |c: char| c.is_alphanumeric() || " .,-_/=".contains(c);
        let label: String = step
            .label(step.options())
            .chars()
            .map(|c| if is_safe(c) { c.into() } else { format!("#{};", u32::from(c)) })
            .collect();
        let (open, close) =
            if step.has_matrix() || step.is_fork() { ("[[", "]]") } else { ("[", "]") };
        let _ = writeln!(text, "  s{0}{open}\"{0}#58; {label}\"{close}", step.number);
    }
    let has_finally = plan.finally < plan.steps.len();
    if has_finally {
        text += "  end\n";
    }
    for step in &plan.steps {
        for other in &step.waits {
            let _ = writeln!(text, "  s{} --> s{}", other + 1, step.number);
        }
        if has_finally && step.number <= plan.finally && step.followers.is_empty() {
            let _ = writeln!(text, "  s{} -.-> finally", step.number);
        }
    }
    text
}
