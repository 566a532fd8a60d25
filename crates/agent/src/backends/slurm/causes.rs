//! Parses the stderr of `srun` and `sbatch` for why a Slurm job was refused or ended. No other file
//! matches the text that they print.

use playbook_protocol::Failure;

/// Why Slurm ended a job. The text completes "job 12 ...".
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum EndCause {
    #[error("reached its time limit")]
    TimeLimit,
    #[error("ran out of memory")]
    OutOfMemory,
    #[error("was preempted")]
    Preempted,
    #[error("lost its node")]
    NodeFailure,
    #[error("was cancelled")]
    Cancelled,
}

/// What `srun` prints for each cause. The first cause that matches counts.
const PHRASES: [(EndCause, &[&str]); 4] = [
    (EndCause::TimeLimit, &["DUE TO TIME LIMIT"]),
    (EndCause::OutOfMemory, &["Out Of Memory", "oom-kill", "oom_kill", "memory limit"]),
    (EndCause::Preempted, &["DUE TO PREEMPTION"]),
    (EndCause::NodeFailure, &["DUE TO NODE FAILURE", "Node failure"]),
];

impl EndCause {
    /// The cause that `stderr` alone shows, which spares the controller a query.
    pub fn of_stderr(stderr: &str) -> Option<Self> {
        let is_printed = |phrase: &&str| stderr.contains(phrase);
        PHRASES.iter().find(|(_, phrases)| phrases.iter().any(is_printed)).map(|(cause, _)| *cause)
    }

    /// The cause that the job's `state` in the queue shows.
    pub fn of_state(state: &str, stderr: &str) -> Option<Self> {
        match state {
            "TIMEOUT" => Some(Self::TimeLimit),
            "OUT_OF_MEMORY" => Some(Self::OutOfMemory),
            "PREEMPTED" => Some(Self::Preempted),
            "NODE_FAIL" | "BOOT_FAIL" => Some(Self::NodeFailure),
            "CANCELLED" => Some(Self::Cancelled),
            // A job runs on when only one of its steps is cancelled.
            "COMPLETING" | "RUNNING" if mentions_cancellation(stderr) => Some(Self::Cancelled),
            "RUNNING" if stderr.contains("Job step aborted") => Some(Self::Cancelled),
            _ => None,
        }
    }

    /// The failure of a step whose `job`, such as "job 12", has ended for this cause.
    pub fn failure(self, job: &str) -> Failure {
        Failure::step(format!("{job} {self}")).hint(self.hint())
    }

    /// What the user can do about the cause.
    fn hint(self) -> &'static str {
        match self {
            Self::TimeLimit => "raise `time` under `slurm`",
            Self::OutOfMemory => "raise `memory` under `slurm`",
            Self::Preempted | Self::NodeFailure => "with `retry`, it is queued again",
            Self::Cancelled => "`--resume` queues it again",
        }
    }
}

/// A reason for refusing a job that waiting will mend.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Obstacle {
    #[error("the limit on submitted jobs is reached")]
    SubmitLimit,
    #[error("all ports of SrunPortRange are in use")]
    NoFreePort,
    #[error("Slurm's controller is busy")]
    BusyController,
}

impl Obstacle {
    /// Slurm's usual sentence about a policy also names limits on size and time, so only the name
    /// of the limit counts.
    pub fn of_stderr(stderr: &str) -> Option<Self> {
        let names_limit = |word: &str| word.contains("Submit") && word.contains("Limit");
        if stderr.split_whitespace().any(names_limit) {
            Some(Self::SubmitLimit)
        } else if stderr.contains("all ports in range") {
            Some(Self::NoFreePort)
        } else {
            None
        }
    }

    /// An array that the controller has queued in spite of a timeout does no harm, since its jobs
    /// find no tickets.
    pub fn of_sbatch(stderr: &str) -> Option<Self> {
        if stderr.contains("Socket timed out") {
            Some(Self::BusyController)
        } else if stderr.contains("temporarily") {
            // The cluster has as many jobs as its MaxJobCount allows.
            Some(Self::SubmitLimit)
        } else {
            Self::of_stderr(stderr)
        }
    }
}

/// Whether `sbatch` has refused an array for its size. A cluster without arrays says the same.
pub fn is_array_too_large(stderr: &str) -> bool {
    stderr.contains("Invalid job array specification")
}

/// Whether `stderr` reports a launch that Slurm aborted midway, without giving a cause.
pub fn is_aborted_launch(stderr: &str) -> bool {
    stderr.contains("aborted before step completely launched")
}

pub fn mentions_cancellation(stderr: &str) -> bool {
    stderr.contains("CANCELLED")
}

/// The errors in `stderr` on one line, without their prefixes.
pub fn errors_on_one_line(stderr: &str) -> String {
    stderr.replace("srun: error: ", "").replace("sbatch: error: ", "").replace('\n', "; ")
}

/// The job's id, if `line` reports that Slurm has queued the job or allocated its resources.
pub fn accepted_job(line: &str) -> Option<&str> {
    let (id, status) = line.strip_prefix("srun: job ")?.split_once(' ')?;
    (status.starts_with("queued") || status.starts_with("has been allocated")).then_some(id)
}
