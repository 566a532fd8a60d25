//! The history: what a run records, and the commands `runs`, `show`, `logs` and `clean --runs`.

mod commands;
mod faults;
mod git;
mod inherited_values;
mod late_secrets;
mod limits;
mod private_files;
mod secrets;

use serde_json::Value;

use crate::support::Project;

/// The folder of the project's history, as a pattern for a shell.
const HISTORY: &str = "../state/playbook/history/*";

/// A script that goes on once the test has written the file `go`.
const WAIT: &str = "until [ -e go ]; do sleep 0.02; done";

/// The objects that `playbook runs` prints with these further `arguments`.
#[track_caller]
fn runs(project: &Project, arguments: &str) -> Vec<Value> {
    let out = project.run(&format!("runs --format json {arguments}")).code(0).out;
    out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// One text of each run, newest first.
#[track_caller]
fn column(project: &Project, key: &str) -> Vec<String> {
    runs(project, "").iter().map(|run| run[key].as_str().unwrap().into()).collect()
}

#[track_caller]
fn stdout(project: &Project, arguments: &str) -> String {
    project.run(arguments).code(0).out
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
