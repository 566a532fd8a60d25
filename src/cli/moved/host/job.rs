//! The Slurm job of `--driver-job`. It is a batch job, so that no process of the login node has to
//! last as long as the run.

use std::cell::RefCell;
use std::collections::HashMap;
use std::process::{Command, Stdio};
use std::time::Instant;

use playbook_agent::backends::slurm::{self, client, comment_of, job_id, parse_states, squeue};
use playbook_protocol::{Failure, Fault};
use playbook_system::run_context::RunContext;

use super::RunFolder;
use crate::cli::moved::parcel::KEY_VARIABLE;

/// The options of `sbatch` that would start no driver or several, or that playbook sets itself.
const FORBIDDEN: [&str; 12] = [
    "array",
    "chdir",
    "error",
    "export",
    "export-file",
    "input",
    "output",
    "quiet",
    "requeue",
    "test-only",
    "wait",
    "wrap",
];
const FORBIDDEN_SHORT: &str = "DQVWaehio";

#[derive(Clone)]
pub enum JobState {
    /// The job waits or runs, as the text says.
    Active(String),
    Gone,
}

/// Asks Slurm about jobs, and about each at most once in a heartbeat.
pub struct Queue {
    pub run: RunContext,
    known: RefCell<HashMap<String, (Instant, JobState)>>,
}

/// Parses the value of `--driver-job`.
pub fn parse_options(text: &str) -> Result<Vec<String>, Failure> {
    let wrong = |why: String| {
        Failure::new(Fault::Usage, format!("--driver-job: {why}"))
            .hint("give options of `sbatch`, as in --driver-job='--time=2-0 --partition=long'")
    };
    let words = shlex::split(text).ok_or_else(|| wrong("a quote is never closed".into()))?;
    let mut may_be_value = false;
    for word in &words {
        let is_allowed = match (word.strip_prefix("--"), word.strip_prefix('-')) {
            // `sbatch` accepts any prefix of an option's name.
            (Some(long), _) => {
                let name = long.split('=').next().unwrap_or(long);
                !FORBIDDEN.iter().any(|forbidden| forbidden.starts_with(name))
            }
            (None, Some(short)) => !short.starts_with(|letter| FORBIDDEN_SHORT.contains(letter)),
            (None, None) => may_be_value,
        };
        if !is_allowed {
            return Err(wrong(format!("`{word}` cannot be given")));
        }
        may_be_value = word.starts_with('-') && !word.contains('=');
    }
    Ok(words)
}

/// Submits `script`, and returns the job's id, with `;CLUSTER` if Slurm names one.
pub fn submit(
    folder: &RunFolder,
    script: &str,
    key: &str,
    options: &[String],
    run: &RunContext,
) -> Result<String, Failure> {
    let mut command = run.command("sbatch").into_std();
    command
        .arg(format!("--wrap={script}"))
        .args(["--parsable", "--job-name=playbook"])
        .args(options);
    // A driver that started again would find its parcel gone.
    command.args(["--no-requeue", "--export=ALL", "--output=log", "--error=log"]);
    for name in ["SBATCH_ARRAY_INX", "SBATCH_WAIT"] {
        command.env_remove(name);
    }
    let printed =
        output(command.current_dir(&folder.path).env(KEY_VARIABLE, key)).map_err(|why| {
            Failure::system(format!("Slurm does not take the driver's job: {why}"))
                .hint("give its options, as in --driver-job='--time=2-0 --partition=long'")
        })?;
    let job = printed.lines().rfind(|line| job_id(line).is_some()).map(String::from);
    job.ok_or_else(|| Failure::system(format!("`sbatch` names no job: {}", printed.trim())))
}

impl Queue {
    pub fn new(run: &RunContext) -> Self {
        Self { run: run.clone(), known: RefCell::default() }
    }

    pub fn state(&self, job: &str) -> Result<JobState, Failure> {
        if let Some((asked, state)) = self.known.borrow().get(job)
            && asked.elapsed() < self.run.heartbeat()
        {
            return Ok(state.clone());
        }
        let (id, cluster) = id_and_cluster(job);
        let listed = self.list(cluster)?.remove(id).unwrap_or_default();
        let state = match listed.name.as_str() {
            // Slurm forgets a job some minutes after its end.
            _ if listed.is_final() || listed.is_unlisted() => JobState::Gone,
            "PENDING" => JobState::Active(format!("job {id} is queued ({})", listed.reason)),
            // The text is shown only until the driver has begun its record.
            "RUNNING" => JobState::Active(format!("job {id} is starting")),
            name => JobState::Active(format!("job {id} is {}", name.to_lowercase())),
        };
        self.known.borrow_mut().insert(job.into(), (Instant::now(), state.clone()));
        Ok(state)
    }

    pub fn cancel(&self, job: &str) -> Result<(), Failure> {
        self.known.borrow_mut().remove(job);
        let (id, cluster) = id_and_cluster(job);
        let mut scancel = client("scancel", &self.run).into_std();
        scancel.args(cluster.map(|name| format!("--clusters={name}"))).arg(id);
        let refused = |why| Failure::system(format!("cannot cancel job {id}: {why}"));
        output(&mut scancel).map(drop).map_err(refused)
    }

    /// Cancels the jobs of steps that the run `id` has left. A driver that loses its node takes
    /// along the processes that would have done that.
    pub fn cancel_jobs_of(&self, run_id: &str) -> Result<(), Failure> {
        let comment = comment_of(run_id);
        let mut jobs = self.list(None)?;
        jobs.retain(|_, job| job.comment == comment && !job.is_final());
        if jobs.is_empty() {
            return Ok(());
        }
        let mut scancel = client("scancel", &self.run).into_std();
        output(scancel.arg("--quiet").args(jobs.keys())).map(drop).map_err(Failure::system)
    }

    fn list(&self, cluster: Option<&str>) -> Result<HashMap<String, slurm::JobState>, Failure> {
        let printed = output(&mut squeue(cluster, &self.run).into_std())
            .map_err(|why| Failure::system(format!("Slurm does not answer: {why}")))?;
        Ok(parse_states(&printed))
    }
}

/// Splits a job as `sbatch --parsable` names it.
fn id_and_cluster(job: &str) -> (&str, Option<&str>) {
    job.split_once(';').map_or((job, None), |(id, cluster)| (id, Some(cluster)))
}

/// Returns what `command` prints, or else why it has failed.
fn output(command: &mut Command) -> Result<String, String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output();
    let output = output.map_err(|error| format!("cannot start `{program}`: {error}"))?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; "));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
