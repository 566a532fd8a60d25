//! Finds the number that ranks a trial, in its result or in its metrics.

use playbook_format::diagnostic::{did_you_mean, one_of};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Failure, Value};

use crate::plan::{Plan, Step};
use crate::store::StoredTrial;

/// How many of a result's keys a hint lists.
const MAX_LISTED: usize = 10;

/// Returns the objective `name` of a trial that has succeeded, and whose metrics are in `record`.
/// A group's `result` maps the ids of its steps to their results.
pub fn of_result(
    name: &str,
    result: &Node,
    is_group: bool,
    record: &StoredTrial,
) -> Result<f64, Failure> {
    let reported = record.last_value();
    let results = places(name, result, is_group);
    let found = results.iter().find_map(|result| at_path(result, name));
    if found.is_none() && record.is_last_lost {
        let message = format!(
            "the search ranks by the last `{name}` in its metrics, \
            which may be in a line that is left out"
        );
        return Err(Failure::step(message)
            .hint(format!("correct the line that the warning names, or return `{name}` too")));
    }
    if let Some(found) = found.or((reported.is_none() && result.is_number()).then_some(result)) {
        return number(&found.to_value()).ok_or_else(|| {
            let found = found.describe();
            Failure::step(format!("the search ranks by `{name}`, which is {found} and no number"))
                .hint("for a trial that has no score, return NaN")
        });
    }
    reported.ok_or_else(|| {
        let keys = || results.iter().flat_map(|result| result.entries()).map(Entry::name);
        let hint = match did_you_mean(name, keys()) {
            Some(suggestion) => suggestion,
            None if is_group => "give the step that returns it an `id`, as in `eval.loss`".into(),
            None if result.entries().is_empty() => {
                format!("return `{{\"{name}\": NUMBER}}`, or write that to $PLAYBOOK_OUTPUT")
            }
            None => format!("rank by {}", one_of(keys().take(MAX_LISTED))),
        };
        Failure::step(format!(
            "the search ranks by `{name}`, which is in no result or metric of it"
        ))
        .hint(hint)
    })
}

/// Whether `result` has the objective `name`, so that no metric counts.
pub fn is_in_result(name: &str, result: &Node, is_group: bool) -> bool {
    places(name, result, is_group).iter().any(|result| at_path(result, name).is_some())
}

/// The results that may hold the objective `name`, in the order in which they count.
fn places<'a>(name: &str, result: &'a Node, is_group: bool) -> Vec<&'a Node> {
    let names_step = name.split_once('.').is_some_and(|(id, _)| result.child(id).is_some());
    let of_steps = result.entries().iter().rev().filter(|_| is_group && !names_step);
    [result].into_iter().chain(of_steps.map(|step| &step.value)).collect()
}

/// The metric that stands for a search's objective.
pub struct Metric {
    /// The index of the step whose metrics count, with those of the steps inside it.
    step: usize,
    pub path: String,
}

impl Metric {
    /// The metric for the objective `name` of the search `step`. In a group, the name may start
    /// with the id of a step.
    pub fn new(plan: &Plan, step: &Step, name: &str) -> Self {
        let inner = name.split_once('.').filter(|_| step.is_group()).and_then(|(id, rest)| {
            let is_named =
                |inner: &&Step| inner.group() == Some(step.index()) && inner.own_id() == Some(id);
            Some(Self::new(plan, plan.inside(step).iter().find(is_named)?, rest))
        });
        inner.unwrap_or_else(|| Self { step: step.index(), path: name.into() })
    }

    /// Whether the metrics of `step` count.
    pub fn is_logged_by(&self, plan: &Plan, step: &Step) -> bool {
        plan.with_groups(step).any(|around| around.index() == self.step)
    }

    /// Returns the objective in a line of metrics that a task of `step` has logged.
    pub fn value_in(&self, plan: &Plan, step: &Step, line: &Value) -> Option<f64> {
        let line = self.is_logged_by(plan, step).then(|| Node::from_value(step.span(), line))?;
        number(&at_path(&line, &self.path)?.to_value())
    }
}

/// Formats an objective with six significant digits.
pub fn rounded(value: f64) -> String {
    format!("{:?}", format!("{value:.5e}").parse().unwrap_or(value))
}

fn at_path<'a>(result: &'a Node, path: &str) -> Option<&'a Node> {
    result.child(path).or_else(|| {
        let (first, rest) = path.split_once('.')?;
        at_path(result.child(first)?, rest)
    })
}

/// A script's `key=value` lines give text, and so does NaN in a plugin's result.
fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Float(number) => Some(*number),
        Value::Int(number) => number.to_string().parse().ok(),
        Value::BigInt(text) | Value::Text(text) => text.trim().parse().ok(),
        _ => None,
    }
}
