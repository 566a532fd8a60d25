//! Tests of observer plugins: the kind itself, the bundled ones, and those that a policy imposes.

mod events;
mod faults;
mod imposed;
mod mlflow;
mod otlp;
mod real_mlflow;
mod webhook;

use serde_json::Value;

use crate::support::Project;
use crate::support::plugins::built;

/// The declaration of the probe's observer, which appends all that it gets to `out/seen`.
fn declaration(config: &str, allow: &str) -> String {
    format!(
        "{{src: spy.wasm, config: {{file: out/seen, {config}}}, allow: {{write: [out], {allow}}}}}"
    )
}

/// Creates a project whose playbook declares that observer as `spy`.
fn observed(config: &str, allow: &str, rest: &str) -> Result<Project, String> {
    let playbook = format!("plugins: {{spy: {}}}\n{rest}", declaration(config, allow));
    Ok(Project::new(&playbook).file("spy.wasm", built("test_observer")?))
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The `type` of each line that has one.
fn types(lines: &[Value]) -> Vec<&str> {
    lines.iter().filter_map(|line| line["type"].as_str()).collect()
}

/// The options of a library run that keep all of its files inside `project`.
fn options(project: &Project) -> playbook::Options {
    let folders = ["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_STATE_HOME"];
    let variables = folders.map(|name| (name.into(), project.path(&format!("../{name}")).into()));
    playbook::Options {
        folder: Some(project.path("")),
        variables: variables.into(),
        ..playbook::Options::default()
    }
}

/// A sweep with metrics and results, and then a step that fails.
const EXPERIMENT: &str = r#"
data: {set: iris}
steps:
- id: fit
  matrix: {lr: [0.5, 0.25]}
  run: |
    echo '{"epoch": 1, "loss": 0.9, "val": {"a[0]": 3}, "note": "text"}' >>$PLAYBOOK_METRICS
    echo '{"epoch": 2, "loss": NaN}' >>$PLAYBOOK_METRICS
    echo '{"loss": 0.1, "score": 7}' >$PLAYBOOK_OUTPUT
- {id: never, run: 'true', when: 'false'}
- {id: broken, run: exit 3}
"#;
