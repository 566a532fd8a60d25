//! The settings of a hop through Slurm.

use serde::{Deserialize, Serialize};

use super::TaskNeeds;

/// A Slurm job, which runs one job of playbook's.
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
}

impl Slurm {
    pub(super) fn complete(&mut self, needs: &TaskNeeds) {
        self.name = needs.name.into();
        if !self.asks_for_cpus() {
            self.cpus = needs.resources.cpus.rounded_up();
        }
        if needs.resources.memory > 0 && !self.asks_for_memory() {
            self.memory = Some(needs.resources.memory);
        }
        if needs.total_gpus > 0 && !self.asks_for_gpus() {
            self.gpus = Some(needs.total_gpus.to_string());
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
