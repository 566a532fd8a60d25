//! The combined contents of a playbook's journals. Each line has a time, so neither the order of
//! reading nor a duplicate line matters.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::{Success, TaskIdentity, short_name};

const DAY: u64 = 24 * 3600 * 1_000_000_000;
/// How long an older success of a task is kept, and how many of them.
const OLDER_AGE: u64 = 90 * DAY;
const MAX_OLDER: usize = 31;
/// How long the last success of a task is kept.
const LATEST_AGE: u64 = 400 * DAY;

/// A line of a journal. Times are nanoseconds since 1970.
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
    #[serde(rename = "take_back")]
    Invalidate {
        time: u64,
        steps: Vec<String>,
        tasks: Vec<String>,
    },
    /// No earlier success at all may be reused, since what happened then is unknown.
    Gap {
        time: u64,
    },
}

/// The successes, attempts and invalidations of all runs, indexed for lookup.
#[derive(Default)]
pub struct JournalHistory {
    /// The successes of each task, by task id, oldest first.
    successes: HashMap<String, Vec<Rc<Success>>>,
    /// When the last attempt of each task began.
    attempts: HashMap<String, u64>,
    /// When each step was last invalidated.
    invalidated_steps: HashMap<String, u64>,
    /// When each task was last invalidated.
    invalidated_tasks: HashMap<String, u64>,
    /// The time of the latest `Line::Gap`.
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
            | Self::Invalidate { time, .. }
            | Self::Gap { time } => *time,
        }
    }
}

impl JournalHistory {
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
                if let Err(position) =
                    known.binary_search_by_key(&success.began, |other| other.began)
                {
                    known.insert(position, success);
                }
            }
            Line::Invalidate { time, steps, tasks } => {
                for step in steps {
                    raise(&mut self.invalidated_steps, step, time);
                }
                for task in tasks {
                    raise(&mut self.invalidated_tasks, task, time);
                }
            }
            Line::Gap { time } => self.gap = self.gap.max(time),
        }
    }

    pub(super) fn successes_mut(&mut self) -> impl Iterator<Item = &mut Rc<Success>> {
        self.successes.values_mut().flatten()
    }

    pub fn is_empty(&self) -> bool {
        self.successes.is_empty()
    }

    /// The successes of `task`, newest first.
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

    /// The time from the start of the task's last attempt to the start of the next run, if that
    /// attempt has not succeeded. `None` also once the runs of that time have been compacted away.
    pub fn unfinished_period(&self, task: &str) -> Option<Range<u64>> {
        let began = self.last_attempt(task)?;
        let starts = || self.runs.iter().map(|(time, _)| *time);
        let has_succeeded = self.successes_of(task).any(|success| success.began >= began);
        let is_known = starts().any(|time| time <= began);
        let next_run = starts().filter(|time| *time > began).min();
        (is_known && !has_succeeded).then_some(began..next_run.unwrap_or(u64::MAX))
    }

    /// Whether no other attempt of the task can have written to its files since `success` began.
    pub fn is_latest(&self, success: &Success) -> bool {
        let TaskIdentity { id, step, .. } = &success.task;
        let overlaps =
            |other: &Rc<Success>| other.began != success.began && other.ended > success.began;
        // A step without an id is known by its command, so a run that lacked it may have had it
        // edited.
        let mut later_runs = self.runs.iter().filter(|(time, _)| *time > success.began).peekable();
        let name = later_runs.peek().map(|_| step_name(step)).unwrap_or_default();
        !self.has_attempt_since(id, success.began)
            && !self.successes_of(id).any(overlaps)
            && later_runs.all(|(_, steps)| steps.contains(&name))
    }

    pub fn is_invalidated(&self, success: &Success) -> bool {
        let times = [
            self.invalidated_steps.get(&success.task.step),
            self.invalidated_tasks.get(&success.task.id),
            Some(&self.gap),
        ];
        times.into_iter().flatten().any(|time| *time > success.began)
    }

    /// The lines that preserve all of the history that can still matter. `live_since` is the start
    /// of the oldest run that is still going on.
    pub(super) fn compacted(&self, now: u64, live_since: Option<u64>) -> Vec<Line> {
        let is_younger = |time: u64, age| time.saturating_add(age) > now;
        let mut lines = vec![Line::Gap { time: self.gap }];
        for (id, successes) in &self.successes {
            let mut newest_first = successes.iter().rev();
            let Some(last) = newest_first.next().filter(|last| is_younger(last.ended, LATEST_AGE))
            else {
                continue;
            };
            // `Run` lines are dropped, so an `Attempt` line must mark this success as superseded.
            if !self.is_latest(last) {
                lines.push(Line::Attempt { time: last.began + 1, task: id.clone() });
            }
            let may_be_reused = |older: &&Rc<Success>| {
                older.outputs.is_some()
                    && is_younger(older.ended, OLDER_AGE)
                    && !self.is_invalidated(older)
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
        let steps = recent(&self.invalidated_steps).into_iter();
        let tasks = recent(&self.invalidated_tasks).into_iter();
        lines.extend(steps.map(|(step, time)| Line::Invalidate {
            time,
            steps: vec![step],
            tasks: Vec::new(),
        }));
        lines.extend(tasks.map(|(task, time)| Line::Invalidate {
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
