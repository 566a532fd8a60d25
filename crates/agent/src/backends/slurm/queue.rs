//! Polls the states of Slurm jobs. Each `squeue` loads the controller, so all jobs share one.

use std::collections::HashMap;
use std::process::Stdio;
use std::time::Duration;

use playbook_protocol::Slurm;
use playbook_system::run_context::RunContext;
use tokio::sync::Mutex;
use tokio::time::Instant;

/// The least time between two calls of `squeue`, however many jobs there are.
const MIN_INTERVAL: Duration = Duration::from_secs(5);

/// The latest snapshot for each value of `--clusters`.
#[derive(Default)]
pub struct Queue(Mutex<HashMap<Option<String>, Snapshot>>);

/// The result of one `squeue`.
struct Snapshot {
    taken_at: Instant,
    /// The states of the user's Slurm jobs, by id.
    states: HashMap<String, JobState>,
}

#[derive(Clone)]
pub struct JobState {
    /// Slurm's name for the state, such as `PENDING`.
    pub name: String,
    pub reason: String,
}

impl Queue {
    /// The state of the Slurm job `id`, as it was at `since` or later. `slurm` holds the options
    /// that the job was submitted with.
    pub async fn state(
        &self,
        slurm: &Slurm,
        id: &str,
        since: Instant,
        run: &RunContext,
    ) -> Option<JobState> {
        let mut snapshots = self.0.lock().await;
        let clusters = slurm.option("--clusters", "-M").map(String::from);
        let asked = snapshots.get(&clusters).map(|snapshot| snapshot.taken_at);
        if asked.is_none_or(|asked| asked < since) {
            tokio::time::sleep_until(asked.map_or(since, |asked| asked + MIN_INTERVAL)).await;
            // The time is recorded first, so that the `squeue` counts even if this future is
            // dropped.
            let snapshot = snapshots
                .entry(clusters.clone())
                .insert_entry(Snapshot { taken_at: Instant::now(), states: HashMap::new() })
                .into_mut();
            snapshot.states = squeue_states(clusters.as_deref(), run).await;
        }
        snapshots.get(&clusters)?.states.get(id).cloned()
    }
}

async fn squeue_states(clusters: Option<&str>, run: &RunContext) -> HashMap<String, JobState> {
    let mut squeue = run.command("squeue");
    squeue.args([
        "--noheader",
        "--all",
        "--states=all",
        "--format=%A|%T|%r",
        &format!("--user={}", nix::unistd::getuid()),
    ]);
    squeue.args(clusters.map(|names| format!("--clusters={names}")));
    // The `SQUEUE_` variables are filters, which could hide some of the jobs.
    for (name, _) in
        run.variables().iter().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"SQUEUE_"))
    {
        squeue.env_remove(name);
    }
    let answer = tokio::time::timeout(
        Duration::from_secs(30),
        squeue.stdin(Stdio::null()).kill_on_drop(true).output(),
    )
    .await;
    let text = answer.ok().and_then(Result::ok).map(|output| output.stdout).unwrap_or_default();
    let state = |line: &str| {
        let (id, (name, reason)) =
            line.split_once('|').and_then(|(id, rest)| Some((id, rest.split_once('|')?)))?;
        Some((id.into(), JobState { name: name.into(), reason: reason.into() }))
    };
    String::from_utf8_lossy(&text).lines().filter_map(state).collect()
}
