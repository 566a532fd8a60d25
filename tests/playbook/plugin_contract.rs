//! Tests that a plugin which was built against version 1.0.0 of the WIT contract keeps working.

use playbook_protocol::Digest;

use crate::support::Project;

/// The probe, built against version 1.0.0. Never rebuild this file.
const COMPONENT: &[u8] = include_bytes!("../stored/contract-1.0.0.wasm");

#[test]
fn a_component_of_contract_1_0_0_works_through_all_five_interfaces() {
    assert_eq!(
        Digest::of(COMPONENT).to_string(),
        "56ee23bc43a31c65891807001d1048baf0af5e6e6d47a8637c20e5471a9da6fe"
    );
    let cases = indoc::indoc! {"
        - {name: action, action: return, context: {text: '[7]'}, result: [7]}
        - {name: runner, function: f, file: a.probe, context: {x: 5}, result: [1], output: '\" 5'}
        - {name: transformer, transform: {a: 1}, config: {set: {b: 2}}, result: {a: 1, b: 2}}
        - {name: policy, review: ['/srv:/data:rw'], config: {verdict: read-only}, result: ['/srv:/data']}
        - {name: importer, import: answer.yml, result: {steps: [{run: a}]}}
    "};
    let project = Project::new("")
        .file("plugin.json", r#"{"name": "old"}"#)
        .file("old.wasm", COMPONENT)
        .file("tests/cases.yml", cases)
        .file("tests/a.probe", "#[playbook(f)]")
        .file("tests/answer.yml", "playbook: {steps: [{run: a}]}");
    assert!(project.run("plugin test --no-build").code(0).out.ends_with("5 passed, 0 failed\n"));
}
