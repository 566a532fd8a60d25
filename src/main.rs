//! The `playbook` command. All of its work is in the library.

#![forbid(unsafe_code)]

use std::process::ExitCode;

/// The static build replaces musl's allocator, which is slow and has one lock for all threads.
#[cfg(target_env = "musl")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    playbook::command_line()
}
