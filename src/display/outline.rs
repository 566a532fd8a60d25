//! Renders a playbook's outline, for `playbook list` and for `--help`.

use playbook_driver::load::Outline;
use playbook_format::diagnostic::{count, shorten};
use playbook_format::yaml::{Node, Type, flow_text};

use super::comments::Comments;
use super::table;

/// An id or a key is never cut, since the user is to type it.
const WIDEST: usize = 1000;
const MAX_DEFAULT: usize = 40;

/// The steps that can be named on the command line, and the profiles.
pub fn as_list(outline: &Outline) -> String {
    let steps = outline.steps.iter().filter(|step| step.id.is_some() || step.name.is_some());
    let rows: Vec<_> = steps
        .map(|step| {
            let tags = (!step.tags.is_empty()).then(|| format!("[{}]", step.tags.join(", ")));
            let part = step.is_finally.then(|| "(finally)".to_owned());
            let about: Vec<_> = step.name.clone().into_iter().chain(tags).chain(part).collect();
            vec![step.id.clone().unwrap_or("-".into()), about.join("  ")]
        })
        .collect();
    let mut text = section("Steps:", &rows);
    if rows.len() < outline.steps.len() {
        let others = count(outline.steps.len() - rows.len(), "step");
        text = format!("{text}  ({others} with no id or name)\n");
    }
    if !outline.profiles.is_empty() {
        let mut comments = Comments::default();
        let profiles = outline.profiles.iter();
        let rows = profiles.map(|entry| vec![entry.name().into(), comments.of(&entry.key.span)]);
        text += &section("\nProfiles:", &rows.collect::<Vec<_>>());
    }
    text
}

/// The top-level values, each with its default and its comment, under `title`.
pub fn values(title: &str, outline: &Outline) -> String {
    let mut comments = Comments::default();
    let rows = outline.values.iter().map(|entry| {
        vec![entry.name().into(), default(&entry.value), comments.of(&entry.key.span)]
    });
    section(title, &rows.collect::<Vec<_>>())
}

fn default(value: &Node) -> String {
    let spelled = value.spelled();
    let shown = shorten(&spelled, MAX_DEFAULT);
    let needs_quotes = value.scalar_type() == Some(Type::Text) && shown.trim().is_empty();
    if needs_quotes { flow_text(&shown) } else { shown.into() }
}

fn section(title: &str, rows: &[Vec<String>]) -> String {
    let lines = table::align(rows, WIDEST);
    lines.iter().fold(format!("{title}\n"), |text, line| text + "  " + line + "\n")
}
