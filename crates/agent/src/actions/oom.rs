//! Detects that a job in a container was killed for its use of memory.

use std::fs;

use playbook_format::diagnostic::bytes;
use playbook_protocol::Failure;

/// The container's own control group, in version 2 and in version 1.
const MEMORY_EVENTS: [&str; 2] =
    ["/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control"];

/// How many processes the kernel has killed here for want of memory.
pub fn memory_kills() -> u64 {
    let events =
        MEMORY_EVENTS.iter().find_map(|file| fs::read_to_string(file).ok()).unwrap_or_default();
    events.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok()).unwrap_or(0)
}

pub fn out_of_memory(failure: &Failure, limit: u64) -> Failure {
    let message = format!(
        "it was killed for using more than its `memory` of {}: {}",
        bytes(limit),
        failure.message
    );
    Failure {
        message,
        hints: vec!["raise `memory` under `docker` or `resources`".into()],
        ..failure.clone()
    }
}
