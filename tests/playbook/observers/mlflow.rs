//! The bundled `mlflow`, against a mock. `real_mlflow.rs` has the real server.

use serde_json::{Value, json};

use super::EXPERIMENT;
use crate::support::mock_server::{MockServer, Request, declare};
use crate::support::{Project, eventually};

/// A server with no experiment, which names each run by its `run_name`.
fn server() -> MockServer {
    MockServer::start(|request| match request.path.trim_start_matches("/api/2.0/mlflow/") {
        "experiments/create" => (200, json!({"experiment_id": "7"})),
        "runs/create" => (200, json!({"run": {"info": {"run_id": request.body["run_name"]}}})),
        "runs/log-batch" | "runs/update" => (200, json!({})),
        _ => (404, json!({})),
    })
}

/// The `fields` of each entry under `key` that was sent for `run`.
fn logged(requests: &[Request], run: &str, key: &str, fields: &[&str]) -> Value {
    let bodies = requests.iter().map(|request| &request.body).filter(|body| body["run_id"] == run);
    let entries = bodies.filter_map(|body| body[key].as_array()).flatten();
    entries
        .map(|entry| fields.iter().map(|field| entry[field].clone()).collect::<Value>())
        .collect()
}

#[test]
fn each_task_is_a_child_run_with_its_parameters_metrics_and_status() {
    let server = server();
    let plugins = declare("mlflow", &server.url, "name: all, experiment: 'a&b'");
    Project::new(&(plugins + EXPERIMENT)).run("p.yml -j1").code(4).err_lacks("observer");
    let requests = server.take();
    assert!(requests[0].path.ends_with("get-by-name?experiment_name=a%26b"));
    let of = |end: &'static str| requests.iter().filter(move |it| it.path.ends_with(end));
    let ends: Value =
        of("update").map(|it| json!([it.body["run_id"], it.body["status"]])).collect();
    let expected = json!([
        ["fit lr=0.5", "FINISHED"],
        ["fit lr=0.25", "FINISHED"],
        ["broken", "FAILED"],
        ["all", "FAILED"]
    ]);
    assert_eq!(ends, expected);
    let parent = json!({"key": "mlflow.parentRunId", "value": "all"});
    let is_child = |it: &&Request| it.body["tags"].as_array().unwrap().contains(&parent);
    assert_eq!(of("runs/create").filter(is_child).count(), 3);
    assert_eq!(
        logged(&requests, "all", "params", &["key", "value"]),
        json!([["data.set", "iris"]])
    );
    assert_eq!(
        logged(&requests, "fit lr=0.5", "params", &["key", "value"]),
        json!([["lr", "0.5"]])
    );
    let metrics = json!([
        ["epoch", 1, 1],
        ["loss", 0.9, 1],
        ["val.a_0_", 3, 1],
        ["epoch", 2, 2],
        ["loss", "NaN", 2],
        ["result.loss", 0.1, 0],
        ["score", 7, 0]
    ]);
    assert_eq!(logged(&requests, "fit lr=0.5", "metrics", &["key", "value", "step"]), metrics);
}

#[test]
fn a_metric_is_sent_while_its_task_runs() {
    let server = server();
    let script = r#"echo '{"loss": 1}' >>$PLAYBOOK_METRICS; until [ -e go ]; do test -e p.yml; sleep 0.02; done"#;
    let plugins = declare("mlflow", &server.url, "");
    let project = Project::new(&format!("{plugins}steps:\n- id: a\n  run: |\n    {script}"));
    let run = project.start("p.yml");
    eventually("the metric", || {
        logged(&server.take(), "a", "metrics", &["key"]) == json!([["loss"]])
    });
    project.write("go", "");
    run.wait().code(0);
}

#[test]
fn a_server_that_answers_nonsense_is_a_warning() {
    let server = MockServer::start(|_| (200, json!("hello")));
    let project = Project::new(&(declare("mlflow", &server.url, "") + "steps: [{run: 'true'}]"));
    project.ok().err_has(&["The observer `mlflow` cannot start", "the experiment `p`"]);
}
