//! Finds the number that ranks a trial, in its result or in its metrics.

use playbook_format::diagnostic::{did_you_mean, one_of};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Failure, Value};

/// How many of a result's keys a hint lists.
const MAX_LISTED: usize = 10;

/// Returns the objective `name` of a trial that has succeeded. `reported` is the last value in its
/// metrics. A group's `result` maps the ids of its steps to their results.
pub fn of_result(
    name: &str,
    result: &Node,
    is_group: bool,
    reported: Option<f64>,
) -> Result<f64, Failure> {
    let of_steps = result.entries().iter().rev().filter(|_| is_group).map(|step| &step.value);
    let results: Vec<_> = [result].into_iter().chain(of_steps).collect();
    let found = results.iter().find_map(|result| at_path(result, name));
    if let Some(found) = found.or(result.is_number().then_some(result)) {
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

/// Returns the objective `name` in a line of metrics. In a group, the name may start with an id.
pub fn of_metrics(name: &str, line: &Value) -> Option<f64> {
    let Value::Map(entries) = line else { return None };
    let named =
        |name: &str| entries.iter().find(|(key, _)| matches!(key, Value::Text(key) if key == name));
    number(&named(name).or_else(|| named(name.rsplit_once('.')?.1))?.1)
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
