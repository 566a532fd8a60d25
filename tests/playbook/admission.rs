//! Tests of admission plugins, and of the bundled `pinned-images`.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::docker_project::DockerProject;
use crate::support::plugins::built;
use crate::support::remote::RemoteMachine;
use crate::support::{Project, eventually};

const PINNED_IMAGES: &str = "admission: ['bundled:pinned-images']";

fn with_rules(playbook: &str) -> Result<Project, String> {
    Ok(Project::new(playbook).file("r.wasm", built("test_rules")?))
}

fn policy(keys: &str) -> String {
    format!("admission: [{{src: r.wasm, {keys}}}]")
}

/// The tasks that the test plugin has shown in `log`.
fn shown(log: &str) -> Vec<Value> {
    let tasks = log.lines().filter_map(|line| line.split_once("r.wasm: "));
    tasks.map(|(_, task)| serde_json::from_str(task).unwrap()).collect()
}

#[test]
fn a_task_is_judged_in_the_check_if_it_is_known_and_again_as_it_starts() {
    let project = need!(with_rules(indoc::indoc! {"
        secrets: {t: {env: TOKEN}}
        steps:
        - {id: a, run: [echo, '${{ n }}'], matrix: {n: [1]}, timeout: 90s, resources: {cpus: 0.5}}
        - {name: late, run: 'true', token: '${{ secrets.t }}', env: {T: '${{ secrets.t }}'}}
    "}));
    let project = project.env("TOKEN", "hunter2hunter2");
    let tasks = shown(&project.under(&policy("config: {do: show}")).code(0).err);
    let order: Vec<_> = tasks.iter().map(|task| json!([task["stage"], task["name"]])).collect();
    assert_eq!(json!(order), json!([["check", "a"], ["start", "a"], ["start", "late"]]));
    assert_eq!(tasks[1]["command"], json!(["echo", "1"]));
    assert_eq!(tasks[1]["context"]["n"], 1);
    assert_eq!(tasks[1]["timeout"], 90.0);
    assert_eq!(tasks[1]["resources"], json!({"cpus": 0.5, "memory": 0, "gpus": 0}));
    // The log is masked too, so only the plugin itself can tell that it never got the secret.
    project.under(&policy("config: {do: deny, if: hunter2}")).code(0);
    project.under(&policy(r#"config: {do: deny, if: '"T":"***"'}"#)).code(5).out("1\n");
}

#[test]
fn a_denial_stops_the_run_and_cannot_be_retried_or_avoided_by_reuse() {
    let project =
        need!(with_rules("steps:\n- run: echo first\n- {name: second, run: echo second}"));
    project.under(&policy("config: {do: deny, if: second}")).code(5).out("").errors(1).err_has(&[
        "denies this step: not today",
        "p.yml:3",
        "policy.yml:1",
    ]);
    project
        .write("p.yml", "steps: [{run: echo ran, sources: r.wasm, retry: 2, on_failure: expect}]");
    let late = policy(r#"config: {do: deny, if: '"start"'}"#);
    project.under(&late).code(5).out("").err_has(&["not today", "policy.yml:1"]);
    project.write("p.yml", "steps: [{run: echo ran, sources: r.wasm}]");
    project.ok().out("ran\n");
    project.under(&late).code(5);
}

#[test]
fn a_plugin_that_hangs_crashes_or_answers_nonsense_denies() {
    let project = need!(with_rules("steps: [{run: echo ran}, {run: echo ran}]"));
    for (keys, message) in [
        ("config: {do: spin}, allow: {timeout: 200ms}", "time limit"),
        ("config: {do: panic}", "aborted"),
        ("config: {do: exit}", "it is denied, since"),
        ("config: {do: hog}", "memory"),
        ("config: {do: fail}", "no luck"),
    ] {
        project.under(&policy(keys)).code(5).out("").errors(1).err_has(&[message]);
    }
    project.under(&policy(r#"config: {do: panic, if: '"start"'}"#)).code(5).out("");
    project.under(&policy("config: {do: mute}")).code(5).err_has(&["it gives no reason"]);
    let babble = project.under(&policy("config: {do: babble}")).code(5).err_lacks("\x1b");
    assert!(babble.err.len() < 20_000, "{}", babble.err.len());
}

#[test]
fn a_plugin_that_floods_the_log_is_cut_short() {
    let project = need!(with_rules("steps: [{run: echo ran}]"));
    let run = project.under(&policy("config: {do: flood}")).code(0).out("ran\n");
    assert!(run.err.contains("the rest is dropped") && run.err.len() < 1 << 20);
}

#[test]
fn a_signal_stops_a_run_that_waits_for_a_decision() {
    let project = need!(with_rules("steps: [{run: touch ran}]"));
    let keys = r#"config: {do: spin, if: '"start"'}, allow: {timeout: 1h}"#;
    project.write("policy.yml", policy(keys));
    let run = project.start("p.yml --policy policy.yml");
    eventually("a decision under way", || run.so_far().err.contains("spinning"));
    run.signal(Signal::SIGINT);
    run.wait().code(130);
    assert!(!project.has("ran"));
}

#[test]
fn a_policy_whose_admission_plugin_is_unusable_refuses_every_run() {
    let project = Project::new("steps: [{run: echo ran}]");
    for (entry, message) in [
        ("absent.wasm", "absent.wasm"),
        ("'bundled:pinned-image'", "there is no bundled plugin"),
        ("'bundled:checksum'", "is not an admission plugin"),
        ("{src: 'bundled:pinned-images', config: {exept: []}}", "did you mean `except`?"),
    ] {
        project.under(&format!("admission: [{entry}]")).code(5).out("").err_has(&[message]);
    }
}

#[test]
fn a_playbooks_own_plugin_judges_its_steps_and_those_of_its_sub_workflows() {
    let plugins = "plugins: {pins: 'bundled:pinned-images'}";
    let unpinned = "{run: x, docker: app}";
    let project = Project::new(&format!("{plugins}\nsteps: [{{include: inner.yml}}]"));
    project.write("inner.yml", format!("steps: [{unpinned}]"));
    project.run("check p.yml").code(5).err_has(&["inner.yml:1", "`app` is not pinned"]);
    project.write("p.yml", format!("steps: [{{include: inner.yml}}, {unpinned}]"));
    project.write("inner.yml", format!("{plugins}\nsteps: [{{run: x}}]"));
    project.run("check p.yml").code(0);
}

#[test]
fn pinned_images_sees_every_image_before_the_first_step() {
    let pinned = format!("app@sha256:{}", "ab".repeat(32));
    let project = Project::new("").file("policy.yml", PINNED_IMAGES);
    for step in [
        "run: x, docker: IMAGE",
        "run: 'echo ${{ steps.a.x }}', docker: IMAGE",
        "run: x, docker: '${{ i }}', matrix: {i: [scratch, IMAGE]}",
        "run: x, docker: {image: scratch, services: {db: {image: IMAGE}}}",
        "action: sys_build, image: out",
        "action: sys_build, image: out, inline: \"FROM scratch\\nCOPY --from=IMAGE a b\"",
        "action: sys_build, image: out, inline: FROM scratch, cache_from: [IMAGE]",
        "action: sys_run, container: {image: IMAGE}",
        "action: sys_deploy, service: web, container: {image: IMAGE}",
    ] {
        let check = |image: &str| {
            let step = step.replace("IMAGE", image);
            project.write("Dockerfile", format!("ARG BASE={image}\nFROM $BASE AS a\nFROM a"));
            project.write("p.yml", format!("steps: [{{id: a, run: x}}, {{{step}}}]"));
            project.run("check p.yml --policy policy.yml")
        };
        check("app:1.0").code(5).errors(1).err_has(&["`app:1.0` is not pinned"]);
        check(&pinned).code(0);
    }
}

#[test]
fn pinned_images_makes_only_the_exceptions_that_its_config_names() {
    let project = Project::new("");
    let config = "{except: ['*.example/team/*', debian]}";
    project.write(
        "policy.yml",
        format!("admission: [{{src: 'bundled:pinned-images', config: {config}}}]"),
    );
    for (image, code) in [
        ("r.example/team/app:1", 0),
        ("debian:13", 0),
        (&format!("sha256:{}", "ab".repeat(32)), 0),
        ("other.test/r.example/team/app", 5),
        ("team/debian", 5),
        ("app@sha256:abab", 5),
    ] {
        project.write("p.yml", format!("steps: [{{run: x, docker: '{image}'}}]"));
        project.run("check p.yml --policy policy.yml").code(code);
    }
}

#[test]
fn an_image_that_is_known_late_is_denied_as_its_task_starts() {
    let steps = "- {id: a, run: echo image=late >$PLAYBOOK_OUTPUT}\n- {run: x, docker: '${{ steps.a.image }}'}";
    let project = Project::new(&format!("steps:\n{steps}"));
    project.under(PINNED_IMAGES).code(5).err_has(&["`late` is not pinned"]);
    project.run("check p.yml --policy policy.yml").code(0);
}

#[test]
fn a_build_is_judged_by_the_dockerfile_that_it_really_uses() {
    let project = need!(DockerProject::new());
    project.put("other/Dockerfile", "FROM BASE").put("context/a", "");
    project.steps("- {action: sys_build, image: NAME, context: context, inject: {other/Dockerfile: Dockerfile}}");
    project.under(PINNED_IMAGES).code(5).err_has(&["`playbook-test/shell` is not pinned"]);
    project.run("check p.yml --policy policy.yml").code(5);

    // A glob is expanded only when the build starts.
    project.steps("- {action: sys_build, image: NAME, context: context, inject: {other/D*: .}}");
    project.under(PINNED_IMAGES).code(5).err_has(&["`playbook-test/shell` is not pinned"]);
    project.run("check p.yml --policy policy.yml").code(0);

    project.steps(
        "- {id: a, action: sys_build, image: NAME, context: context, inline: \"FROM scratch\\nCOPY a a\"}
- {action: sys_file, path: /tmp/a, contents: x, docker: '${{ steps.a.id }}'}",
    );
    project.under(PINNED_IMAGES).code(0);
}

#[test]
fn the_policy_of_a_remote_machine_judges_the_tasks_that_reach_it() {
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(Project::new("remote: far\nsteps: [{run: echo ran}]"));
    machine.shell(&format!(
        "mkdir -p .config/playbook; echo \"{PINNED_IMAGES}\" >.config/playbook/policy.yml"
    ));
    project.ok().out("ran\n");
    project
        .write("p.yml", "remote: far\nsteps: [{run: echo ran, docker: {image: app, pull: never}}]");
    project.fails(5).out("").err_has(&["`app` is not pinned", "where the step was to run"]);
}

#[test]
fn plugin_test_judges_the_step_of_a_case_and_does_not_run_it() {
    let cases = indoc::indoc! {"
        - {name: allowed, admit: {run: touch ran}}
        - {name: denied, admit: {run: x, docker: app}, config: {do: deny, if: app}, error: not today}
    "};
    let project = need!(with_rules("")).file("plugin.json", r#"{"name": "r"}"#);
    project.write("tests/cases.yml", cases);
    assert!(project.run("plugin test --no-build").code(0).out.ends_with("2 passed, 0 failed\n"));
    assert!(!project.has("ran"));
}
