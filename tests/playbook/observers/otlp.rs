//! The bundled `otlp`, against a mock. `real_mlflow.rs` has a real receiver.

use serde_json::{Value, json};

use super::EXPERIMENT;
use crate::support::Project;
use crate::support::mock_server::{MockServer, declare};

fn spans(server: &MockServer) -> Vec<Value> {
    let mut spans = Vec::new();
    for request in server.take() {
        assert_eq!([&request.path, &request.headers["x-id"]], ["/v1/traces", "1"]);
        let sent = &request.body["resourceSpans"][0]["scopeSpans"][0]["spans"];
        spans.extend(sent.as_array().unwrap().clone());
    }
    spans
}

#[test]
fn a_run_is_one_trace_with_a_span_for_each_task() {
    let server = MockServer::start(|_| (200, json!({})));
    let project = Project::new(&(declare("otlp", &server.url, "headers: {x-id: 1}") + EXPERIMENT));
    project.run("p.yml -j1").code(4).err_lacks("observer");
    let sent = spans(&server);
    let outcomes: Value = sent.iter().map(|it| json!([it["name"], it["status"]["code"]])).collect();
    assert_eq!(
        outcomes,
        json!([["fit", 1], ["fit", 1], ["never", 0], ["broken", 2], ["p.yml", 2]])
    );
    let (root, tasks) = sent.split_last().unwrap();
    let times = |span: &Value| {
        ["startTimeUnixNano", "endTimeUnixNano"]
            .map(|key| span[key].as_str().unwrap().parse::<u64>().unwrap())
    };
    let [start, end] = times(root);
    assert!(start > 1_700_000_000_000_000_000);
    for task in tasks {
        assert_eq!([&task["traceId"], &task["parentSpanId"]], [&root["traceId"], &root["spanId"]]);
        assert!([start, times(task)[0], times(task)[1], end].is_sorted());
    }
    assert_ne!(tasks[0]["spanId"], tasks[1]["spanId"]);
    let rate = json!({"key": "playbook.parameter.lr", "value": {"doubleValue": 0.5}});
    assert!(tasks[0]["attributes"].as_array().unwrap().contains(&rate));

    project.fails(4);
    assert_ne!(spans(&server)[0]["traceId"], root["traceId"]);
}

#[test]
fn rejected_spans_are_a_warning() {
    let answer = json!({"partialSuccess": {"rejectedSpans": "1", "errorMessage": "too old"}});
    let server = MockServer::start(move |_| (200, answer.clone()));
    let project = Project::new(&(declare("otlp", &server.url, "") + "steps: []"));
    project.ok().err_has(&["spans were not delivered: the receiver rejected 1: too old"]);
}
