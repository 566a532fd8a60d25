//! Tests of defaults: top-level keys that steps inherit, and the shell, interpreter and folders
//! that playbook uses when none is given.

use indoc::{formatdoc, indoc};

use crate::support::Project;
use crate::support::docker::{SHELL, engine};
use crate::support::docker_project::DockerProject;

/// Python code whose function `f` prints `called`.
pub const CALLS_F: &str = "#[playbook(f)]\ndef f(ctx): print('called')";

/// Leaves nothing on the project's PATH but Python, which is called `name` there.
fn with_only_python(project: Project, name: &str) -> Project {
    project.shell(&format!("mkdir bin; ln -s /usr/bin/python3 bin/{name}"));
    let bin = project.path("bin");
    project.env("PATH", bin)
}

#[test]
fn paths_of_secrets_sources_artifacts_and_built_ins_start_from_the_working_directory() {
    let playbook = indoc! {"
        secrets: {s: {file: key}}
        steps:
        - {run: 'echo ${{ secrets.s }} >got', artifacts: in}
        - {run: echo made; touch made, sources: in, generates: made}
        - {action: sys_file, from: in, path: copy}
        - {action: sys_ctxdump, ctxdump: dumps}
    "};
    let project = Project::new("")
        .file("flow/p.yml", playbook)
        .file("flow/key", "the-wrong-key")
        .file("flow/in", "wrong")
        .file("key", "the-right-key")
        .file("in", "right");
    project.run("flow/p.yml").code(0).out("made\n");
    assert_eq!(
        ["got", "artifacts/1/in", "copy"].map(|name| project.read(name)),
        ["the-right-key\n", "right", "right"]
    );
    assert!(project.has("dumps"));
    project.write("flow/in", "changed");
    project.run("flow/p.yml").code(0).out("");
}

#[test]
fn null_in_a_step_turns_each_default_off() {
    let playbook = indoc! {"
        remote: localhost
        slurm: {partition: absent}
        python: ./absent
        resources: {gpus: 99}
        steps: [{action: f, remote: null, slurm: null, python: null, resources: null}]
    "};
    let project = Project::python(CALLS_F, playbook);
    // PATH has neither `ssh` nor `srun`, so a default that still applied would fail the step.
    with_only_python(project, "python3").ok().out("called\n");
}

#[test]
fn a_steps_docker_replaces_the_default_whole() {
    need!(engine());
    Project::new(&formatdoc! {"
        docker: {{image: {SHELL}, environment: {{A: default}}}}
        steps: [{{run: echo $A}}, {{run: 'echo ${{A-unset}}', docker: {{image: {SHELL}}}}}]
    "})
    .ok()
    .out("default\nunset\n");
}

#[test]
fn without_bash_a_script_runs_under_sh_and_stops_at_a_failure() {
    let project = need!(DockerProject::new());
    project.step("run: echo piped | cat; false; echo never, docker: BASE", 4).out("piped\n");
}

#[test]
fn python_is_used_where_there_is_no_python3() {
    let project = Project::python(CALLS_F, "steps: [{action: f}]");
    with_only_python(project, "python").ok().out("called\n");
}

#[test]
fn a_default_key_can_use_a_secret_and_an_unused_secrets_variable_is_hidden_too() {
    let code = "import os\n#[playbook(f)]\ndef f(ctx): print(*map(os.getenv, ['T', 'A', 'B']))";
    let playbook = indoc! {"
        secrets: {a: {env: A}, unused: {env: B}}
        env: {T: '${{ secrets.a }}'}
        steps: [{run: 'echo $T ${A-None} ${B-None}'}, {action: f}]
    "};
    Project::python(code, playbook)
        .env("A", "first-secret")
        .env("B", "second-secret")
        .ok()
        .out("*** None None\n*** None None\n");
}

#[test]
fn without_xdg_variables_state_and_configuration_are_under_the_home_folder() {
    let project = Project::new("steps: [{run: 'true'}]");
    let run = "unset ${!XDG_*}; HOME=$PWD/home $PLAYBOOK p.yml || echo $?";
    assert_eq!(project.shell(&format!("mkdir home; {run}; ls home/.local/state")), "playbook\n");
    project.write("home/.config/playbook/policy.yml", "host_steps: false");
    assert_eq!(project.shell(run), "5\n");
}
