//! What the journals of a playbook say when they are taken together. Each line has a time, so the
//! order in which they are read does not matter, and neither does a line that comes twice.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::{Success, TaskIdentity, short_name};

const DAY: u64 = 24 * 3600 * 1_000_000_000;
/// How long an older success of a task is kept, and how many of them.
const OLDER_AGE: u64 = 90 * DAY;
const MAX_OLDER: usize = 31;
/// How long the last success of a task is kept.
const LATEST_AGE: u64 = 400 * DAY;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Line {
    /// A run has begun to start steps. `steps` has a short name for each step of its playbook.
    Run {
        time: u64,
        steps: HashSet<String>,
    },
    Attempt {
        time: u64,
        task: String,
    },
    Success(#[serde(with = "shared")] Rc<Success>),
    /// No earlier success of these steps and tasks may be reused.
    TakeBack {
        time: u64,
        steps: Vec<String>,
        tasks: Vec<String>,
    },
    /// No earlier success at all may be reused, since what happened then is unknown.
    Gap {
        time: u64,
    },
}

#[derive(Default)]
pub struct History {
    /// By each task's id, oldest first.
    successes: HashMap<String, Vec<Rc<Success>>>,
    /// These three hold the latest time for each task or step.
    attempts: HashMap<String, u64>,
    steps_taken_back: HashMap<String, u64>,
    tasks_taken_back: HashMap<String, u64>,
    gap: u64,
    runs: Vec<(u64, HashSet<String>)>,
}

impl Line {
    pub fn run<'a>(time: u64, steps: impl Iterator<Item = &'a str>) -> Self {
        Self::Run { time, steps: steps.map(step_name).collect() }
    }

    pub fn time(&self) -> u64 {
        match self {
            Self::Success(success) => success.ended,
            Self::Run { time, .. }
            | Self::Attempt { time, .. }
            | Self::TakeBack { time, .. }
            | Self::Gap { time } => *time,
        }
    }
}

impl History {
    pub(super) fn add(&mut self, line: Line) {
        let raise = |times: &mut HashMap<String, u64>, name, time: u64| {
            let latest = times.entry(name).or_default();
            *latest = time.max(*latest);
        };
        match line {
            Line::Run { time, steps } => self.runs.push((time, steps)),
            Line::Attempt { time, task } => raise(&mut self.attempts, task, time),
            Line::Success(success) => {
                let known = self.successes.entry(success.task.id.clone()).or_default();
                if let Err(place) = known.binary_search_by_key(&success.began, |other| other.began)
                {
                    known.insert(place, success);
                }
            }
            Line::TakeBack { time, steps, tasks } => {
                for step in steps {
                    raise(&mut self.steps_taken_back, step, time);
                }
                for task in tasks {
                    raise(&mut self.tasks_taken_back, task, time);
                }
            }
            Line::Gap { time } => self.gap = self.gap.max(time),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.successes.is_empty()
    }

    /// Newest first.
    pub fn successes_of(&self, task: &str) -> impl Iterator<Item = &Rc<Success>> {
        self.successes.get(task).into_iter().flatten().rev()
    }

    /// The last success of each task.
    pub fn latest_successes(&self) -> impl Iterator<Item = &Rc<Success>> {
        self.successes.values().filter_map(|successes| successes.last())
    }

    /// When the task's last attempt began.
    pub fn last_attempt(&self, task: &str) -> Option<u64> {
        self.attempts.get(task).copied()
    }

    pub fn has_attempt_since(&self, task: &str, time: u64) -> bool {
        self.last_attempt(task) > Some(time)
    }

    /// Whether no other attempt of the task can have written to its files since `success` began.
    pub fn is_latest(&self, success: &Success) -> bool {
        let TaskIdentity { id, step, .. } = &success.task;
        let overlaps =
            |other: &Rc<Success>| other.began != success.began && other.ended > success.began;
        // A step without an id is known by its command, so a run that lacked it may have had it edited.
        let mut later_runs = self.runs.iter().filter(|(time, _)| *time > success.began).peekable();
        let name = later_runs.peek().map(|_| step_name(step)).unwrap_or_default();
        !self.has_attempt_since(id, success.began)
            && !self.successes_of(id).any(overlaps)
            && later_runs.all(|(_, steps)| steps.contains(&name))
    }

    pub fn is_taken_back(&self, success: &Success) -> bool {
        let times = [
            self.steps_taken_back.get(&success.task.step),
            self.tasks_taken_back.get(&success.task.id),
            Some(&self.gap),
        ];
        times.into_iter().flatten().any(|time| *time > success.began)
    }

    /// Lines that say all of this which can still matter. `live_since` is when the oldest run began
    /// that is still going on.
    pub(super) fn condensed(&self, now: u64, live_since: Option<u64>) -> Vec<Line> {
        let is_younger = |time: u64, age| time.saturating_add(age) > now;
        let mut lines = vec![Line::Gap { time: self.gap }];
        for (id, successes) in &self.successes {
            let mut newest_first = successes.iter().rev();
            let Some(last) = newest_first.next().filter(|last| is_younger(last.ended, LATEST_AGE))
            else {
                continue;
            };
            // The lines of `Run` go, so what they said of this success is said by an attempt.
            if !self.is_latest(last) {
                lines.push(Line::Attempt { time: last.began + 1, task: id.clone() });
            }
            let may_be_reused = |older: &&Rc<Success>| {
                older.outputs.is_some()
                    && is_younger(older.ended, OLDER_AGE)
                    && !self.is_taken_back(older)
            };
            let mut keys = HashSet::from([last.key.digest()]);
            let older = newest_first
                .filter(may_be_reused)
                .filter(|older| keys.insert(older.key.digest()))
                .take(MAX_OLDER);
            lines.extend([last].into_iter().chain(older).cloned().map(Line::Success));
        }
        let recent = |times: &HashMap<String, u64>| {
            let kept = times.iter().filter(|(_, time)| is_younger(**time, LATEST_AGE + DAY));
            kept.map(|(name, time)| (name.clone(), *time)).collect::<Vec<_>>()
        };
        let is_implied = |task: &str, time| {
            self.successes_of(task).next().is_some_and(|last| last.began >= time)
        };
        let attempts = recent(&self.attempts)
            .into_iter()
            .filter(|(task, time)| live_since.is_some() || !is_implied(task, *time));
        lines.extend(attempts.map(|(task, time)| Line::Attempt { time, task }));
        let (steps, tasks) = (
            recent(&self.steps_taken_back).into_iter(),
            recent(&self.tasks_taken_back).into_iter(),
        );
        lines.extend(steps.map(|(step, time)| Line::TakeBack {
            time,
            steps: vec![step],
            tasks: Vec::new(),
        }));
        lines.extend(tasks.map(|(task, time)| Line::TakeBack {
            time,
            steps: Vec::new(),
            tasks: vec![task],
        }));
        let runs =
            self.runs.iter().filter(|(time, _)| live_since.is_some_and(|since| *time > since));
        lines.extend(runs.map(|(time, steps)| Line::Run { time: *time, steps: steps.clone() }));
        lines
    }
}

/// A success is stored as itself, though it is shared in memory.
mod shared {
    use serde::{Deserializer, Serializer};

    use super::{Deserialize, Rc, Serialize, Success};

    pub fn serialize<S: Serializer>(success: &Rc<Success>, out: S) -> Result<S::Ok, S::Error> {
        Success::serialize(success, out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(text: D) -> Result<Rc<Success>, D::Error> {
        Success::deserialize(text).map(Rc::new)
    }
}

fn step_name(step: &str) -> String {
    short_name(&step)[..16].into()
}
