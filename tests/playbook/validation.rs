//! Tests of the validation of reserved keys: their types, and where they may stand.

use indoc::indoc;

use crate::defaults::CALLS_F;
use crate::support::Project;

fn with_docker(key: &str) -> Project {
    Project::new(&format!("steps:\n- run: x\n  docker:\n    image: a\n    {key}\n"))
}

#[test]
fn all_errors_are_reported_together_before_any_step() {
    let project = Project::new(indoc! {"
        steps:
        - run: touch ran
        - run: x
          docker: {image: a, gui: ture, volumnes: []}
        - action: nowhere
        - name: twice
          name: again
    "});
    let run = project.fails(3).errors(5).err_has(&[
        indoc! {"
            error: `gui` must be true or false, not `ture`
             --> p.yml:4:27
              |
            4 |   docker: {image: a, gui: ture, volumnes: []}
              |                           ^^^^ did you mean `true`?
        "},
        "did you mean `volumes`?",
        "p.yml:5:11",
        "p.yml:6:3",
        "p.yml:7:3",
    ]);
    run.out("");
    assert!(!project.has("ran"));
}

#[test]
fn a_flood_of_errors_is_truncated_and_counted() {
    let steps = "- {}\n".repeat(150);
    Project::new(&format!("steps:\n{steps}")).fails(3).errors(100).err_has(&["50 more problems"]);
    Project::new("a: &a {run: [[]]}\nsteps: [*a, *a, *a]").fails(3).errors(1);
}

#[test]
fn every_docker_key_is_type_checked() {
    let keys = "pull platform workspace volumes caches vars docker_overrides environment impersonate network ports ipc \
        gpus runtime shm_size gui interactive services reuse commit entrypoint host name container_name hostname dns \
        dns_search extra_hosts labels devices cap_add privileged security_opt read_only tmpfs ulimits memory cpus \
        volumes_from ssh_agent";
    for key in keys.split_whitespace() {
        with_docker(&format!("{key}: [[]]"))
            .fails(3)
            .errors(1)
            .err_has(&["p.yml:5", &format!("`{key}` must be")]);
        with_docker(&format!("{key}: null")).run("check p.yml").code(0);
    }
    for (key, message) in [
        ("pull: alway", "did you mean `always`?"),
        ("memory: lots", "must be a size"),
        ("cpus: many", "must be a number"),
        ("gpus: some", "`all`"),
        ("services: {db: {image: a, ready: {prot: 1}}}", "did you mean `port`?"),
        ("commit: {cmd: x}", "needs `image`"),
        ("volumes: [/a]", "no absolute target"),
        ("volumes: ['a/b:/a']", "write `./a/b`"),
        ("volumes: ['.:/a:wr']", "did you mean `rw`?"),
        ("volumes: ['.:/a:ro,rw']", "both"),
        ("volumes: ['.:/a', '..:/a/']", "two volumes"),
        ("volumes: ['.:/.playbook/x']", "nothing can be mounted"),
        ("ports: [70000]", "1 to 65535"),
        ("environment: ['=x']", "name of a variable"),
        ("workspace: {writable: [../out]}", "inside the workspace"),
    ] {
        with_docker(key).fails(3).errors(1).err_has(&["p.yml:5", message]);
    }
    for (docker, message) in [
        ("{pull: never}", "needs `image`"),
        ("false", "docker: null"),
        ("a/../b", "not an image name"),
    ] {
        Project::new(&format!("steps: [{{run: x, docker: {docker}}}]"))
            .fails(3)
            .errors(1)
            .err_has(&[message]);
    }
}

#[test]
fn turning_a_feature_off_is_accepted() {
    for key in [
        "gui: false",
        "gui: False",
        "gui: off",
        "privileged: no",
        "gpus: 0",
        "devices: []",
        "services: {}",
    ] {
        with_docker(key).run("check p.yml").code(0).err_lacks("warning");
    }
    Project::new("finally: []\nsteps: [{run: echo ok, background: false, retry: 0, on_failure: stop, remote: null}]")
        .ok()
        .out("ok\n");
}

#[test]
fn an_escaped_expression_is_literal() {
    Project::new("steps:\n- run: echo '$${{ a }}'").ok().out("${{ a }}\n");
}

#[test]
fn an_error_about_a_reserved_key_mentions_vars() {
    for yaml in [
        "env: production\nsteps: []",
        "steps: [{run: x, timeout: 30}]",
        "steps: [{run: x, steps: 1000}]",
        "sys_mine: 1\nsteps: []",
    ] {
        Project::new(yaml).fails(3).errors(1).err_has(&["under `vars:`"]);
    }
}

#[test]
fn a_near_miss_of_a_reserved_key_is_an_error() {
    Project::new(
        "dokcer: a\ntimeout: 5\nname: mine\nsteps: [{run: echo ok, evn: 1, lr: 1, vars: {cdw: 1}}]",
    )
    .run("p.yml -q")
    .code(3)
    .out("")
    .err_has(&[
        "did you mean `docker`?",
        "did you mean `env`?",
        "`timeout` only takes effect in a step",
    ])
    .err_lacks("`cdw`")
    .err_lacks("`lr`")
    .err_lacks("`name`");
}

#[test]
fn a_step_must_have_exactly_one_valid_run_or_action() {
    for (steps, message) in [
        ("[{name: a}]", "nothing to do"),
        ("[{run: a, action: b}]", "not both"),
        ("[echo]", "a step must be a mapping"),
        ("[{run: []}]", "names no program"),
        ("[{run: \"a\\0\"}]", "NUL"),
        ("[{run: a, shell: \"'\"}]", "`shell` must name a program"),
        ("[{run: a, id: x}, {run: b, id: x}]", "two steps have the id `x`"),
        ("{run: a}", "`steps` must be a list"),
    ] {
        Project::new(&format!("steps: {steps}")).fails(3).errors(1).err_has(&[message]);
    }
}

#[test]
fn an_unknown_key_in_any_reserved_mapping_gets_a_suggestion() {
    Project::new(indoc! {"
        plugins: {p: {src: 'bundled:http', confg: {}}}
        secrets: {s: {env: S, fiel: a}}
        whitelist: [{src: f.py, sys_pth: a}]
        steps:
        - {run: x, resources: {gpu: 1}}
        - {run: x, retry: {times: 1, dealy: 1s}}
        - {run: x, background: {stop_singal: INT}}
        - {run: x, remote: {host: a, ssh_option: []}}
        - {run: x, slurm: {partiton: a}}
        - {run: x, docker: {image: a, workspace: {writeable: []}}}
        - {run: x, docker: {image: a, commit: {image: b, lables: {}}}}
        - {action: sys_build, image: a, tagret: b}
        - {action: sys_push, image: a, too: b}
        - {action: sys_deploy, service: a, container: a, stat: absent}
    "})
    .file("f.py", CALLS_F)
    .run("check p.yml")
    .code(3)
    .err_has(&[
        "mean `config`?",
        "mean `file`?",
        "mean `sys_path`?",
        "mean `gpus`?",
        "mean `delay`?",
        "mean `stop_signal`?",
        "mean `ssh_options`?",
        "mean `partition`?",
        "mean `writable`?",
        "mean `labels`?",
        "mean `target`?",
        "mean `to`?",
        "mean `state`?",
    ]);
}

#[test]
fn top_level_keys_are_errors_in_a_step() {
    let keys = ["steps", "finally", "include", "profiles", "hooks", "plugins", "secrets", "sys_x"];
    for key in keys {
        Project::new(&format!("steps: [{{run: echo ran, {key}: []}}]"))
            .fails(3)
            .out("")
            .errors(1)
            .err_has(&[&format!("`{key}`"), "p.yml:1:25"]);
    }
}
