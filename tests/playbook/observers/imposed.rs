//! The policy's `observers`, and the bundled `audit`.

use playbook::{EventKind, Fault, Stop};
use serde_json::{Value, json};

use super::{declaration, json_lines, observed, options, types};
use crate::support::Project;
use crate::support::docker_project::DockerProject;

const AUDIT: &str =
    "observers: [{src: 'bundled:audit', config: {file: log/audit}, allow: {write: [log]}}]\n";

fn log(project: &Project) -> Vec<Value> {
    json_lines(&project.read("log/audit"))
}

#[test]
fn audit_appends_who_ran_what_before_the_first_step() {
    let project = Project::new("secrets: {t: {env: TOKEN}}\nsteps: [{run: cat log/audit; exit 1}]")
        .file("policy.yml", AUDIT)
        .env("TOKEN", "hunter2hunter2")
        .env("USER", "someone-else");
    let first = project.run("p.yml --policy policy.yml --set +a=hunter2hunter2").code(4);
    assert_eq!(types(&json_lines(&first.out)), ["start"]);
    project.under(AUDIT).code(4);
    project.run("check p.yml --policy policy.yml").code(0);
    let lines = log(&project);
    assert_eq!(types(&lines), ["start", "end", "start", "end"]);
    assert_eq!(lines[0]["user"], project.shell("id -un").trim());
    let command = json!(["playbook", "p.yml", "--policy", "policy.yml", "--set", "+a=***"]);
    assert_eq!(lines[0]["command"], command);
    assert_eq!(lines[0]["folder"], project.shell("pwd -P").trim());
    assert!(lines[1]["exit_code"] == 4 && lines[1]["run_id"] == lines[0]["run_id"]);
}

#[test]
fn only_its_user_can_read_a_file_that_audit_creates() {
    let project = Project::new("steps: []");
    project.shell("mkdir -p log/deep; install -m 622 /dev/null log/shared");
    for (file, grant, mode) in [
        ("log/a", "log", "600\n"),
        ("log/deep/a", "log", "600\n"),
        ("log/a.jsonl", "log/a.jsonl", "600\n"),
        ("log/shared", "log", "622\n"),
    ] {
        project
            .under(&AUDIT.replace("log/audit", file).replace("[log]", &format!("[{grant}]")))
            .code(0);
        assert_eq!(project.shell(&format!("stat -c %a {file}")), mode, "{file}");
        assert_eq!(types(&json_lines(&project.read(file))), ["start", "end"]);
    }
}

#[test]
fn audit_can_keep_a_file_for_each_user_and_a_line_for_each_task() {
    let project = Project::new("steps: [{id: a, run: 'true', matrix: {n: [1, 2]}}]");
    project.under(&AUDIT.replace("log/audit", "'log/{user}', tasks: true")).code(0);
    let lines = json_lines(&project.shell("cat log/$(id -un)"));
    assert_eq!(types(&lines), ["start", "task", "task", "end"]);
}

#[test]
fn audit_has_each_refusal_before_the_start() {
    let project = Project::new("steps:\n- run: touch ran\n- run: touch too");
    project.under(&format!("{AUDIT}host_steps: false")).code(5).errors(2);
    project.run("check p.yml --policy policy.yml").code(5);
    let lines = log(&project);
    assert_eq!(types(&lines), ["refusal", "refusal"]);
    assert_eq!(json!([lines[1]["place"], lines[1]["rule"]]), json!(["p.yml:3", "policy.yml:2"]));
    assert!(lines[0]["error"].as_str().unwrap().contains("runs code on the host"));

    project.write("p.yml", "steps: [{run: 'true', timeout: soon}]");
    project.under(AUDIT).code(3);
    assert_eq!(log(&project).len(), 2);
}

#[test]
fn audit_has_the_refusal_of_a_secrets_file_of_a_task_and_by_a_broken_policy() {
    let project =
        Project::new("secrets: {s: {file: key}}\nsteps: [{run: 'echo ${{ secrets.s }}'}]")
            .file("key", "hunter2hunter2");
    let guard = "volume_policies: [{src: 'bundled:mount-guard', config: {deny: [key]}}]";
    project.under(&format!("{AUDIT}{guard}")).code(5);
    assert_eq!(types(&log(&project)), ["refusal"]);

    let steps = "- {id: a, run: echo image=evil >$PLAYBOOK_OUTPUT}\n\
                 - {run: 'true', docker: '${{ steps.a.image }}'}";
    project.write("p.yml", format!("steps:\n{steps}"));
    project.under(&format!("{AUDIT}docker: {{images: [good]}}")).code(5);
    let lines = log(&project);
    assert_eq!(types(&lines[1..]), ["start", "refusal", "end"]);
    assert!(lines[2]["step"] == 2 && lines[2]["error"].as_str().unwrap().contains("evil"));

    project.write("mine.yml", "no_such_key: 1");
    project.run("p.yml --policy policy.yml --policy mine.yml").code(5);
    assert!(log(&project)[4]["error"].as_str().unwrap().contains("no_such_key"));
}

#[test]
fn a_run_is_refused_if_an_imposed_observer_cannot_start() {
    let project = need!(observed("", "", "")).file("p.yml", "steps: [{run: touch ran}]");
    let audit = AUDIT.trim_end().trim_end_matches(']');
    let cases = [
        (declaration("in: start, do: fail, text: no server", ""), "no server"),
        (declaration("in: start, do: panic, text: oops", ""), "cannot start"),
        (declaration("in: start, do: sleep", "timeout: 1s"), "time limit"),
        ("missing.wasm".into(), "missing.wasm"),
        ("'bundled:checksum'".into(), "not an observer"),
        ("{src: 'bundled:audit', config: {file: log/audit}}".into(), "cannot append to log/audit"),
    ];
    for (observer, why) in cases {
        project.under(&format!("{audit}, {observer}]")).code(5).err_has(&["policy.yml:1", why]);
        assert!(!project.has("ran"));
        let last = log(&project).pop().unwrap();
        assert!(last["error"].as_str().unwrap().contains(why), "{last}");
    }
    project.run("p.yml --policy policy.yml --detach").code(5).out("");
    project.write("policy.yml", "observers: [missing.wasm]");
    project.run("check p.yml --policy policy.yml").code(5);
}

#[test]
fn one_that_never_answers_refuses_the_run_and_one_that_dies_later_does_not() {
    let project = need!(observed("", "", "")).file("p.yml", "steps: [{run: echo ran}]");
    let policy = |config| format!("observers: [{}]", declaration(config, ""));
    project.under(&policy("in: start, do: sleep")).code(5).out("").err_has(&["within 10s"]);
    project.under(&policy("in: observe, do: panic")).code(0).out("ran\n").err_has(&["has died"]);
}

#[test]
fn nothing_that_a_user_gives_switches_an_imposed_observer_off() {
    let project = Project::new("observers: []\nsteps: [{id: a, run: 'true'}]")
        .file(
            "../config/playbook/policy.yml",
            AUDIT.replace("[log]", "[../../log]").replace("log/a", "../../log/a"),
        )
        .file("mine.yml", "{observers: [], plugins: {sources: [], max: {memory: 1KiB}}}")
        .env("PLAYBOOK_HISTORY", "off");
    for command in ["p.yml --policy mine.yml", "run --file p.yml a", "shell p.yml a"] {
        project.run(command).code(0);
    }
    assert_eq!(types(&json_lines(&project.read("../log/audit"))), ["start", "end"].repeat(3));
}

#[test]
fn the_library_is_audited_and_refused_like_the_command() {
    let project = Project::new("steps: [{run: 'true'}]").file("policy.yml", AUDIT);
    let options = playbook::Options { policies: vec!["policy.yml".into()], ..options(&project) };
    let start = || playbook::start(playbook::plan("p.yml", &options).unwrap());
    assert_eq!(start().wait().exit_code(), 0);
    project.write("policy.yml", format!("{AUDIT}host_steps: false"));
    assert_eq!(playbook::plan("p.yml", &options).unwrap_err().fault(), Some(Fault::Refused));
    assert_eq!(types(&log(&project)), ["start", "end", "refusal"]);

    project.write("policy.yml", AUDIT.replace("log/audit", "elsewhere"));
    let run = start();
    let is_reason = |event: playbook::RunEvent| matches!(event.kind, EventKind::Log { message, .. } if message.contains("cannot append"));
    assert!(run.events().any(is_reason));
    assert_eq!(run.wait().outcome, Err(Stop::Fault(Fault::Refused)));
}

#[test]
fn no_plugin_of_a_playbook_may_write_where_an_imposed_observer_does() {
    let project = Project::new("");
    for (path, code) in [("log", 5), ("log/audit", 5), ("other", 0)] {
        let plugin = format!(
            "{{src: 'bundled:audit', config: {{file: {path}}}, allow: {{write: [{path}]}}}}"
        );
        project.write("p.yml", format!("plugins: {{mine: {plugin}}}\nsteps: []"));
        let run = project.under(AUDIT).code(code);
        assert_eq!(run.err.contains("the output of the policy's observer"), code == 5);
    }
    assert_eq!(types(&log(&project)), ["refusal", "refusal", "start", "end"]);
}

#[test]
fn no_container_may_write_where_an_imposed_observer_does() {
    let project = need!(DockerProject::new());
    let policy = AUDIT.replace("log", "out/log");
    let step = |folder: &str| {
        let script = "touch /x/free; echo >/x/log/audit || echo kept";
        format!("- {{run: '{script}', docker: {{image: BASE, volumes: ['./{folder}:/x:rw']}}}}")
    };
    project.steps(&step("out")).under(&policy).code(0).out("kept\n");
    project.steps(&step("out/log")).under(&policy).code(5).err_has(&["the policy's observer"]);
    assert_eq!(project.sh("ls out"), "free\nlog\n");
}
