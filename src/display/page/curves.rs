//! Collects a run's metrics as curves, in memory that does not grow with the number of points.

use std::collections::BTreeMap;
use std::time::Duration;

use indexmap::IndexMap;
use playbook_format::mask::Mask;
use playbook_protocol::Value;
use serde::Serialize;

use super::series::{Columns, MAX_COUNTERS, Point, Series};

/// The points that all curves of a run share, and the bounds on the share of one curve.
const ALL_POINTS: usize = 300_000;
const MIN_POINTS: usize = 16;
const MAX_POINTS: usize = 4096;

/// The most curves that one task has in the report.
const MAX_NAMES: usize = 100;

/// The names that count a task's progress, and are no curves of their own.
const COUNTERS: [&str; 8] =
    ["step", "global_step", "iteration", "iter", "batch", "epoch", "episode", "round"];

#[derive(Default)]
pub struct Curves {
    tasks: BTreeMap<usize, TaskCurves>,
    /// The number of curves of all tasks.
    count: usize,
}

#[derive(Default)]
struct TaskCurves {
    started: Duration,
    /// The names of the task's counters, and the latest value of each.
    counters: Vec<String>,
    latest: [Option<f64>; MAX_COUNTERS],
    series: IndexMap<String, Series>,
    has_more_names: bool,
}

/// A task's curves as the page's script reads them.
#[derive(Serialize)]
pub struct TaskColumns<'a> {
    series: Vec<Columns<'a>>,
    has_more_names: bool,
}

impl Curves {
    pub fn start(&mut self, task: usize, time: Duration) {
        self.tasks.entry(task).or_default().started = time;
    }

    pub fn restart(&mut self, task: usize) {
        if let Some(task) = self.tasks.get_mut(&task) {
            task.series.values_mut().for_each(Series::restart);
        }
    }

    pub fn add(&mut self, task: usize, time: Duration, values: &Value) {
        let limit = self.limit();
        let task = self.tasks.entry(task).or_default();
        let mut numbers = Vec::new();
        collect_numbers("", values, &mut numbers);
        task.advance_counters(&numbers);
        let time = time.saturating_sub(task.started).as_secs_f64();
        let counters = task.latest.map(|latest| latest.unwrap_or(f64::NAN));
        let given = std::array::from_fn(|index| {
            numbers.iter().any(|(name, _)| task.counters.get(index) == Some(name))
        });
        for (name, value) in numbers {
            let is_new = !task.series.contains_key(&name);
            if COUNTERS.contains(&name.as_str()) && task.counters.contains(&name) {
                continue;
            }
            if is_new && task.series.len() == MAX_NAMES {
                task.has_more_names = true;
                continue;
            }
            self.count += usize::from(is_new);
            task.series.entry(name).or_default().push(
                Point { value, time, counters },
                given,
                limit,
            );
        }
    }

    /// Masks the secrets in names, and drops the points whose values hold one.
    pub fn mask(&mut self, mask: &Mask) {
        // Spelling out every point takes long, and most secrets cannot be part of a number.
        let is_numeric =
            |text: &String| text.chars().all(|c| c.is_ascii_digit() || "-.".contains(c));
        let has_numeric = mask.spellings().iter().any(is_numeric);
        for task in self.tasks.values_mut() {
            for name in &mut task.counters {
                *name = mask.text(name).into();
            }
            for (name, mut series) in std::mem::take(&mut task.series) {
                if has_numeric {
                    series.retain(|value| mask.text(&value.to_string()) == value.to_string());
                }
                if !series.is_empty() {
                    task.series.insert(mask.text(&name).into(), series);
                }
            }
        }
    }

    /// Returns the curves of each task that has any, by the task's id.
    pub fn finish(&mut self) -> BTreeMap<usize, TaskColumns<'_>> {
        let limit = self.limit();
        self.tasks.retain(|_, task| !task.series.is_empty());
        for series in self.tasks.values_mut().flat_map(|task| task.series.values_mut()) {
            series.thin(limit);
        }
        let tasks = self.tasks.iter().map(|(id, task)| {
            let series = task.series.iter().map(|(name, own)| own.columns(name, &task.counters));
            (*id, TaskColumns { series: series.collect(), has_more_names: task.has_more_names })
        });
        tasks.collect()
    }

    fn limit(&self) -> usize {
        (ALL_POINTS / self.count.max(1)).clamp(MIN_POINTS, MAX_POINTS)
    }
}

impl TaskCurves {
    /// A counter has one of the usual names, or is a whole number that leads the task's first line.
    fn advance_counters(&mut self, numbers: &[(String, f64)]) {
        let is_first_line = self.series.is_empty() && self.counters.is_empty();
        for (position, (name, value)) in numbers.iter().enumerate() {
            let leads = is_first_line && position == 0 && numbers.len() > 1 && value.fract() == 0.0;
            let is_counter = leads || COUNTERS.contains(&name.as_str());
            if is_counter && self.counters.len() < MAX_COUNTERS && !self.counters.contains(name) {
                self.counters.push(name.clone());
            }
            if let Some(index) = self.counters.iter().position(|counter| counter == name) {
                // A fraction shows that a name which merely led the first line counts nothing.
                let counts = value.fract() == 0.0 || COUNTERS.contains(&name.as_str());
                self.latest[index] = counts.then_some(*value);
            }
        }
    }
}

/// Adds the numbers in `value`. Those of a nested mapping get names such as `val.loss`.
fn collect_numbers(name: &str, value: &Value, numbers: &mut Vec<(String, f64)>) {
    let number = match value {
        Value::Map(entries) => {
            for entry in entries {
                match entry {
                    (Value::Text(key), value) if name.is_empty() => {
                        collect_numbers(key, value, numbers);
                    }
                    (Value::Text(key), value) => {
                        collect_numbers(&format!("{name}.{key}"), value, numbers);
                    }
                    _ => {}
                }
            }
            return;
        }
        #[expect(clippy::cast_precision_loss, reason = "a chart has fewer pixels")]
        Value::Int(number) => Some(*number as f64),
        Value::Float(number) => Some(*number),
        Value::BigInt(digits) => digits.parse().ok(),
        // A stored run has these three as text, since JSON lacks them.
        Value::Text(text) if ["NaN", "Infinity", "-Infinity"].contains(&text.as_str()) => {
            text.parse().ok()
        }
        _ => None,
    };
    numbers.extend(number.map(|number| (name.into(), number)));
}
