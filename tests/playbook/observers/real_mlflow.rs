//! The bundled `mlflow` and `otlp` against a real MLflow server, which takes long to start.

use serde_json::{Value, json};

use super::EXPERIMENT;
use crate::support::mock_server::declare;
use crate::support::{Project, Running, eventually, free_port, installed};

/// Starts the server in a process group that ends when the returned shell is killed.
fn start(project: &Project, port: u16) -> Running {
    let server = format!(
        "setsid mlflow server --host 127.0.0.1 --port {port} --workers 1 \
         --backend-store-uri sqlite:///mlflow.db --artifacts-destination artifacts & server=$!
         (while kill -0 $$; do sleep 0.2; done; kill -KILL -- -$server) & wait"
    );
    let mut command = project.command("bash");
    command.args(["-c", &server]).env("MLFLOW_DISABLE_TELEMETRY", "true");
    command.env("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false");
    Running::start(command)
}

/// The values of a run's `params`, `metrics` or `tags`, by their keys.
fn entries(run: &Value, kind: &str) -> Value {
    let all = run["data"][kind].as_array().into_iter().flatten();
    all.map(|entry| (entry["key"].as_str().unwrap(), entry["value"].clone())).collect()
}

#[test]
#[ignore = "`scripts/test --all` runs it"]
fn runs_and_a_trace_reach_a_real_server() {
    need!(installed("mlflow"));
    let port = free_port();
    let url = format!("http://127.0.0.1:{port}");
    let many = (0..250).map(|number| format!("k{number}: 1")).collect::<Vec<_>>().join(", ");
    let odd = format!("many: {{{many}}}\n'../a[0]': 1\n'../a(0)': {}\n", "x".repeat(7000));
    let plugins = declare("mlflow", &url, "name: all, experiment: 'my fits', tags: {team: 1}");
    let project = Project::new(&(plugins + &odd + EXPERIMENT));
    let _server = start(&project, port);
    let curl = "curl -s --noproxy '*' -H content-type:application/json";
    eventually("the server", || project.shell(&format!("{curl} {url}/health || sleep 1")) == "OK");
    let ask = |rest: &str| -> Value {
        serde_json::from_str(&project.shell(&format!("{curl} {url}/api/{rest}"))).unwrap()
    };

    project.fails(4).err_lacks("observer");
    let found = ask(r#"2.0/mlflow/runs/search -d '{"experiment_ids": ["1"]}'"#);
    let runs = found["runs"].as_array().unwrap();
    let named = |name: &str| runs.iter().find(|run| run["info"]["run_name"] == name).unwrap();
    let (parent, child) = (named("all"), named("fit lr=0.5"));
    let statuses = [parent, child, named("broken")].map(|run| &run["info"]["status"]);
    assert_eq!(statuses, ["FAILED", "FINISHED", "FAILED"]);
    assert_eq!(runs.len(), 4);
    assert_eq!(entries(parent, "params").as_object().unwrap().len(), 253);
    assert_eq!(entries(child, "tags")["mlflow.parentRunId"], parent["info"]["run_id"]);
    assert_eq!(entries(child, "params"), json!({"lr": "0.5"}));
    assert_eq!(entries(child, "metrics")["score"], 7.0);
    let id = child["info"]["run_id"].as_str().unwrap();
    let curve = ask(&format!("2.0/mlflow/metrics/get-history?run_id={id}\\&metric_key=loss"));
    let points = curve["metrics"].as_array().unwrap().iter();
    let points: Value = points.map(|point| json!([point["step"], point["value"]])).collect();
    assert_eq!(points, json!([[1, 0.9], [2, "NaN"]]));
    project.fails(4).err_lacks("observer");

    let plugins = declare("otlp", &url, "headers: {x-mlflow-experiment-id: 1}");
    project.write("p.yml", plugins + EXPERIMENT);
    let log = project.fails(4).err_lacks("observer").err;
    let id = &log.split_once("the trace is ").unwrap().1[..32];
    let trace = &ask(&format!("3.0/mlflow/traces/get?trace_id=tr-{id}"))["trace"];
    assert_eq!(trace["trace_info"]["state"], "ERROR", "{trace}");
    let spans = trace["spans"].as_array().unwrap().iter();
    let mut labels: Vec<_> = spans.map(|span| span["name"].as_str().unwrap()).collect();
    labels.sort_unstable();
    assert_eq!(labels, ["broken", "fit", "fit", "never", "p.yml"]);
}
