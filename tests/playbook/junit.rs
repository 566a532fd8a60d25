//! Tests of `--junit`, whose file Python's XML parser reads back.

use indoc::indoc;
use serde_json::{Value, json};

use crate::support::Project;

const READ: &str = "
import json, xml.etree.ElementTree as tree
suite, = tree.parse('out/r.xml').getroot()
cases = [{'name': case.get('name')} | {part.tag: part.text or '' for part in case} for case in suite]
totals = [int(suite.get(key)) for key in ['tests', 'failures', 'errors', 'skipped']]
print(json.dumps({'totals': totals, 'cases': cases}))
";

fn report(project: Project, flags: &str, code: i32) -> Value {
    project.run(&format!("p.yml --junit out/r.xml {flags}")).code(code);
    serde_json::from_str(&project.file("read.py", READ).shell("python3 read.py")).unwrap()
}

#[test]
fn each_task_is_a_case_with_a_name_of_its_own() {
    let project = Project::new(indoc! {"
        steps:
        - {name: same, run: echo out; echo err >&2}
        - {name: same, when: false, run: x}
        - {id: sweep, matrix: {n: [0, 3]}, run: 'echo why; exit ${{ n }}'}
        - {id: later, run: x}
    "});
    let mut report = report(project, "--keep-going", 4);
    let failure = report["cases"][3]["failure"].take();
    let failure = failure.as_str().unwrap();
    assert!(failure.starts_with("p.yml:4: ") && failure.ends_with("\nwhy\n"), "{failure}");
    assert_eq!(
        report,
        json!({"totals": [5, 1, 0, 2], "cases": [
            {"name": "same", "system-out": "out\n", "system-err": "err\n"},
            {"name": "same (#2)", "skipped": ""},
            {"name": "sweep n=0", "system-out": "why\n"},
            {"name": "sweep n=3", "failure": null, "system-out": "why\n"},
            {"name": "later", "skipped": ""},
        ]})
    );
}

#[test]
fn the_file_is_valid_and_masked_whatever_a_step_prints() {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<u8> = (0..300_000).map(|_| random.u8(..)).collect();
    let project = Project::new(indoc! {r#"
        secrets: {token: {env: TOKEN}}
        steps:
        - name: "<\"&\x01\uFFFE"
          env: {T: "${{ secrets.token }}"}
          run: cat noise; printf '\n<&]]>\357\277\277\033[1m %s hun\033[0mter2\n' $T; false
    "#});
    let report = report(project.file("noise", noise).env("TOKEN", "hunter2"), "", 4);
    let case = &report["cases"][0];
    assert_eq!(case["name"], "<\"&\\u{1}\u{FFFD}");
    let output = case["system-out"].as_str().unwrap();
    assert!(output.lines().next().unwrap().ends_with("bytes are left out]"));
    assert_eq!(output.lines().last(), Some("<&]]>\u{FFFD} *** ***"));
}

#[test]
fn a_run_that_fails_without_a_failed_step_has_an_error() {
    for (playbook, code, totals) in [
        ("steps: [{action: sys_exit, exit_code: 7}]", 7, [2, 0, 1, 0]),
        ("steps: [{run: kill $PPID; sleep 600}]", 143, [1, 0, 1, 0]),
        ("steps: []", 0, [0; 4]),
    ] {
        assert_eq!(report(Project::new(playbook), "", code)["totals"], json!(totals));
    }
}
