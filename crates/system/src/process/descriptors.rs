//! The limit on open file descriptors. Each running task takes several, so playbook raises its own
//! soft limit. The programs that it starts get the caller's limit back, since one that uses
//! `select` breaks on a descriptor above 1023.

use std::sync::OnceLock;

use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};
use tokio::process::Command;

/// The kernel's default for the most descriptors of one process.
const ENOUGH: rlim_t = 1 << 20;

/// The soft and the hard limit that this process started with, if it has raised the soft limit.
static ORIGINAL: OnceLock<(rlim_t, rlim_t)> = OnceLock::new();

/// Raises the soft limit of this process as far as its hard limit allows.
pub fn raise_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && soft < hard.min(ENOUGH)
        && setrlimit(Resource::RLIMIT_NOFILE, hard.min(ENOUGH), hard).is_ok()
    {
        let _ = ORIGINAL.set((soft, hard));
    }
}

/// The soft limit on `resource` that this process started with, and that its children get.
pub fn callers_limit(resource: Resource) -> nix::Result<rlim_t> {
    match ORIGINAL.get() {
        Some((soft, _)) if resource == Resource::RLIMIT_NOFILE => Ok(*soft),
        _ => getrlimit(resource).map(|(soft, _)| soft),
    }
}

/// Undoes `raise_limit` in a child before its exec. The call neither allocates nor locks.
pub(super) fn restore_limit() {
    if let Some((soft, hard)) = ORIGINAL.get() {
        // The call fails only if the hard limit has been lowered from outside, and that limit stays.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, *soft, *hard);
    }
}

/// Gives the caller's limit to the process that `command` starts.
pub(crate) fn restore_limit_in_child(command: &mut Command) {
    if ORIGINAL.get().is_some() {
        // SAFETY: the closure makes one system call, which is async-signal-safe.
        unsafe {
            command.pre_exec(|| {
                restore_limit();
                Ok(())
            });
        }
    }
}
