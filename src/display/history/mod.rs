//! Shows what the history holds.

mod logs;
pub mod run_list;
pub mod run_summary;

use std::time::SystemTime;

use chrono::{DateTime, Local};
use playbook_driver::history::TaskHead;
use playbook_format::diagnostic::shorten;

pub use self::logs::LogDisplay;

/// Names a task as a run's log does, such as `Step 2: fit lr=0.1`.
pub fn task_title(task: &TaskHead) -> String {
    let parameters = task.parameters.node();
    let values = parameters.entries().iter();
    let values =
        values.map(|entry| format!("{}={}", entry.name(), shorten(&entry.value.spelled(), 40)));
    let words: Vec<_> =
        [format!("Step {}: {}", task.step, task.label)].into_iter().chain(values).collect();
    words.join(" ")
}

/// A run's start in local time, to the second.
fn start_time(started: SystemTime) -> String {
    let mut text = DateTime::<Local>::from(started).naive_local().to_string();
    text.truncate("2026-01-31 10:51:15".len());
    text
}
