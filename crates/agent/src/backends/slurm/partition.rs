//! Finds the jobs that their partitions can never run. By default Slurm takes such a job, and lets
//! it wait in case an operator changes the partition.

use std::time::Duration;

use playbook_format::diagnostic::count;
use playbook_protocol::{Failure, Slurm};
use playbook_system::run_context::RunContext;

use super::queue::{JobState, ask, client};

/// The reasons that such a job shows. Slurm also gives them while too many nodes are down.
const REASONS: [&str; 3] = ["PartitionConfig", "PartitionNodeLimit", "PartitionTimeLimit"];

/// The most that a partition gives to one job.
struct Limits {
    name: String,
    nodes: u32,
    time: Option<Duration>,
}

/// Fails if the waiting job `id` exceeds the limits of each of its partitions.
pub async fn check(
    slurm: &Slurm,
    id: &str,
    job: &JobState,
    run: &RunContext,
) -> Result<(), Failure> {
    if !REASONS.contains(&job.reason.as_str()) {
        return Ok(());
    }
    let mut sinfo = client("sinfo", run);
    sinfo.args(["--noheader", "--summarize", "--format=%R|%D|%s|%l"]);
    sinfo.arg(format!("--partition={}", job.partition));
    sinfo.args(slurm.option("--clusters", "-M").map(|names| format!("--clusters={names}")));
    let printed = ask(&mut sinfo).await.unwrap_or_default();
    let excesses: Option<Vec<_>> =
        printed.lines().filter_map(Limits::parse).map(|it| it.excess(slurm, job)).collect();
    match excesses.filter(|excesses| !excesses.is_empty()) {
        Some(excesses) => {
            Err(Failure::system(format!("job {id} can never start: {}", excesses.join("; ")))
                .hint("ask for less under `slurm`, or name another `partition`"))
        }
        None => Ok(()),
    }
}

impl Limits {
    fn parse(line: &str) -> Option<Self> {
        let [name, nodes, sizes, time] = line.split('|').collect::<Vec<_>>()[..] else {
            return None;
        };
        // The sizes of jobs are a range such as `1-4` or `1-infinite`.
        let largest = sizes.rsplit('-').next()?.parse().unwrap_or(u32::MAX);
        let nodes = largest.min(nodes.parse().ok()?);
        Some(Self { name: name.into(), nodes, time: Slurm::parse_time(time) })
    }

    /// Says which of the limits the job exceeds, if any.
    fn excess(&self, slurm: &Slurm, job: &JobState) -> Option<String> {
        let (asked, offered) = if slurm.node_count() > self.nodes {
            (count(slurm.node_count() as usize, "node"), self.nodes.to_string())
        } else {
            let (asked, offered) =
                job.time_limit.zip(self.time).filter(|(own, most)| own > most)?;
            let shown = |time| humantime::format_duration(time).to_string();
            (shown(asked), shown(offered))
        };
        Some(format!(
            "it asks for {asked}, and the partition {} gives at most {offered}",
            self.name
        ))
    }
}
