//! Tests of `env_file`.

use indoc::{formatdoc, indoc};

use crate::support::Project;
use crate::support::docker::{SHELL, engine};
use crate::support::remote::RemoteMachine;

#[test]
fn later_files_then_the_caller_and_then_env_win() {
    let project = Project::new(indoc! {r#"
        env_file: [.env, {path: absent.env, optional: true}]
        env: {D: env, E: null}
        steps:
        - run: echo $A $B $C $D ${E-unset} $BOTH
        - matrix: {stage: [test]}
          env_file: ${{ stage }}.env
          steps:
          - run: echo $A $B $C
          - {env_file: null, run: "echo ${A-unset}"}
    "#});
    let project = project
        .file(".env", "A=top\nB=top\nC=top\nD=top\nE=top\nBOTH=$A+${C}")
        .file("test.env", "B=$A-test\nC=test")
        .env("C", "caller")
        .env("D", "caller");
    project.ok().out("top top caller env unset top+caller\ntop top-test caller\nunset\n");
}

#[test]
fn a_file_is_read_as_people_write_it() {
    let text = "\u{FEFF}# Settings\r\n\r\nexport A = two words # note\r\nB='$A #1'\r\n\
        C=\"x\\ny ${NONE:-default}\"\r\nD=pa$word\r\nE=${{ 1 }}";
    let project = Project::new("env_file: .env\nsteps: [{run: [printenv, A, B, C, D]}]");
    project.write(".env", text.replace("E=${{ 1 }}", ""));
    project.ok().out("two words\n$A #1\nx\ny default\npa$word\n");
    project.write(".env", text);
    project.fails(3).err_has(&[".env:7"]);
}

#[test]
fn an_error_names_the_line_and_does_not_show_it() {
    let project = Project::new("env_file: .env\nsteps: [{run: touch ran}]");
    project.fails(3).err_has(&["p.yml:1", "cannot read .env", "optional: true"]);
    for (text, why) in [
        (&b"A=1\nhunter2"[..], ".env:2: this line has no `=`"),
        (b"A='hunter2", ".env:1: a quote is never closed"),
        (b"A=hunter2${NONE}", "`NONE` is neither set above this line nor in the environment"),
        (b"A=hunter2\xE9", "not in UTF-8"),
    ] {
        project.write(".env", text);
        project.fails(3).err_has(&[why]).err_lacks("hunter2");
    }
    assert!(!project.has("ran"));
}

#[test]
fn a_changed_value_runs_a_step_again_and_is_neither_shown_nor_stored() {
    let project =
        Project::new("env_file: .env\nsteps: [{run: printenv REGION >seen, generates: seen}]");
    project.write(".env", "REGION=north");
    project.run("p.yml -v").code(0).err_lacks("north");
    project.write(".env", "# A comment changes nothing.\nREGION='north'");
    project.ok().err_has(&["up to date"]);
    project.write(".env", "REGION=south");
    project.shell(
        "$PLAYBOOK plan p.yml >../plan; $PLAYBOOK context p.yml 1 >../context
        $PLAYBOOK p.yml --json ../events --report ../report.html 2>../log",
    );
    assert!(project.read("../plan").contains("`env_file.REGION` has changed"));
    assert_eq!(project.read("seen"), "south\n");
    assert_eq!(project.shell("cd ..; grep -rlE 'north|south' --exclude-dir project . || true"), "");
}

#[test]
fn an_edit_of_the_file_stays_out_of_the_recorded_diff() {
    let project = Project::new(indoc! {r"
        stage: prod
        steps: [{env_file: 'config/${{ stage }}', run: sleep 0.5}]
    "});
    project.file("config/prod", "REGION=north\n").file("notes", "").shell(
        "git init -q; git add .; git -c user.name=a -c user.email=a@example commit -qm first
        echo REGION=south >config/prod; echo westward >notes; $PLAYBOOK p.yml
        grep -rq westward ../state; test -z \"$(grep -rlE 'north|south' ../state)\"",
    );
}

#[test]
fn an_earlier_step_may_make_the_file() {
    let project = Project::new(indoc! {"
        steps:
        - run: sh make.sh
        - {env_file: made.env, run: printenv A}
    "})
    .file("make.sh", "echo A=new >made.env");
    project.ok().out("new\n");
    project.write("made.env", "broken");
    project.ok().out("new\n");
}

#[test]
fn the_variable_of_a_secret_goes_only_to_the_steps_that_name_the_secret() {
    let project = Project::new(indoc! {r"
        env_file: .env
        secrets: {token: {env: TOKEN}}
        steps:
        - run: echo ${TOKEN-unset}
        - run: echo ${{ secrets.token }} | tee seen
    "})
    .file(".env", "TOKEN=hunter2");
    project.ok().out("unset\n***\n");
    assert_eq!(project.read("seen"), "hunter2\n");
    let project = project.env("TOKEN", "callers");
    project.ok().out("unset\n***\n");
    assert_eq!(project.read("seen"), "callers\n");
    project.write(".env", "URL=https://$TOKEN@example");
    project.fails(3).err_has(&["`TOKEN` holds a secret"]);
}

#[test]
fn a_container_gets_the_variables_with_the_callers_values() {
    need!(engine());
    let project = Project::new(&formatdoc! {"
        env_file: .env
        docker: {{image: {SHELL}, environment: {{C: own}}}}
        steps: [{{run: echo $A $B $C}}]
    "});
    let project = project.file(".env", "A=file\nB=file\nC=file").env("B", "caller");
    project.ok().out("file caller own\n");
    project.left_nothing();
}

#[test]
fn a_remote_step_gets_the_variables_of_a_file_that_is_not_sent() {
    let machine = need!(RemoteMachine::start());
    let project = Project::new("env_file: ../.env\nremote: far\nsteps: [{run: echo $A $B}]");
    let project = machine.configure(project).file("../.env", "A=file\nB=file").env("B", "caller");
    project.ok().out("file caller\n");
}
