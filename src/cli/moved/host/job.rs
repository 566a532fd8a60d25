//! The Slurm job of `--driver-job`. It is a batch job, so that no process of the login node has to
//! last as long as the run.

use std::cell::RefCell;
use std::collections::HashMap;
use std::process::{Command, Stdio};
use std::time::Instant;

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
    Ok(printed.lines().last().unwrap_or_default().into())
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
        let (mut command, id) = self.command("squeue", job);
        let state = match output(command.args(["-h", "-t", "all", "-o", "%T|%r", "-j", id])) {
            Ok(printed) => match printed.lines().find_map(|line| line.split_once('|')) {
                Some(("PENDING", reason)) => {
                    JobState::Active(format!("job {id} is queued ({reason})"))
                }
                // The text is shown only until the driver has begun its record.
                Some(("RUNNING", _)) => JobState::Active(format!("job {id} is starting")),
                Some((state, _)) if !FINAL_STATES.contains(&state) => {
                    JobState::Active(format!("job {id} is {}", state.to_lowercase()))
                }
                _ => JobState::Gone,
            },
            // Slurm forgets a job some minutes after its end.
            Err(why) if why.contains("Invalid job id") => JobState::Gone,
            Err(why) => return Err(Failure::system(format!("Slurm does not answer: {why}"))),
        };
        self.known.borrow_mut().insert(job.into(), (Instant::now(), state.clone()));
        Ok(state)
    }

    pub fn cancel(&self, job: &str) -> Result<(), Failure> {
        self.known.borrow_mut().remove(job);
        let (mut command, id) = self.command("scancel", job);
        let refused = |why| Failure::system(format!("cannot cancel job {id}: {why}"));
        output(command.arg(id)).map(drop).map_err(refused)
    }

    /// A command for the cluster of `job`, and the job's id there.
    fn command<'a>(&self, program: &str, job: &'a str) -> (Command, &'a str) {
        let mut command = self.run.command(program).into_std();
        // The user's defaults would filter the jobs.
        let variables = self.run.variables();
        for name in
            variables.names().filter(|it| it.starts_with("SQUEUE_") || it.starts_with("SCANCEL_"))
        {
            command.env_remove(name);
        }
        let Some((id, cluster)) = job.split_once(';') else { return (command, job) };
        command.arg(format!("--clusters={cluster}"));
        (command, id)
    }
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
