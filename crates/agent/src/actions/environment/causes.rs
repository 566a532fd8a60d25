//! What the messages of uv, micromamba and pixi mean.

/// The starts of the lines that tell how far a tool has come.
const PROGRESS: [&str; 7] =
    ["Resolved ", "Downloading ", "Building ", "Prepared ", "Installed ", "Linking ", "warning: "];

const HINTS: [(&str, &str); 5] = [
    (
        "No interpreter found",
        "install that Python, or take it from conda, as in `conda: [python=3.13]`",
    ),
    ("needs to be updated", "run `uv lock` in the project"),
    ("not up-to-date with the workspace", "run `pixi lock` in the project"),
    ("network was disabled", "make the environment once without --offline"),
    ("Read-only file system", "if the build writes into its source, set `docker.workspace: rw`"),
];

pub fn is_progress(line: &str) -> bool {
    PROGRESS.iter().any(|start| line.trim_start().starts_with(start))
}

/// What to do about a failure with this `output`.
pub fn hint(output: &str) -> Option<&'static str> {
    let words = output.split_whitespace().collect::<Vec<_>>().join(" ");
    HINTS.iter().find(|(sign, _)| words.contains(sign)).map(|(_, hint)| *hint)
}

/// The errors of `micromamba --json`, which prints them to stdout.
pub fn errors_in_json(stdout: &str) -> Vec<String> {
    let report: serde_json::Value = stdout.parse().unwrap_or_default();
    let log = report["log_history"].as_array().into_iter().flatten();
    let mut messages: Vec<String> = Vec::new();
    for message in log.filter_map(|entry| entry["message"].as_str()) {
        if !messages.iter().any(|earlier| earlier.starts_with(message)) {
            messages.push(message.into());
        }
    }
    messages
}
