//! Validates a tree against the shapes of the reserved keys.

use super::foreign::vars_hint;
use super::keys::{RESERVED_PREFIX, SHARED, STEP_ONLY, TOP_ONLY};
use super::shape::{Field, Shape};
use super::{foreign, keys, search};
use crate::diagnostic::{Diagnostic, Diagnostics, did_you_mean, one_of};
use crate::yaml::{Entry, Kind, Node};

/// A mapping in which reserved keys stand among the user's own.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Top,
    Step,
}

/// Checks the reserved keys of `node`, and returns the context that it holds.
pub fn level(node: &Node, level: Level, problems: &mut Diagnostics) -> Vec<Entry> {
    let reserved: &[&[Field]] = match level {
        Level::Top => &[TOP_ONLY, SHARED],
        Level::Step => &[STEP_ONLY, SHARED],
    };
    let mut context = Vec::new();
    for entry in node.entries() {
        let Some(field) = keys::find(reserved, entry.name()) else {
            if let Some(problem) = context_key_error(entry, level) {
                problems.push(problem);
            }
            context.push(entry.clone());
            continue;
        };
        // The top level's `include` takes a list, which makes this an easy mistake.
        if level == Level::Step && field.name == "include" && entry.value.is_list() {
            let error = Diagnostic::error(&entry.key.span, "a step's `include` names one playbook");
            problems.push(error.label("write a step for each").help(vars_hint(field.name)));
            continue;
        }
        let mut checker = Checker::new(problems);
        checker.help = Some(vars_hint(field.name));
        checker.field(field, entry);
        match field.name {
            "name" | "action" if !entry.value.is_null() => context.push(entry.clone()),
            "vars" => context.extend_from_slice(entry.value.entries()),
            _ => {}
        }
    }
    // `vars` is added again so that it overrides the unreserved keys: of two entries with one key,
    // the first gives the position and the last gives the value.
    context.extend_from_slice(node.get_entries("vars"));
    context
}

/// Checks a tree that holds no context, so that any unknown key is an error. `subject` names the
/// tree in messages.
pub fn whole(node: &Node, shape: &Shape, subject: &str, problems: &mut Diagnostics) {
    Checker::new(problems).value(node, shape, subject);
}

/// Returns the error for a key that is not reserved at `level`, and cannot be context either.
fn context_key_error(entry: &Entry, level: Level) -> Option<Diagnostic> {
    let name = entry.name();
    let span = &entry.key.span;
    let problem = if name.starts_with(RESERVED_PREFIX) {
        Diagnostic::error(span, format!("keys that start with `{RESERVED_PREFIX}` are reserved"))
    } else if level == Level::Step && keys::is_reserved(name) {
        Diagnostic::error(
            span,
            format!("`{name}` belongs at the top of the playbook, not in a step"),
        )
    } else if name == "run" || name == "action" {
        Diagnostic::error(span, format!("`{name}` belongs in a step"))
            .label("move it into an item of `steps`")
    } else {
        return foreign::always_mistaken(entry);
    };
    Some(problem.help(vars_hint(name)))
}

struct Checker<'a> {
    problems: &'a mut Diagnostics,
    /// The help to add to an error about the outermost key itself.
    help: Option<String>,
}

impl<'a> Checker<'a> {
    fn new(problems: &'a mut Diagnostics) -> Self {
        Self { problems, help: None }
    }

    fn report(&mut self, mut error: Diagnostic, help: Option<String>) {
        error.help.extend(help);
        self.problems.push(error);
    }

    fn field(&mut self, field: &Field, entry: &Entry) {
        if !entry.value.is_null() {
            self.value(&entry.value, &field.shape, &format!("`{}`", field.name));
        }
    }

    fn value(&mut self, node: &Node, shape: &Shape, subject: &str) {
        let help = self.help.take();
        // A template is checked after it has been expanded.
        if node.is_template() {
            return;
        }
        let admitted = match shape {
            Shape::Either(shapes) => shapes.iter().find(|shape| shape.admits(node)),
            _ => Some(shape).filter(|shape| shape.admits(node)),
        };
        match admitted {
            None => self.report(wrong_type(node, shape, subject), help),
            Some(Shape::Text) if node.text().is_some_and(|text| text.contains('\0')) => {
                let error = Diagnostic::error(&node.span, format!("{subject} cannot hold a NUL"));
                self.report(error.label("remove the `\\0`"), None);
            }
            Some(Shape::List(item)) => {
                let subject = format!("each item of {subject}");
                node.items().iter().for_each(|node| self.value(node, item, &subject));
            }
            Some(Shape::MapOf(Shape::Any)) => {}
            Some(Shape::MapOf(value)) => {
                for entry in node.entries() {
                    self.value(&entry.value, value, &format!("`{}` in {subject}", entry.name()));
                }
            }
            Some(Shape::Matrix) => self.matrix(node, subject),
            Some(Shape::Record(groups)) => self.record(node, groups, subject, help),
            Some(_) => {}
        }
    }

    fn matrix(&mut self, node: &Node, subject: &str) {
        let is_search = node.get(search::SAMPLER_KEY).is_some();
        for entry in node.entries() {
            let subject = format!("`{}` in {subject}", entry.name());
            if entry.name() == search::SAMPLER_KEY {
                let help = "a sampler's own settings go under `config`, where it is declared";
                self.help = entry.value.is_map().then(|| help.into());
                self.field(&search::SAMPLER, entry);
            } else if is_search {
                self.value(&entry.value, &search::AXIS, &subject);
            } else if let Some(error) = search::lacks_sampler(entry) {
                self.report(error, None);
            } else {
                self.value(&entry.value, &search::VALUES, &subject);
            }
        }
    }

    fn record(
        &mut self,
        node: &Node,
        groups: &[&'static [Field]],
        subject: &str,
        mut help: Option<String>,
    ) {
        let mut suggested = Vec::new();
        for entry in node.entries() {
            let name = entry.name();
            if let Some(field) = keys::find(groups, name) {
                self.field(field, entry);
                continue;
            }
            let error =
                Diagnostic::error(&entry.key.span, format!("unknown key `{name}` in {subject}"));
            if let Some(suggestion) = did_you_mean(name, keys::names(groups)) {
                self.report(error.label(&suggestion), None);
                suggested.push(suggestion);
            } else {
                let error = error.help(format!("use {}", one_of(keys::names(groups))));
                self.report(error, help.take());
            }
        }
        for field in groups.iter().copied().flatten().filter(|field| field.required) {
            let name = field.name;
            if node.get(name).is_none() && !suggested.iter().any(|text| text.contains(name)) {
                let error = Diagnostic::error(&node.span, format!("{subject} needs `{name}`"));
                self.report(error.label(format!("add `{name}: {}`", field.shape.example())), None);
            }
        }
    }
}

fn wrong_type(node: &Node, shape: &Shape, subject: &str) -> Diagnostic {
    let message = format!("{subject} must be {}, not {}", shape.describe(), node.describe());
    let suggestion = node.text().and_then(|text| did_you_mean(text, shape.words()));
    let takes_text = Shape::admits(shape, &Node::new_text(&node.span, "any text"));
    let fix = match (&node.kind, shape) {
        (Kind::Scalar(scalar), Shape::List(item))
            if item.admits(node) && scalar.text.len() < 60 =>
        {
            format!("write `[{}]`", scalar.text)
        }
        (Kind::Scalar(scalar), Shape::Duration) if scalar.text.parse::<u32>().is_ok() => {
            format!("did you mean `{}s`?", scalar.text)
        }
        (Kind::Map(_), Shape::List(_)) => {
            "start each item of the list with `- `; a step's name goes under `id` or `name`".into()
        }
        (Kind::Map(_) | Kind::List(_), _) if takes_text => {
            "if this is text, quote it: YAML reads `: ` and brackets as structure".into()
        }
        (Kind::Scalar(_), _) if takes_text => "give it a value, or put it in quotes".into(),
        _ => format!("write it like `{}`", shape.example()),
    };
    Diagnostic::error(&node.span, message).label(suggestion.unwrap_or(fix))
}
