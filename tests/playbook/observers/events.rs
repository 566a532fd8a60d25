//! What an observer gets, and when it is active.

use indoc::indoc;
use playbook::EventKind;
use serde_json::json;

use super::{declaration, json_lines, observed, options, types};

#[test]
fn one_instance_gets_the_masked_events_as_json_writes_them() {
    let rest = indoc! {r#"
        rate: 1
        secrets: {token: {env: TOKEN}}
        steps:
        - run: echo "é ${{ secrets.token }}"; echo '{"loss":1}' >>$PLAYBOOK_METRICS; sleep 0.2
        - {run: seq 3 >&2; exit 1, matrix: {n: [1, 2]}, on_failure: continue}
    "#};
    let project = need!(observed("", "", rest)).env("TOKEN", "hunter2hunter2");
    project.run("p.yml --json events --set rate=2 --set +again=hunter2hunter2").code(0);
    let seen = project.read("out/seen");
    assert!(!seen.contains("hunter2") && seen.contains("é ***"), "{seen}");
    let lines: Vec<_> = seen.lines().collect();
    assert_eq!(lines[1..lines.len() - 1], project.read("events").lines().collect::<Vec<_>>());

    let seen = json_lines(&seen);
    let (run, end) = (&seen[0], &seen[seen.len() - 1]);
    assert_eq!(run["context"], json!({"rate": 2, "again": "***"}));
    assert_eq!(run["run_id"], seen[1]["run_id"]);
    assert_eq!(run["user"], project.shell("id -un").trim());
    assert_eq!(run["sha256"], project.shell("sha256sum p.yml")[..64]);
    assert!(end["lost"] == 0 && end["calls"].as_u64() > Some(1), "{end}");
}

#[test]
fn events_arrive_while_the_run_goes_on() {
    let steps =
        "steps: [{timeout: 1m, run: 'until grep -qs step_start out/seen; do sleep 0.02; done'}]";
    need!(observed("", "", steps)).ok();
}

#[test]
fn commands_that_run_nothing_start_no_observer() {
    let project = need!(observed("", "", "steps: [{id: a, run: 'true'}]"));
    for command in ["check p.yml", "plan p.yml", "context p.yml a"] {
        project.run(command).code(0);
    }
    assert!(!project.has("out"));
}

#[test]
fn the_config_may_use_any_secret_and_each_is_read_once() {
    let config = "in: start, do: config, text: '${{ secrets.a }} ${{ secrets.b }} ${{ stage }}'";
    let rest = indoc! {"
        stage: test
        secrets: {a: {run: echo >>calls; echo from-a-command}, b: {file: b.txt}}
        steps: [{run: 'echo ${{ secrets.a }}'}]
    "};
    let project = need!(observed(config, "", rest)).file("b.txt", "from-a-file");
    project.run("p.yml --set stage=live").code(0).out("***\n").err_has(&[r#""*** *** live""#]);
    assert_eq!(project.read("calls"), "\n");

    project.shell("rm b.txt; rm -r out");
    project.ok().err_has(&["The observer `spy` cannot start", "the secret `b` cannot be read"]);
    assert!(!project.has("out"));
}

#[test]
fn a_mistake_in_the_config_is_found_by_check() {
    for (expression, error) in [
        ("secrets.missing", "there is no secret `missing`"),
        ("steps.a", "cannot use `steps` or `status`"),
        ("nothing", "nothing"),
    ] {
        let config = format!("text: '${{{{ {expression} }}}}'");
        let project = need!(observed(&config, "", "steps: [{id: a, run: 'true'}]"));
        project.run("check p.yml").code(3).errors(1).err_has(&["p.yml:1", error]);
    }
}

#[test]
fn the_policy_limits_an_observers_grant() {
    let project = need!(observed("", "exec: [touch]", "steps: []"));
    project.under("host_steps: false").code(5).err_has(&["would start `touch` on the host"]);
    project.under("plugins: {max: {exec: [touch]}}").code(5).err_has(&["`write: [out]`"]);
    assert!(!project.has("out"));
}

#[test]
fn a_sub_workflow_cannot_observe_the_run_around_it() {
    let inner = format!("plugins: {{spy: {}}}\nsteps: [{{run: 'true'}}]", declaration("", ""));
    let project = need!(observed("", "", "")).file("inner.yml", inner);
    project.write("p.yml", "steps: [{include: inner.yml}]");
    let refused = project.fails(3).errors(1).out("");
    refused.err_has(&["inner.yml:1", "a sub-workflow cannot declare an observer"]);
    let alone = format!("profiles: {{alone: {{plugins: {{spy: {}}}}}}}", declaration("", ""));
    project.write("inner.yml", format!("{alone}\nsteps: [{{run: 'true'}}]"));
    project.ok();
    assert!(!project.has("out"));
}

#[test]
fn a_huge_result_is_left_out() {
    let step = r#"steps: [{run: 'printf "a=%05000000d" 0 | tr 0 x >$PLAYBOOK_OUTPUT'}]"#;
    let project = need!(observed("", "", step));
    project.ok();
    let seen = json_lines(&project.read("out/seen"));
    let end = seen.iter().find(|event| event["type"] == "step_end").unwrap();
    assert!(end["status"] == "ok" && end["result"].is_null());
}

#[test]
fn a_detached_run_has_its_observers_and_keeps_their_warnings() {
    let config = "in: finish, do: fail, text: no way";
    let project = need!(observed(config, "", "steps: [{run: echo hello}]"));
    project.shell("$PLAYBOOK p.yml --detach");
    project.run("attach last").code(0).err_has(&["The observer `spy` has failed", "no way"]);
    let seen = json_lines(&project.read("out/seen"));
    assert_eq!(types(&seen), ["run_start", "step_start", "output", "step_end", "run_end"]);
}

#[test]
fn a_library_run_has_its_observers_and_their_logs_come_before_its_end() {
    let config = "in: finish, do: log, text: good-bye";
    let project = need!(observed(config, "", "steps: [{run: 'true'}]"));
    let run = playbook::start(playbook::plan("p.yml", &options(&project)).unwrap());
    let events: Vec<_> = run.events().map(|event| event.kind).collect();
    let [.., EventKind::Log { message, .. }, EventKind::RunEnd(_)] = &events[..] else {
        panic!("{events:#?}");
    };
    assert_eq!(message, "spy: good-bye");
    let seen = json_lines(&project.read("out/seen"));
    assert_eq!(seen[0]["command"], json!(["playbook", "p.yml"]));
    assert_eq!(types(&seen), ["run_start", "step_start", "step_end", "run_end"]);
}
