//! The `best` filter, which picks the winner of a sweep among the runs that worked.

use indexmap::IndexMap;
use minijinja::value::{Kwargs, ValueKind};
use minijinja::{Error, State, Value};

use super::compare;
use super::compare::{attribute, invalid, is_list, items_for, require, show};
use super::number::Number;
use super::tally::Tally;
use crate::diagnostic::{count, did_you_mean, one_of};

/// A run that has a score.
struct Scored {
    entry: Value,
    score: Number,
}

pub fn best(
    state: &State,
    runs: &Value,
    key: Option<&str>,
    options: &Kwargs,
) -> Result<Value, Error> {
    let lowest = options.get::<Option<Value>>("lowest")?.is_some_and(|flag| compare::holds(&flag));
    let over = options.get::<Option<Value>>("over")?;
    options.assert_all_used()?;
    let runs = items_for("best", runs)?;
    if let Some(other) = runs.iter().find(|run| attribute(run, "status").is_undefined()) {
        let found = show(other);
        return Err(invalid(format!(
            "`best` takes the runs of a step that has a `matrix`, not {found}"
        )));
    }
    let (scored, left_out) = score(&runs, key)?;
    let call = key.map_or_else(|| "best".into(), |key| format!("best(\"{key}\")"));
    let reasons: Vec<_> = left_out.iter().map(|(why, number)| format!("{number} {why}")).collect();
    let reasons = reasons.join(", ");
    let winner = match over {
        Some(axes) => best_mean(&scored, &axes, lowest)?,
        None => pick(&scored, |run| run.score.clone(), lowest).map(|run| run.entry.clone()),
    };
    let winner = winner.ok_or_else(|| match runs.len() {
        0 => invalid(format!("`{call}` has no runs to pick from")),
        _ => invalid(format!("`{call}` has no run left to pick from: {reasons}")),
    })?;
    if !left_out.is_empty() {
        let (left, all) = (runs.len() - scored.len(), count(runs.len(), "run"));
        let basis = attribute(&winner, "runs")
            .len()
            .map(|size| format!("; the winning mean is of {}", count(size, "run")))
            .unwrap_or_default();
        Tally::of(state).warn(format!("`{call}` leaves out {left} of {all}: {reasons}{basis}"));
    }
    Ok(winner)
}

/// The runs that have a score, and how many were left out for each reason.
fn score(
    runs: &[Value],
    key: Option<&str>,
) -> Result<(Vec<Scored>, IndexMap<&'static str, usize>), Error> {
    let (mut scored, mut left_out) = (Vec::new(), IndexMap::new());
    let mut has_key = false;
    for entry in runs {
        let value = metric(entry, key);
        has_key |= !value.is_undefined();
        let why = match (attribute(entry, "status").as_str(), Number::of(&value)) {
            (Some("failed"), _) => "failed",
            (Some("skipped"), _) => "skipped",
            (_, Some(score)) if score.float().is_nan() => "with NaN",
            (_, Some(score)) => {
                scored.push(Scored { entry: entry.clone(), score });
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
    let mut results = runs.iter().map(|entry| attribute(entry, "result"));
    match (key, results.find(|result| result.kind() == ValueKind::Map)) {
        (Some(key), Some(result)) if !has_key => Err(unknown("no result has", key, &result)),
        _ => Ok((scored, left_out)),
    }
}

/// `key` starts from the result. It may also be written as `sort` takes it, from the entry.
fn metric(entry: &Value, key: Option<&str>) -> Value {
    let Some(key) = key else { return attribute(entry, "result") };
    let value = attribute(entry, &format!("result.{key}"));
    if value.is_undefined() && key.split('.').next() == Some("result") {
        return attribute(entry, key);
    }
    value
}

fn unknown(what: &str, name: &str, mapping: &Value) -> Error {
    let names: Vec<_> = compare::items(mapping).iter().map(Value::to_string).collect();
    let names = || names.iter().map(String::as_str);
    let fix =
        did_you_mean(name, names()).unwrap_or_else(|| format!("use {}", one_of(names().take(10))));
    invalid(format!("{what} `{name}`; {fix}"))
}

/// Of equal candidates, the first wins.
fn pick<T>(candidates: &[T], score: impl Fn(&T) -> Number, lowest: bool) -> Option<&T> {
    let usable = candidates.iter().filter(|candidate| !score(candidate).float().is_nan());
    usable.reduce(|winner, next| {
        let order = score(next).compare(&score(winner));
        let wins = order.is_some_and(|order| if lowest { order.is_lt() } else { order.is_gt() });
        if wins { next } else { winner }
    })
}

/// The best run of the setting with the best mean over `axes`, with that `mean` and its `runs`.
fn best_mean(scored: &[Scored], axes: &Value, lowest: bool) -> Result<Option<Value>, Error> {
    let axes = if is_list(axes) { compare::items(axes) } else { vec![axes.clone()] };
    let mut settings: IndexMap<String, Vec<&Scored>> = IndexMap::new();
    for run in scored {
        let matrix = attribute(&run.entry, "matrix");
        let names = compare::items(&matrix);
        if let Some(axis) = axes.iter().find(|axis| !names.contains(axis)) {
            return Err(unknown("the matrix has no axis", &axis.to_string(), &matrix));
        }
        let others = names.iter().filter(|name| !axes.contains(name));
        let setting = others.map(|name| super::bridge::spelled(&matrix, name)).collect::<Vec<_>>();
        settings.entry(format!("{setting:?}")).or_default().push(run);
    }
    let mean = |runs: &Vec<&Scored>| {
        let (sum, size) =
            runs.iter().fold((0.0, 0.0), |(sum, size), run| (sum + run.score.float(), size + 1.0));
        Number::from(sum / size)
    };
    let settings: Vec<_> = settings.into_values().map(|runs| (mean(&runs), runs)).collect();
    let Some((mean, runs)) = pick(&settings, |(mean, _)| mean.clone(), lowest) else {
        return Ok(None);
    };
    Ok(pick(runs, |run| run.score.clone(), lowest).map(|winner| {
        let own = ["matrix", "status", "result"].map(|name| (name, attribute(&winner.entry, name)));
        let entries = runs.iter().map(|run| run.entry.clone()).collect();
        own.into_iter().chain([("mean", mean.to_value()), ("runs", entries)]).collect()
    }))
}
