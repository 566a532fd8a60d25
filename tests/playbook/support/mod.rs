//! Fixtures and assertions that the tests share.

pub mod apptainer;
pub mod browser;
pub mod docker;
pub mod docker_project;
pub mod echo_server;
pub mod engines;
mod inherited;
pub mod kubernetes;
pub mod mock_server;
pub mod packages;
pub mod plugins;
mod project;
pub mod registry;
pub mod remote;
mod running;
pub mod schedulers;
mod terminal;

use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use project::{Finished, Project};
pub use running::Running;
pub use terminal::Terminal;

/// Unwraps a prerequisite of the test, such as an engine. If the prerequisite is missing, the test
/// is skipped with a notice, or fails under CI.
macro_rules! need {
    ($prerequisite:expr) => {
        match $prerequisite {
            Ok(prerequisite) => prerequisite,
            Err(why) => return $crate::support::skip(&why),
        }
    };
}

/// Reports that the current test is skipped. Under CI it panics instead.
pub fn skip(why: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{why}");
    // The harness captures `eprintln!` in a passing test, but not a direct write to stderr.
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let _ = writeln!(std::io::stderr(), "\n*** NOT TESTED: {test}: {why} ***");
}

/// Returns the absolute path of a file in the checkout.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Returns the path of a tool or a plugin that `scripts/test` installs or builds, if it exists.
pub fn prepared(path: &str) -> Result<PathBuf, String> {
    let path = repository(path);
    if path.exists() {
        Ok(path)
    } else {
        Err(format!("{} is missing: run scripts/test", path.display()))
    }
}

/// Checks that `program` is installed.
pub fn installed(program: &str) -> Result<(), String> {
    let found = Command::new("sh").args(["-c", "command -v \"$0\"", program]).output().unwrap();
    if found.status.success() {
        Ok(())
    } else {
        Err(format!("{program} is not installed: run scripts/test"))
    }
}

/// Runs a command that must succeed, and returns its stdout.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Waits until `condition` holds. The deadline only keeps a broken test from hanging.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_mins(2);
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Calls `attempt` with ever longer time limits, such as `1s`, and returns its first value. An
/// attempt returns `None` if its limit has passed before its step got ready, as on a busy machine.
#[track_caller]
pub fn with_enough_time<T>(attempt: impl FnMut(&str) -> Option<T>) -> T {
    ["1s", "3s", "9s", "27s", "59s"].into_iter().find_map(attempt).expect("no time was enough")
}

/// Returns a port that no other test gets. It lies below the ports that the kernel hands out, so
/// that no connection and no other server takes it before the test has bound it.
pub fn free_port() -> u16 {
    const FIRST: u32 = 30_000;
    const COUNT: u32 = 2768;
    static CALLS: AtomicU32 = AtomicU32::new(0);
    // Test processes that run side by side start at different places.
    let start = std::process::id() % COUNT * 997;
    (0..COUNT)
        .map(|_| FIRST + (start + CALLS.fetch_add(1, Ordering::Relaxed)) % COUNT)
        .map(|port| u16::try_from(port).unwrap())
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

/// Returns whether the process `pid` exists and is not a zombie.
pub fn is_alive(pid: &str) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", pid.trim()));
    stat.is_ok_and(|stat| !stat.contains(") Z "))
}

/// Returns a `sleep` command that outlasts any test, and that no other test has.
pub fn long_sleep() -> String {
    format!("sleep {}", fastrand::u32(1_000_000_000..2_000_000_000))
}

/// Counts the live processes of this machine whose whole command line is `line`.
pub fn count_processes(line: &str) -> usize {
    let all = output(Command::new("ps").args(["-e", "-ww", "-o", "args="]));
    all.lines().filter(|other| other.trim_end() == line).count()
}
