//! Tests that the operator's policy applies wherever a step or a value comes from.

use crate::support::Project;
use crate::support::docker::{PYTHON, SHELL, engine};

/// A step that every policy in this file allows. Its output shows whether the run started.
const FIRST: &str = "- {id: first, action: probe.say, text: started}";

fn with_first(rest: &str) -> Result<Project, String> {
    Project::with_probe(&format!("plugins: {{probe: probe.wasm}}\nsteps:\n{FIRST}\n{rest}"))
}

#[test]
fn host_steps_false_refuses_a_host_step_wherever_it_is_declared() {
    for rest in [
        "finally: [{run: touch ran}]",
        "hooks: {after_first: [{run: touch ran}]}",
        "include: [other.yml]",
        "- {run: touch ran, background: true}",
        "- {run: touch ran, when: 'status.first == \"ok\"'}",
        "- {action: sys_fork, grid: [{a: [1]}]}\n- run: touch ran",
        "- {action: sys_shell, bash: [touch, ran]}",
        "- {action: sys_file, path: ran, contents: a}",
        "- {action: sys_file, path: 'ran${{ steps.first }}', contents: a}",
        "- {action: sys_replace, path: other.yml, from: a, to: b}",
        "- {action: sys_merge, path: ran, data: {a: 1}}",
        "- {action: sys_ctxdump, ctxdump: ran}",
        "- {action: probe.say, text: '${{ secrets.s }}'}\nsecrets: {s: {run: touch ran}}",
    ] {
        let project = need!(with_first(rest)).file("other.yml", "finally: [{run: touch ran}]");
        project.under("host_steps: false").code(5).out("").errors(1).err_has(&["policy.yml:1"]);
        assert!(!project.has("ran"), "{rest}");
    }
}

#[test]
fn a_profile_cannot_widen_a_grant() {
    let project = need!(with_first(
        "profiles: {wide: {plugins: {probe: {src: probe.wasm, allow: {read: [/]}}}}}"
    ));
    project.under("plugins: {max: {}}").code(0);
    project.run("p.yml -p wide --policy policy.yml").code(5).out("");
}

#[test]
fn a_value_from_a_result_is_checked_against_the_policy_when_its_step_starts() {
    need!(engine());
    let policy = format!(
        "host_steps: false\ndocker: {{images: [{SHELL}], privileged: false}}\nvolume_policies: [{{src: 'bundled:mount-guard', config: {{deny: [private]}}}}]"
    );
    let mounting = |source| format!(r#"{{"image": "{SHELL}", "volumes": ["./{source}:/a"]}}"#);
    for (value, docker, code) in [
        (format!("\"{SHELL}\""), "{image: '${{ steps.a }}'}".to_owned(), 0),
        (format!("\"{PYTHON}\""), "{image: '${{ steps.a }}'}".into(), 5),
        ("null".into(), "'${{ steps.a }}'".into(), 5),
        ("true".into(), format!("{{image: {SHELL}, privileged: '${{{{ steps.a }}}}'}}"), 5),
        (mounting("public"), "'${{ steps.a }}'".into(), 0),
        (mounting("../private"), "'${{ steps.a }}'".into(), 5),
    ] {
        let project = need!(with_first(&format!(
            "- {{id: a, action: probe.return, text: '{value}'}}\n- {{run: echo ran, docker: {docker}, on_failure: continue, retry: 1}}"
        )));
        project.shell("mkdir public ../private");
        let out = if code == 0 { "started\nran\n" } else { "started\n" };
        project.under(&policy.replace("[private]", "[../private]")).code(code).out(out);
    }
}

#[test]
fn a_secrets_file_is_reviewed_like_a_mount() {
    let project = need!(with_first(
        "- {action: probe.say, text: '${{ secrets.s }}'}\nsecrets: {s: {file: link}}"
    ))
    .file("private/key", "the-key");
    project.shell("ln -s private/key link");
    let denying = |path| {
        format!("volume_policies: [{{src: 'bundled:mount-guard', config: {{deny: [{path}]}}}}]")
    };
    project.under(&denying("other")).code(0).out("started\n***\n");
    project.under(&denying("private")).code(5).out("").err_has(&["the secret `s`"]);
}
