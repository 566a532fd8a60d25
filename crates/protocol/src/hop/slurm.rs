//! The settings of a hop through Slurm.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::TaskNeeds;

/// A Slurm job, which runs one job of playbook's, or with `pack` one after another.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Slurm {
    /// The job name that the queue shows.
    pub name: String,
    pub partition: Option<String>,
    pub cpus: Option<u32>,
    /// The memory to request, in bytes.
    pub memory: Option<u64>,
    /// The GPUs to request, as `[TYPE:]COUNT`.
    pub gpus: Option<String>,
    /// The time limit, in Slurm's format.
    pub time: Option<String>,
    pub setup: Option<String>,
    pub options: Vec<String>,
    pub nodes: Option<u32>,
    pub tasks_per_node: Option<u32>,
    /// The most Slurm jobs that the tasks with these settings share.
    pub pack: Option<u32>,
    /// Whether to submit job arrays. `None` leaves that to the size of the sweep.
    pub array: Option<bool>,
    /// The name or address by which the nodes reach the machine that submits the job.
    pub address: Option<String>,
    pub signal: Option<TimeLimitSignal>,
    /// How many tasks of the step may be in the queue at once, as far as the driver knows.
    pub tasks_at_once: usize,
}

/// The signal that stops a step ahead of its Slurm job's time limit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct TimeLimitSignal {
    pub number: i32,
    /// `None` leaves the time to the length of the limit.
    pub before: Option<Duration>,
}

impl Slurm {
    /// Whether the step runs as ranks, each of which is told its number.
    pub fn has_ranks(&self) -> bool {
        self.nodes.is_some() || self.tasks_per_node.is_some()
    }

    pub fn node_count(&self) -> u32 {
        self.nodes.unwrap_or(1)
    }

    /// How many copies of the step the Slurm job runs.
    pub fn rank_count(&self) -> u32 {
        self.node_count().saturating_mul(self.tasks_per_node.unwrap_or(1))
    }

    /// The time limit, if `time` is set and is not 0.
    pub fn time_limit(&self) -> Option<Duration> {
        Self::parse_time(self.time.as_deref()?).filter(|time| !time.is_zero())
    }

    /// Reads a time in one of Slurm's formats, such as `90`, `1:30:00` or `2-12`.
    pub fn parse_time(text: &str) -> Option<Duration> {
        let numbers = text.split(['-', ':']).map(|part| part.parse::<u32>().ok().map(u64::from));
        let numbers: Vec<_> = numbers.collect::<Option<_>>()?;
        let seconds_each: &[u64] = match (text.contains('-'), numbers.len()) {
            (true, 2..=4) => &[86_400, 3600, 60, 1],
            (false, 1 | 2) => &[60, 1],
            (false, 3) => &[3600, 60, 1],
            _ => return None,
        };
        let seconds = numbers.iter().zip(seconds_each).map(|(count, each)| count * each).sum();
        Some(Duration::from_secs(seconds))
    }

    pub(super) fn complete(&mut self, needs: &TaskNeeds) {
        self.name = needs.name.into();
        if !self.asks_for_cpus() {
            self.cpus = needs.resources.cpus.rounded_up();
        }
        // `needs` are those of one rank, and Slurm counts memory and GPUs for each node.
        let ranks_per_node = self.tasks_per_node.unwrap_or(1);
        if needs.resources.memory > 0 && !self.asks_for_memory() {
            self.memory = Some(needs.resources.memory.saturating_mul(ranks_per_node.into()));
        }
        if needs.total_gpus > 0 && !self.asks_for_gpus() {
            self.gpus = Some(needs.total_gpus.saturating_mul(ranks_per_node).to_string());
        }
    }

    /// Whether `cpus` or one of the options sets the job's number of CPUs.
    pub fn asks_for_cpus(&self) -> bool {
        let asks = |option: &String| option.starts_with("--cpus-per") || option.starts_with("-c");
        self.cpus.is_some() || self.options.iter().any(asks)
    }

    /// Whether `memory` or one of the options sets the job's memory. `srun` refuses `--mem` beside
    /// `--mem-per-cpu` or `--mem-per-gpu`.
    pub fn asks_for_memory(&self) -> bool {
        let asks = |option: &String| option.starts_with("--mem") && !option.starts_with("--mem-b");
        self.memory.is_some() || self.options.iter().any(asks)
    }

    /// Whether `gpus` or one of the options gives the job GPUs.
    pub fn asks_for_gpus(&self) -> bool {
        let asks = |option: &String| {
            ["--gpus", "-G"].iter().any(|start| option.starts_with(start))
                || ["--gres", "--tres-per"].iter().any(|start| option.starts_with(start))
                    && option.contains("gpu")
        };
        self.gpus.is_some() || self.options.iter().any(asks)
    }

    /// The value of the last option that is named `long` or `short`.
    pub fn option(&self, long: &str, short: &str) -> Option<&str> {
        self.options.iter().enumerate().rev().find_map(|(index, option)| {
            let joined = option
                .strip_prefix(long)
                .and_then(|rest| rest.strip_prefix('='))
                .or(option.strip_prefix(short))?;
            if joined.is_empty() {
                self.options.get(index + 1).map(String::as_str)
            } else {
                Some(joined)
            }
        })
    }
}
