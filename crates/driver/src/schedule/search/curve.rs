//! The values of the objective that a trial has logged, each with the task that it came from.

use crate::schedule::queue::TaskId;
use crate::store::StoredTrial;

/// How many values of the objective are kept for each trial.
const MAX_POINTS: usize = 10_000;

#[derive(Default)]
pub struct Curve {
    points: Vec<(Option<TaskId>, f64)>,
    /// The tasks that have logged a value or lost a line. The one that has done so last comes last.
    sources: Vec<Source>,
}

struct Source {
    task: Option<TaskId>,
    count: usize,
    /// `None` if a line has been lost since, which may have had a later value.
    last: Option<f64>,
}

impl Curve {
    /// How many values have been logged, which may be more than are kept.
    pub fn count(&self) -> usize {
        self.sources.iter().map(|source| source.count).sum()
    }

    pub fn add(&mut self, task: Option<TaskId>, value: f64) {
        if self.points.len() < MAX_POINTS {
            self.points.push((task, value));
        }
        self.move_to_end(task, Some(value));
    }

    /// Notes that a line of the task's metrics has been left out.
    pub fn lose_line(&mut self, task: Option<TaskId>) {
        self.move_to_end(task, None);
    }

    fn move_to_end(&mut self, task: Option<TaskId>, last: Option<f64>) {
        let known = self.sources.iter().rposition(|source| source.task == task);
        let count = known.map_or(0, |position| self.sources.remove(position).count);
        self.sources.push(Source { task, count: count + usize::from(last.is_some()), last });
    }

    /// The last value that `task` has logged, if that is known.
    pub fn last_of(&self, task: Option<TaskId>) -> Option<f64> {
        self.sources.iter().find(|source| source.task == task)?.last
    }

    pub fn forget(&mut self, task: Option<TaskId>) {
        self.points.retain(|(source, _)| *source != task);
        self.sources.retain(|source| source.task != task);
    }

    /// Puts the values into `record`. Without any, it keeps those of an earlier run.
    pub fn write_to(&self, record: &mut StoredTrial) {
        if let Some(source) = self.sources.last() {
            record.curve = self.points.iter().map(|(_, value)| format!("{value:?}")).collect();
            record.last = source.last.map(|last| format!("{last:?}"));
            record.is_last_lost = source.last.is_none();
        }
    }
}
