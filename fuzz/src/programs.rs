//! The targets for steps' scripts, and for what other programs print.

use playbook_agent::actions::environment::credentials;
use playbook_cache::Address;
use playbook_driver::history::Growth;
use playbook_protocol::{Slurm, frame};

use crate::included::{hashes, patch, pod, slurm, words};

/// Splits a script into commands, as reuse does to find the files that it runs.
pub fn script(bytes: &[u8]) {
    words::commands(&String::from_utf8_lossy(bytes));
}

/// Reads the bytes as the output of Slurm, uv and git, as a `pod`, and as a moved run's update. The
/// readers of two texts get the halves before and after a form feed.
pub fn answers(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (first, second) = text.split_once('\x0c').unwrap_or((&text, ""));
    let _ = (slurm::EndCause::of_stderr(&text), slurm::Obstacle::of_sbatch(&text));
    for line in text.lines() {
        let _ = (slurm::accepted_job(line), Slurm::parse_time(line));
        let _ = Address::parse(line, "--cache", "/".as_ref());
    }
    credentials::strip(&text);
    hashes::impose(first, second.lines().map(String::from).collect::<Vec<_>>().iter());
    patch::apply_both([first, second]);
    if let (Ok(mut lower), Ok(higher)) = (serde_json::from_str(first), serde_json::from_str(second))
    {
        pod::merge(&mut lower, higher);
        pod::remove_nulls(&mut lower);
    }
    let _ = frame::from_bytes::<Growth>(bytes);
}
