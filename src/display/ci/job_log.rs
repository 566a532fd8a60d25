//! Finds out whether stdout and stderr both lead to the job's log.
//!
//! A runner reads the two through separate pipes, and loses their order, so a fold holds its output
//! only if all text takes one pipe. But stdout that the job's script redirects must stay clean.

use std::fs;
use std::os::unix::fs::MetadataExt;

/// The programs that start a job's script, as the kernel names them.
const RUNNERS: [&str; 2] = ["Runner.Worker", "gitlab-runner"];

/// Whether this process has the stdout and the stderr that the job's script was started with.
pub fn has_both_streams() -> bool {
    let streams = |process: &str| {
        [1, 2].map(|descriptor| {
            let file = fs::metadata(format!("/proc/{process}/fd/{descriptor}")).ok()?;
            Some((file.dev(), file.ino()))
        })
    };
    let own = streams("self");
    !own.contains(&None) && script().is_some_and(|script| streams(&script) == own)
}

/// The id of the ancestor that the runner has started. In a container, that ancestor has no parent.
fn script() -> Option<String> {
    let mut process = nix::unistd::getppid().to_string();
    loop {
        let parent = status_field(&process, "PPid:")?;
        if parent == "0" || RUNNERS.contains(&status_field(&parent, "Name:")?.as_str()) {
            return Some(process);
        }
        process = parent;
    }
}

fn status_field(process: &str, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.trim().into()))
}
