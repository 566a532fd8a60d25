//! The child run of one task.

use std::collections::HashSet;

use playbook_sdk::observer::StepEnd;
use playbook_sdk::{Map, Result, Value};

use crate::client::Client;
use crate::entries::{Batch, numbers};

/// The names that count a task's points, in the order in which playbook's own report tries them.
const COUNTERS: [&str; 8] =
    ["step", "global_step", "iteration", "iter", "batch", "epoch", "episode", "round"];

/// How many numbers of a result become metrics. A larger result is data, and no score.
const MAX_RESULT_METRICS: usize = 100;

pub struct TaskRun {
    pub id: String,
    /// What has not been sent yet.
    pub pending: Batch,
    /// The name that gives MLflow's `step`, once a point has had one.
    counter: Option<&'static str>,
    step: i64,
    points: i64,
    metric_names: HashSet<String>,
}

impl TaskRun {
    pub fn new(id: String) -> Self {
        let pending = Batch::default();
        Self { id, pending, counter: None, step: 0, points: 0, metric_names: HashSet::new() }
    }

    pub fn add_point(&mut self, values: &Map, time: i64) {
        let count = |name: &str| values.get(name).and_then(Value::as_i64);
        self.counter = self.counter.or_else(|| COUNTERS.into_iter().find(|it| count(it).is_some()));
        self.step = self.counter.map_or(self.points, |name| count(name).unwrap_or(self.step));
        self.points += 1;
        for (name, value) in numbers(values) {
            self.pending.metric(&name, value, time, self.step);
            self.metric_names.insert(name);
        }
    }

    pub fn add_outcome(&mut self, task: &StepEnd, time: i64) {
        self.pending.tag("playbook.status", &task.status);
        if let Some(error) = &task.error {
            self.pending.tag("playbook.error", error);
        }
        let scores = match &task.result {
            Value::Object(result) => numbers(result),
            other => numbers(&Map::from_iter([("result".into(), other.clone())])),
        };
        for (name, value) in scores.into_iter().take(MAX_RESULT_METRICS) {
            // A result must not pass for a point of the curve of the same name.
            let prefix = if self.metric_names.contains(&name) { "result." } else { "" };
            self.pending.metric(&format!("{prefix}{name}"), value, time, 0);
        }
    }

    pub fn flush(&mut self, client: &Client) -> Result<()> {
        client.log(&self.id, std::mem::take(&mut self.pending))
    }
}
