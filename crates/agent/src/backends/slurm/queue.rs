//! What Slurm's controller says of our jobs. Each question loads it, so one answer serves all.

use std::collections::HashMap;
use std::process::Stdio;
use std::time::Duration;

use playbook_protocol::Slurm;
use playbook_system::run_context::RunContext;
use tokio::sync::Mutex;
use tokio::time::Instant;

/// The least time between two questions, however many jobs there are.
const PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Queue(Mutex<HashMap<Option<String>, Answer>>);

/// When a cluster was last asked, and its jobs by their ids.
type Answer = (Instant, HashMap<String, State>);

#[derive(Clone)]
pub struct State {
    /// Such as `PENDING`.
    pub name: String,
    pub reason: String,
}

impl Queue {
    /// That of the job `id`, as it was at `since` or later. `slurm` is what it was submitted with.
    pub async fn state(
        &self,
        slurm: &Slurm,
        id: &str,
        since: Instant,
        run: &RunContext,
    ) -> Option<State> {
        let (mut known, clusters) =
            (self.0.lock().await, slurm.option("--clusters", "-M").map(String::from));
        let asked = known.get(&clusters).map(|(asked, _)| *asked);
        if asked.is_none_or(|asked| asked < since) {
            tokio::time::sleep_until(asked.map_or(since, |asked| asked + PAUSE)).await;
            // Noted first, so that a question counts even if its asker gives up.
            let (_, states) = known
                .entry(clusters.clone())
                .insert_entry((Instant::now(), HashMap::new()))
                .into_mut();
            *states = ask(clusters.as_deref(), run).await;
        }
        known.get(&clusters)?.1.get(id).cloned()
    }
}

async fn ask(clusters: Option<&str>, run: &RunContext) -> HashMap<String, State> {
    let mut squeue = run.command("squeue");
    squeue.args([
        "--noheader",
        "--all",
        "--states=all",
        "--format=%A|%T|%r",
        &format!("--user={}", nix::unistd::getuid()),
    ]);
    squeue.args(clusters.map(|names| format!("--clusters={names}")));
    // These would hide some of our jobs.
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
        Some((id.into(), State { name: name.into(), reason: reason.into() }))
    };
    String::from_utf8_lossy(&text).lines().filter_map(state).collect()
}
