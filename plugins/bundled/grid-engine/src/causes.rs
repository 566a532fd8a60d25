//! Parses what Grid Engine's programs print. No other file matches their text.

use playbook_sdk::launcher::JobState;
use playbook_sdk::process::Captured;

/// How many of the scheduler's reasons are reported. The last ones are about the job itself.
const MAX_REASONS: usize = 3;

/// The id that `qsub -terse` has printed. A cluster's own checks may print lines before it.
pub fn job_id(stdout: &str) -> Option<&str> {
    let is_id = |line: &&str| !line.is_empty() && line.bytes().all(|byte| byte.is_ascii_digit());
    stdout.lines().map(str::trim).rfind(is_id)
}

/// What a program that has failed says, on one line.
pub fn complaint(captured: &Captured) -> String {
    let text = format!("{}\n{}", captured.stderr_text(), captured.stdout_text());
    let lines = text.lines().map(|line| line.trim().trim_start_matches("Unable to run job: "));
    lines.filter(|line| !["", "Exiting."].contains(line)).collect::<Vec<_>>().join("; ")
}

/// Whether `qstat` or `qdel` has failed because the job is not in the queue.
pub fn is_unknown_job(captured: &Captured) -> bool {
    let text = complaint(captured);
    captured.exit_code != 0
        && (text.contains("jobs do not exist") || text.contains("does not exist"))
}

/// The state in the output of `qstat -j`.
pub fn state(details: &str) -> JobState {
    let value = |key: &str| {
        details.lines().find_map(|line| Some(line.strip_prefix(key)?.split_once(':')?.1.trim()))
    };
    if let Some(error) = value("error reason") {
        // The reason follows a time and the ids of a process, as in `01/02/2027 07:16:16 [0:82]: `.
        let reason = error.split_once("]: ").map_or(error, |(_, reason)| reason);
        return JobState::Ended(format!(
            "it cannot start: {}",
            reason.trim_start_matches("error: ")
        ));
    } else if value("usage").is_some() {
        return JobState::Running;
    }
    let info = details.split_once("\nscheduling info:").map_or("", |(_, info)| info);
    let is_reason = |line: &&str| !line.is_empty() && !line.contains("is turned off");
    let reasons: Vec<_> = info.lines().map(str::trim).filter(is_reason).collect();
    JobState::Waiting(if reasons.is_empty() {
        "Grid Engine gives no reason".into()
    } else {
        reasons[reasons.len().saturating_sub(MAX_REASONS)..].join("; ")
    })
}

/// How a job has ended, by the last record in the output of `qacct -j`. Ids are used again, so
/// earlier records may be those of other jobs.
pub fn end(records: &str) -> Option<String> {
    let value = |key: &str| {
        records
            .lines()
            .rev()
            .find_map(|line| Some(line.strip_prefix(key)?.strip_prefix(' ')?.trim()))
    };
    let failed = value("failed")?;
    let status = value("exit_status")?.split_whitespace().next()?;
    Some(match failed.split_once(':').map(|(code, text)| (code.trim(), text.trim())) {
        Some(("37", _)) => "it reached its limit of time or memory".into(),
        Some(("100", _)) => format!("it was deleted or killed (exit status {status})"),
        Some((_, text)) => format!("Grid Engine reports the failure \"{text}\""),
        None => format!("its exit status is {status}"),
    })
}
