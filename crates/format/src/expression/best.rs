//! The `best` filter, which picks the winner among a sweep's successful tasks. Messages and the
//! winner's `runs` key call a task a "run".

use indexmap::IndexMap;
use minijinja::value::{Kwargs, ValueKind};
use minijinja::{Error, State, Value};

use super::compare;
use super::compare::{attribute, invalid, is_list, items_for, require, show};
use super::evaluation_state::EvaluationState;
use super::number::Number;
use crate::diagnostic::{count, did_you_mean, one_of};

/// The last words of the keys that are nearly always better when lower.
const COSTS: [&str; 7] = ["loss", "error", "err", "mse", "rmse", "mae", "perplexity"];

/// A task that has a score.
struct ScoredTask {
    entry: Value,
    score: Number,
}

/// A sweep's tasks, split by whether they have a score.
struct Scores {
    scored: Vec<ScoredTask>,
    /// The number of tasks without a score, for each reason.
    left_out: IndexMap<&'static str, usize>,
}

pub fn best(
    state: &State,
    tasks: &Value,
    key: Option<&str>,
    options: &Kwargs,
) -> Result<Value, Error> {
    let lowest = options.get::<Option<Value>>("lowest")?.map(|flag| compare::holds(&flag));
    let over = options.get::<Option<Value>>("over")?;
    options.assert_all_used()?;
    let tasks = items_for("best", tasks)?;
    if let Some(other) = tasks.iter().find(|task| attribute(task, "status").is_undefined()) {
        let found = show(other);
        return Err(invalid(format!(
            "`best` takes the runs of a step that has a `matrix`, not {found}"
        )));
    }
    let Scores { scored, left_out } = score(&tasks, key)?;
    let call = key.map_or_else(|| "best".into(), |key| format!("best(\"{key}\")"));
    let direction = lowest.or_else(|| is_minimized(tasks.first()?, key));
    let lowest = direction.unwrap_or_default();
    let reasons: Vec<_> = left_out.iter().map(|(why, number)| format!("{number} {why}")).collect();
    let reasons = reasons.join(", ");
    let winner = match over {
        Some(axes) => best_mean(&scored, &axes, lowest)?,
        None => pick(&scored, |task| task.score.clone(), lowest).map(|task| task.entry.clone()),
    };
    let winner = winner.ok_or_else(|| match tasks.len() {
        0 => invalid(format!("`{call}` has no runs to pick from")),
        _ if left_out.is_empty() => invalid(format!("`{call}` has only pruned runs to pick from")),
        _ => invalid(format!("`{call}` has no run left to pick from: {reasons}")),
    })?;
    let last_word = key.and_then(|key| key.rsplit(['.', '_', '/']).next());
    if direction.is_none() && last_word.is_some_and(|word| COSTS.contains(&word)) {
        return Err(invalid(format!(
            "`{call}` would pick the highest value: add `lowest=true`, or `lowest=false` if that is meant"
        )));
    }
    if !left_out.is_empty() {
        let left: usize = left_out.values().sum();
        let all = count(tasks.len(), "run");
        let basis = attribute(&winner, "runs")
            .len()
            .map(|size| format!("; the winning mean is of {}", count(size, "run")))
            .unwrap_or_default();
        EvaluationState::of(state)
            .warn(format!("`{call}` leaves out {left} of {all}: {reasons}{basis}"));
    }
    Ok(winner)
}

/// Whether the search that `trial` belongs to minimizes `key`. `None` if `key` is not its objective.
/// Only the ends of the paths are compared, since a group's objective may leave out the step's id.
fn is_minimized(trial: &Value, key: Option<&str>) -> Option<bool> {
    let ranks_by = |direction: &str| {
        attribute(trial, direction).as_str().is_some_and(|objective| {
            key.is_none_or(|key| key.rsplit('.').next() == objective.rsplit('.').next())
        })
    };
    if ranks_by("minimize") { Some(true) } else { ranks_by("maximize").then_some(false) }
}

/// Reads the score at `key` from each task.
fn score(tasks: &[Value], key: Option<&str>) -> Result<Scores, Error> {
    let mut scored = Vec::new();
    let mut left_out = IndexMap::new();
    let mut has_key = false;
    // A pruned trial is left out on purpose, which needs no warning.
    for entry in tasks.iter().filter(|entry| attribute(entry, "status").as_str() != Some("pruned"))
    {
        let value = metric(entry, key);
        has_key |= !value.is_undefined();
        let why = match (attribute(entry, "status").as_str(), Number::of(&value)) {
            (Some("failed"), _) => "failed",
            (Some("skipped"), _) => "skipped",
            (_, Some(score)) if score.float().is_nan() => "with NaN",
            (_, Some(score)) => {
                scored.push(ScoredTask { entry: entry.clone(), score });
                continue;
            }
            _ if value.is_none() || value.is_undefined() => "with no value",
            _ => {
                let found = show(require(&value)?);
                return Err(invalid(format!("`best` ranks by a number, and a run has {found}")));
            }
        };
        *left_out.entry(why).or_default() += 1;
    }
    let mut results = tasks.iter().map(|entry| attribute(entry, "result"));
    match (key, results.find(|result| result.kind() == ValueKind::Map)) {
        (Some(key), Some(result)) if !has_key => Err(unknown_name("no result has", key, &result)),
        _ => Ok(Scores { scored, left_out }),
    }
}

/// Returns the value that ranks `entry`. `key` is a path from the task's result, or from the entry
/// as `sort` takes it. A trial may have it among its `metrics` instead.
fn metric(entry: &Value, key: Option<&str>) -> Value {
    let Some(key) = key else { return attribute(entry, "result") };
    let value = attribute(entry, &format!("result.{key}"));
    if !value.is_undefined() {
        value
    } else if key.split('.').next() == Some("result") {
        attribute(entry, key)
    } else {
        attribute(entry, &format!("metrics.{key}"))
    }
}

fn unknown_name(what: &str, name: &str, mapping: &Value) -> Error {
    let names: Vec<_> = compare::items(mapping).iter().map(Value::to_string).collect();
    let names = || names.iter().map(String::as_str);
    let fix =
        did_you_mean(name, names()).unwrap_or_else(|| format!("use {}", one_of(names().take(10))));
    invalid(format!("{what} `{name}`; {fix}"))
}

/// Returns the candidate with the best score. The first of equal candidates wins.
fn pick<T>(candidates: &[T], score: impl Fn(&T) -> Number, lowest: bool) -> Option<&T> {
    let usable = candidates.iter().filter(|candidate| !score(candidate).float().is_nan());
    usable.reduce(|winner, next| {
        let order = score(next).compare(&score(winner));
        let wins = order.is_some_and(|order| if lowest { order.is_lt() } else { order.is_gt() });
        if wins { next } else { winner }
    })
}

/// Finds the setting with the best mean score over `axes`. Returns that setting's best task, with
/// the keys `mean` and `runs` added.
fn best_mean(scored: &[ScoredTask], axes: &Value, lowest: bool) -> Result<Option<Value>, Error> {
    let axes = if is_list(axes) { compare::items(axes) } else { vec![axes.clone()] };
    let mut settings: IndexMap<String, Vec<&ScoredTask>> = IndexMap::new();
    for task in scored {
        let matrix = attribute(&task.entry, "matrix");
        let names = compare::items(&matrix);
        if let Some(axis) = axes.iter().find(|axis| !names.contains(axis)) {
            return Err(unknown_name("the matrix has no axis", &axis.to_string(), &matrix));
        }
        let others = names.iter().filter(|name| !axes.contains(name));
        let setting = others.map(|name| super::bridge::spelled(&matrix, name)).collect::<Vec<_>>();
        settings.entry(format!("{setting:?}")).or_default().push(task);
    }
    let mean = |tasks: &Vec<&ScoredTask>| {
        let (sum, size) = tasks
            .iter()
            .fold((0.0, 0.0), |(sum, size), task| (sum + task.score.float(), size + 1.0));
        Number::from(sum / size)
    };
    let settings: Vec<_> = settings.into_values().map(|tasks| (mean(&tasks), tasks)).collect();
    let Some((mean, tasks)) = pick(&settings, |(mean, _)| mean.clone(), lowest) else {
        return Ok(None);
    };
    Ok(pick(tasks, |task| task.score.clone(), lowest).map(|winner| {
        let own = ["matrix", "status", "result", "metrics"]
            .into_iter()
            .map(|name| (name, attribute(&winner.entry, name)));
        let entries = tasks.iter().map(|task| task.entry.clone()).collect();
        own.filter(|(_, value)| !value.is_undefined())
            .chain([("mean", mean.to_value()), ("runs", entries)])
            .collect()
    }))
}
