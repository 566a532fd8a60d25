//! A `matrix` with `sys_sampler`, whose items a plugin chooses.

use playbook_protocol::Value;

use super::shape::Shape::{Any, Count, Either, Flag, List, Matrix, Number, Record, Text};
use super::shape::{Field, Shape, field};
use super::{MAX_STEPS, check, units};
use crate::context::json;
use crate::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean, shorten};
use crate::yaml::{Entry, Node};

pub const SAMPLER_KEY: &str = "sys_sampler";

pub(super) const SAMPLER: Field = field("sys_sampler", SETTINGS)
    .about("Makes the matrix a search, whose items a plugin chooses from the finished ones");

const SETTINGS: Shape = Record(&[&[
    field("plugin", Text).required().about("The name of a declared plugin that is a sampler"),
    field("trials", Count).required().about("How many items to run"),
    field("minimize", Text).about("The result or metric that is better the lower it is"),
    field("maximize", Text).about("The result or metric that is better the higher it is"),
    field("seed", Count).about("The seed of the sampler's randomness; by default, a random one"),
]]);

/// An axis of a matrix that has no sampler.
pub(super) const VALUES: Shape = List(&Any);

/// An axis of a search.
pub(super) const AXIS: Shape = Either(&[VALUES, RANGE]);

const RANGE: Shape = Record(&[&[
    field("from", Number).required().about("In a search, the lowest value"),
    field("to", Number).required().about("The highest value; whole numbers if both ends are"),
    field("log", Flag).about("Gives each factor of ten the same share of the range"),
]]);

/// The largest whole number that a sampler's JSON reader is sure to hold exactly.
const MAX_WHOLE: f64 = 1e15;

/// A search whose keys are all known and valid.
pub struct Search {
    pub trials: usize,
    /// The name of the result or metric that ranks the trials.
    pub objective: String,
    pub maximizes: bool,
    pub seed: Option<u32>,
    axes: Vec<Axis>,
}

struct Axis {
    key: Node,
    range: Range,
}

enum Range {
    Float { from: f64, to: f64, log: bool },
    Whole { from: i64, to: i64, log: bool },
    Choice(Vec<Node>),
}

impl Search {
    /// Reads an expanded `matrix` that has `sys_sampler`. Returns `None` if a part of it is not
    /// known yet, once the other parts are checked.
    pub fn read(matrix: &Node) -> Result<Option<Self>, Diagnostic> {
        let mut problems = Diagnostics::default();
        check::whole(matrix, &Matrix, "`matrix`", &mut problems);
        if let Some(error) = problems.first_error() {
            return Err(error.clone());
        }
        let Some(settings) = matrix.get(SAMPLER_KEY) else { return Ok(None) };
        let (objective, maximizes) = objective(settings)?;
        let count = |key| settings.get_text(key)?.parse::<u32>().ok();
        let trials = count("trials").map_or(1, |trials| trials as usize);
        if !(1..=MAX_STEPS).contains(&trials) {
            let span = &settings.get("trials").unwrap_or(settings).span;
            return Err(Diagnostic::error(span, format!("`trials` must be from 1 to {MAX_STEPS}")));
        }
        if matrix.entries().len() == 1 {
            return Err(Diagnostic::error(&matrix.span, "this search has no axis")
                .label("add one like `lr: {from: 1e-5, to: 0.1, log: true}` or `size: [1, 2]`"));
        }
        let known = matrix.entries().iter().filter(|axis| !axis.value.has_templates());
        let axes = known.filter(|axis| axis.name() != SAMPLER_KEY).map(Axis::read);
        let axes = axes.collect::<Result<_, _>>()?;
        let search = Self { trials, objective, maximizes, seed: count("seed"), axes };
        Ok((!matrix.has_templates()).then_some(search))
    }

    /// Some values of each axis, in lists of one length. They stand for the trials before the run.
    pub(super) fn examples(&self) -> Vec<Entry> {
        let lengths = self.axes.iter().map(|axis| match &axis.range {
            Range::Choice(values) => values.len(),
            _ => 2,
        });
        let rows = lengths.max().unwrap_or(1).min(self.trials);
        // Equal rows would look like two tasks that generate one file.
        let mut seen = std::collections::HashSet::new();
        let labels = |row: usize| -> Vec<String> {
            self.axes.iter().map(|axis| axis.example(row).label().spelled().to_string()).collect()
        };
        let rows: Vec<_> = (0..rows).filter(|row| seen.insert(labels(*row))).collect();
        let list = |axis: &Axis| Entry {
            key: axis.key.clone(),
            value: Node::new_list(&axis.key.span, rows.iter().map(|row| axis.example(*row))),
        };
        self.axes.iter().map(list).collect()
    }

    /// The argument of the contract's `begin`.
    pub fn describe(&self, seed: u32) -> Value {
        let direction = if self.maximizes { "maximize" } else { "minimize" };
        mapping([
            ("space", Value::List(self.axes.iter().map(Axis::describe).collect())),
            ("trials", Value::integer(&self.trials.to_string())),
            ("objective", Value::Text(self.objective.clone())),
            ("direction", Value::Text(direction.into())),
            ("seed", Value::Int(seed.into())),
        ])
    }

    /// Turns a sampler's proposal into a trial's values. An error completes "the plugin proposed".
    pub fn values_of(&self, proposal: &Value) -> Result<Vec<Entry>, String> {
        let Value::Map(proposed) = proposal else {
            return Err(format!("`{}`, which is not an object of values", shown(proposal)));
        };
        let is_for =
            |key: &Value, axis: &Axis| matches!(key, Value::Text(key) if key == axis.name());
        if let Some((key, _)) =
            proposed.iter().find(|(key, _)| !self.axes.iter().any(|axis| is_for(key, axis)))
        {
            return Err(format!("a value for {}, which is no axis", shown(key)));
        }
        let value_for = |axis: &Axis| {
            let name = axis.name();
            let found = proposed.iter().find(|(key, _)| is_for(key, axis));
            let (_, value) = found.ok_or_else(|| format!("no value for `{name}`"))?;
            let outside = || format!("`{}` for `{name}`, which is outside that axis", shown(value));
            Ok(Entry { key: axis.key.clone(), value: axis.admit(value).ok_or_else(outside)? })
        };
        self.axes.iter().map(value_for).collect()
    }
}

impl Axis {
    fn read(Entry { key, value }: &Entry) -> Result<Self, Diagnostic> {
        let name = key.text().unwrap_or_default();
        let range = if value.is_list() {
            check_choices(name, value)?;
            Range::Choice(value.items().to_vec())
        } else {
            range(name, value)?
        };
        Ok(Self { key: key.clone(), range })
    }

    fn name(&self) -> &str {
        self.key.text().unwrap_or_default()
    }

    fn node(&self, value: &Value) -> Node {
        Node::from_value(&self.key.span, value)
    }

    /// A float's examples avoid the ends and the middle, where an expression may divide by zero.
    fn example(&self, row: usize) -> Node {
        let row_number = u32::try_from(row).unwrap_or_default();
        match &self.range {
            Range::Choice(values) => values[row % values.len()].clone(),
            Range::Whole { from, to, .. } => {
                self.node(&Value::Int(to - i64::from(row_number) % (to - from + 1)))
            }
            Range::Float { from, to, .. } => {
                let position = (f64::from(row_number + 1) * 0.618_034).fract();
                self.node(&Value::Float(from + position * (to - from)))
            }
        }
    }

    fn describe(&self) -> Value {
        let name = ("name", Value::Text(self.name().into()));
        let kind = |word: &str| ("type", Value::Text(word.into()));
        let (word, from, to, log) = match &self.range {
            Range::Float { from, to, log } => {
                ("float", Value::Float(*from), Value::Float(*to), log)
            }
            Range::Whole { from, to, log } => ("int", Value::Int(*from), Value::Int(*to), log),
            Range::Choice(values) => {
                let values = Value::List(values.iter().map(Node::to_value).collect());
                return mapping([name, kind("choice"), ("values", values)]);
            }
        };
        mapping([name, kind(word), ("from", from), ("to", to), ("log", Value::Bool(*log))])
    }

    /// Returns the axis's own form of `value`, if the axis has it. Not every language's JSON tells
    /// `1` from `1.0`.
    fn admit(&self, value: &Value) -> Option<Node> {
        let proposed = as_json(value);
        match &self.range {
            Range::Float { from, to, .. } => {
                let number = float(value).filter(|number| (from..=to).contains(&number))?;
                Some(self.node(&Value::Float(number)))
            }
            Range::Whole { from, to, .. } => {
                let number: i64 = float(value)?.to_string().parse().ok()?;
                (from..=to).contains(&&number).then(|| self.node(&Value::Int(number)))
            }
            Range::Choice(values) => {
                let equal = values.iter().find(|own| as_json(&own.to_value()) == proposed);
                let is_same_number =
                    |own: &&Node| float(value).is_some() && float(&own.to_value()) == float(value);
                equal.or_else(|| values.iter().find(is_same_number)).cloned()
            }
        }
    }
}

/// Explains a mapping under a `matrix` without a sampler, if it was meant for a search.
pub(super) fn lacks_sampler(entry: &Entry) -> Option<Diagnostic> {
    let name = entry.name();
    if !entry.value.is_map() {
        None
    } else if entry.value.entry("plugin").is_some() {
        let fix = did_you_mean(name, [SAMPLER_KEY]);
        let error = Diagnostic::error(&entry.key.span, format!("unknown key `{name}` in `matrix`"));
        Some(error.label(fix.unwrap_or_else(|| format!("a sampler goes under `{SAMPLER_KEY}`"))))
    } else if entry.value.entry("from").is_some() {
        let message = format!("`{name}` is a range, and only a search can choose from one");
        Some(Diagnostic::error(&entry.value.span, message).label("list its values").help(
            "for a search, add `sys_sampler: {plugin: search, trials: 50, minimize: loss}` to `matrix`",
        ))
    } else {
        None
    }
}

/// Returns the objective's name, and whether it is to be maximized.
fn objective(settings: &Node) -> Result<(String, bool), Diagnostic> {
    match (settings.get("minimize"), settings.get("maximize")) {
        (Some(lowest), Some(highest)) => {
            Err(Diagnostic::error(&highest.span, "a search has `minimize` or `maximize`, not both")
                .label("remove one")
                .related(&lowest.span, "the other"))
        }
        (Some(name), None) => Ok((name.spelled().into(), false)),
        (None, Some(name)) => Ok((name.spelled().into(), true)),
        (None, None) => {
            Err(Diagnostic::error(&settings.span, "`sys_sampler` needs `minimize` or `maximize`")
                .label("name the result that ranks the trials, as in `minimize: loss`"))
        }
    }
}

fn range(name: &str, range: &Node) -> Result<Range, Diagnostic> {
    let error = |span: &Span, why: &str, fix: &str| {
        Err(Diagnostic::error(span, format!("the range of `{name}` {why}")).label(fix))
    };
    let [low, high] = ["from", "to"].map(|key| range.get(key).unwrap_or(range));
    let [from, to] = [low, high].map(|end| end.spelled().parse::<f64>().unwrap_or(f64::NAN));
    let log = range.get_text("log").and_then(units::flag) == Some(true);
    let is_whole = |end: &Node| !end.spelled().contains(['.', 'e', 'E']);
    if from > to {
        error(&range.span, "ends before it starts", "swap `from` and `to`")
    } else if log && from <= 0.0 {
        error(&low.span, "has `log`, so it must start above 0", "raise this, or remove `log`")
    } else if !(to - from).is_finite() {
        error(&range.span, "is wider than a number can be", "narrow it")
    } else if !is_whole(low) || !is_whole(high) {
        Ok(Range::Float { from, to, log })
    } else if low.spelled() == "0" && high.spelled() == "1" {
        let fix = "write `to: 1.0` for any number between them, or `[0, 1]` for these two";
        error(&range.span, "has only the whole numbers 0 and 1", fix)
    } else if from.abs().max(to.abs()) > MAX_WHOLE {
        error(&range.span, "is past the limit of 1e15 for whole numbers", "write an end with `.0`")
    } else {
        let [from, to] = [low, high].map(|end| end.spelled().parse().unwrap_or_default());
        Ok(Range::Whole { from, to, log })
    }
}

fn check_choices(name: &str, list: &Node) -> Result<(), Diagnostic> {
    if name == "exclude" && list.items().iter().all(Node::is_map) {
        return Err(Diagnostic::error(&list.span, "a search cannot have `exclude`")
            .label("give the step a `when`, which skips the trials that it does not hold for"));
    } else if list.items().is_empty() {
        return Err(Diagnostic::error(&list.span, "with an empty axis, the step would never run")
            .label("add a value, or use `when`"));
    }
    let mut seen = std::collections::HashMap::new();
    for value in list.items() {
        let first = *seen.entry(shown_in_full(&value.to_value())).or_insert(value);
        if first.spelled() != value.spelled() {
            let message = format!("a sampler cannot tell these two values of `{name}` apart");
            return Err(Diagnostic::error(&value.span, message)
                .label("put both in quotes")
                .related(&first.span, "the same number"));
        }
    }
    Ok(())
}

fn mapping<const N: usize>(entries: [(&str, Value); N]) -> Value {
    Value::Map(entries.map(|(key, value)| (Value::Text(key.into()), value)).into())
}

fn float(value: &Value) -> Option<f64> {
    match value {
        Value::Float(number) => Some(*number),
        Value::Int(number) => number.to_string().parse().ok(),
        Value::BigInt(digits) => digits.parse().ok(),
        _ => None,
    }
}

/// A form of `value` that is equal for mappings whose keys differ only in order.
fn as_json(value: &Value) -> Option<serde_json::Value> {
    serde_json::from_str(&shown_in_full(value)).ok()
}

fn shown_in_full(value: &Value) -> String {
    json::to_string(value).unwrap_or_default()
}

fn shown(value: &Value) -> String {
    shorten(&shown_in_full(value), 60).into()
}
