//! Polls the states of Slurm jobs. Each `squeue` loads the controller, so all jobs share one.

use std::collections::HashMap;
use std::process::Stdio;
use std::time::Duration;

use playbook_protocol::{Failure, JobEvent, Slurm};
use playbook_system::bounded;
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use tokio::process::Command;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::partition;

/// The delay before the first `squeue`. Most Slurm jobs start sooner, and are never polled.
pub const FIRST_POLL: Duration = Duration::from_secs(2);
/// The least time between two calls of `squeue`, however many jobs there are.
pub const MIN_INTERVAL: Duration = Duration::from_secs(5);
const MAX_INTERVAL: Duration = Duration::from_mins(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// The limit on what one of Slurm's programs prints. `squeue` takes about 60 bytes for each job.
pub const MAX_ANSWER_BYTES: u64 = 64 << 20;

/// The states that a job never leaves.
const FINAL_STATES: [&str; 9] = [
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
];

/// The latest snapshot for each value of `--clusters`.
#[derive(Default)]
pub struct Queue(Mutex<HashMap<Option<String>, Snapshot>>);

/// The result of the latest `squeue`.
#[derive(Default)]
struct Snapshot {
    /// When the latest `squeue` started, even if no one has waited for its answer.
    asked_at: Option<Instant>,
    /// When the `squeue` started that `states` comes from.
    taken_at: Option<Instant>,
    /// The states of the user's Slurm jobs, by id. `None` if `squeue` has failed.
    states: Option<HashMap<String, JobState>>,
}

/// The state of a job. The default is that of a job which Slurm does not list.
#[derive(Clone, Default)]
pub struct JobState {
    /// Slurm's name for the state, such as `PENDING`.
    pub name: String,
    pub reason: String,
    /// The job's partitions, with commas between them.
    pub partition: String,
    pub comment: String,
    pub time_limit: Option<Duration>,
    /// When the job reaches its time limit, if it is running and has one.
    pub ends_at: Option<Instant>,
}

impl JobState {
    pub fn is_final(&self) -> bool {
        FINAL_STATES.contains(&self.name.as_str())
    }

    pub fn is_unlisted(&self) -> bool {
        self.name.is_empty()
    }
}

impl Queue {
    /// The state of the Slurm job `id`, as it was at `since` or later, or `None` if `squeue` has
    /// failed. `slurm` holds the options that the job was submitted with.
    pub async fn state(
        &self,
        slurm: &Slurm,
        id: &str,
        since: Instant,
        run: &RunContext,
    ) -> Option<JobState> {
        let mut snapshots = self.0.lock().await;
        let clusters = slurm.option("--clusters", "-M");
        let snapshot = snapshots.entry(clusters.map(String::from)).or_default();
        if snapshot.taken_at.is_none_or(|taken| taken < since) {
            let earliest = snapshot.asked_at.map_or(since, |asked| since.max(asked + MIN_INTERVAL));
            tokio::time::sleep_until(earliest).await;
            snapshot.asked_at = Some(Instant::now());
            snapshot.states = ask(&mut squeue(clusters, run)).await.as_deref().map(parse_states);
            snapshot.taken_at = snapshot.asked_at;
        }
        Some(snapshot.states.as_ref()?.get(id).cloned().unwrap_or_default())
    }

    /// Reports why the Slurm job `id` waits. Resolves once the job has left the queue, and fails if
    /// the job would wait for ever.
    pub async fn report_waiting(
        &self,
        slurm: &Slurm,
        id: &str,
        link: &JobLink,
    ) -> Result<JobState, Failure> {
        link.emit(JobEvent::Situation(format!("Job {id} is queued")));
        let mut last_reason = String::new();
        let mut pause = FIRST_POLL;
        loop {
            // An `squeue` for another job may have fetched this job's state too.
            let since = Instant::now() + pause / 2;
            tokio::time::sleep(pause).await;
            pause = MAX_INTERVAL.min(pause * 4);
            let Some(state) = self.state(slurm, id, since, link.run()).await else { continue };
            if state.is_final() || state.is_unlisted() {
                return Ok(state);
            }
            if state.name == "PENDING" && state.reason != "None" && state.reason != last_reason {
                link.emit(JobEvent::Situation(format!("Job {id} waits: {}", state.reason)));
                partition::check(slurm, id, &state, link.run()).await?;
                last_reason = state.reason;
            }
        }
    }

    /// Waits for Slurm to notice the end of the job `id`. Returns `None` if that takes too long.
    pub async fn final_state(&self, slurm: &Slurm, id: &str, run: &RunContext) -> Option<JobState> {
        let deadline = Instant::now() + MAX_INTERVAL;
        while Instant::now() < deadline {
            let state = self.state(slurm, id, Instant::now() + FIRST_POLL / 4, run).await;
            if let Some(state) = state.filter(|state| state.is_final() || state.is_unlisted()) {
                return Some(state);
            }
        }
        None
    }
}

/// A command for one of Slurm's programs. It lacks the variables that are named after the program,
/// since those are options, and could hide some of the jobs.
pub fn client(program: &str, run: &RunContext) -> Command {
    let mut command = run.command(program);
    remove_options_of(program, &mut command, run);
    command
}

pub fn remove_options_of(program: &str, command: &mut Command, run: &RunContext) {
    let prefix = format!("{}_", program.to_uppercase());
    for name in run.variables().names().filter(|name| name.starts_with(&prefix)) {
        command.env_remove(name);
    }
}

/// Runs a command that asks the controller. Returns its stdout, if it has succeeded.
pub async fn ask(command: &mut Command) -> Option<String> {
    // Ctrl-C at the terminal must not end the command.
    command.process_group(0).kill_on_drop(true);
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
    let output = bounded::output(child.ok()?, MAX_ANSWER_BYTES);
    let output = tokio::time::timeout(ANSWER_TIMEOUT, output).await.ok()?.ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The comment by which the jobs of the run `id` can be found.
pub fn comment_of(run_id: &str) -> String {
    format!("playbook:{run_id}")
}

/// The command that lists the user's jobs for `parse_states`.
pub fn squeue(clusters: Option<&str>, run: &RunContext) -> Command {
    let mut squeue = client("squeue", run);
    squeue.args(["--noheader", "--all", "--array", "--states=all"]);
    squeue.arg("--format=%A|%i|%T|%l|%L|%P|%r|%k");
    squeue.arg(format!("--user={}", nix::unistd::getuid()));
    squeue.args(clusters.map(|names| format!("--clusters={names}")));
    squeue
}

/// Reads what `squeue` has printed, and returns the states by the ids of their jobs.
pub fn parse_states(text: &str) -> HashMap<String, JobState> {
    let now = Instant::now();
    let mut states = HashMap::new();
    for line in text.lines() {
        let fields: Vec<_> = line.splitn(8, '|').collect();
        let [number, id, name, limit, left, partition, reason, comment] = fields[..] else {
            continue;
        };
        let left = Slurm::parse_time(left).filter(|_| name == "RUNNING");
        let state = JobState {
            name: name.into(),
            reason: reason.into(),
            partition: partition.into(),
            comment: comment.into(),
            time_limit: Slurm::parse_time(limit),
            ends_at: left.map(|left| now + left),
        };
        // A job of an array is `ARRAY_INDEX`, and knows itself by a number of its own.
        if number != id {
            states.insert(number.into(), state.clone());
        }
        states.insert(id.into(), state);
    }
    states
}
