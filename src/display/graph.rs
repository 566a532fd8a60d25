//! Renders a plan as a Mermaid graph, in which a group is a box around its steps.

use std::fmt::Write as _;
use std::ops::Range;

use playbook_driver::plan::Plan;

pub fn as_mermaid(plan: &Plan) -> String {
    let mut text = String::from("flowchart TD\n");
    write_level(plan, None, &mut text);
    text
}

/// Writes the steps of the top level or of a group, and the edges between them.
fn write_level(plan: &Plan, group: Option<usize>, text: &mut String) {
    let level = plan.level(group);
    let depth = group.map_or(0, |group| plan.with_groups(&plan.steps[group]).count());
    let indent = "  ".repeat(depth + 1);
    let finally = group.map_or("finally".into(), |group| format!("finally{}", group + 1));
    write_steps(plan, level.steps.clone(), &indent, text);
    if !level.finally.is_empty() {
        let title = if group.is_some() { " [finally]" } else { "" };
        let _ = writeln!(text, "{indent}subgraph {finally}{title}");
        write_steps(plan, level.finally.clone(), &indent, text);
        let _ = writeln!(text, "{indent}end");
    }
    for step in plan.siblings(level.steps.start..level.finally.end) {
        for other in &step.waits {
            let _ = writeln!(text, "{indent}s{} --> s{}", other + 1, step.number);
        }
        let is_last = level.steps.contains(&step.index()) && step.followers.is_empty();
        if is_last && !level.finally.is_empty() {
            let _ = writeln!(text, "{indent}s{} -.-> {finally}", step.number);
        }
    }
}

fn write_steps(plan: &Plan, list: Range<usize>, indent: &str, text: &mut String) {
    for step in plan.siblings(list) {
        // Mermaid takes any character by its number, and then none can be markup.
        let is_safe = |c: char| c.is_alphanumeric() || " .,-_/=".contains(c);
        let label: String = step
            .label(step.options())
            .chars()
            .map(|c| if is_safe(c) { c.into() } else { format!("#{};", u32::from(c)) })
            .collect();
        let number = step.number;
        if step.is_group() {
            let each = if step.has_matrix() { ", for each item" } else { "" };
            let _ = writeln!(text, "{indent}subgraph s{number} [\"{number}#58; {label}{each}\"]");
            write_level(plan, Some(step.index()), text);
            let _ = writeln!(text, "{indent}end");
        } else {
            let (open, close) =
                if step.has_matrix() || step.is_fork() { ("[[", "]]") } else { ("[", "]") };
            let _ = writeln!(text, "{indent}s{number}{open}\"{number}#58; {label}\"{close}");
        }
    }
}
