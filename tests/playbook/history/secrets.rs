//! What must stay out of a record.

use indoc::{formatdoc, indoc};
use nix::sys::signal::Signal;

use super::git::committed;
use super::{WAIT, assert_has, column, stdout};
use crate::support::Project;

#[track_caller]
pub fn assert_not_stored(project: &Project, text: &str) {
    assert_eq!(project.shell(&format!("grep -rl {text} ../state/playbook/history || true")), "");
}

/// A playbook whose first step spreads `hunter22` over all that is recorded, and whose second step
/// uses the secret that `source` gives.
fn spreading(source: &str, last_step: &str) -> Project {
    let padding = "x".repeat(3000);
    let playbook = formatdoc! {r#"
        secrets: {{token: {source}}}
        given: ''
        large: {padding} hunter22
        steps:
        - name: with hunter22
          matrix: {{n: [hunter22]}}
          run: |
            printf %.4s hunter22; sleep 0.1; echo hunter22 first | cut -c5-
            seq 3000; echo hunter22 last; test -n ${{{{ given }}}}
            echo '{{"note": "hunter22"}}' >>$PLAYBOOK_METRICS; echo '["hunter22"]' >$PLAYBOOK_OUTPUT
        - run: 'test -n ${{{{ secrets.token }}}}; echo known; {last_step}'
    "#};
    let project = committed(Project::new(&playbook).file("notes", ""));
    project.file("notes", "it is hunter22\n").env("PLAYBOOK_HISTORY_OUTPUT", "4KiB")
}

#[track_caller]
fn assert_masked(project: &Project) {
    assert_not_stored(project, "'hunt\\|er22'");
    assert_eq!(column(project, "command"), ["playbook p.yml --set 'given=***'"]);
    assert_has(&stdout(project, "logs last"), &["*** first\n1\n", "3000\n*** last\n"]);
    assert_has(&stdout(project, "show last --context 1"), &["x ***", "given: '***'"]);
}

#[test]
fn a_secret_is_masked_in_all_parts_of_a_record_whenever_it_becomes_known() {
    for source in ["{env: TOKEN}", "{run: printenv OTHER}"] {
        let project = spreading(source, "true").env("TOKEN", "hunter22").env("OTHER", "hunter22");
        project.run("p.yml --set given=hunter22").code(0);
        assert_masked(&project);
        assert_has(&stdout(&project, "show last --diff"), &["+it is ***"]);
    }
}

#[test]
fn a_late_secret_is_masked_before_the_run_ends_and_under_the_eyes_of_a_follower() {
    let project =
        spreading("{run: 'until [ -e tell ]; do sleep 0.02; done; printenv OTHER'}", WAIT)
            .env("OTHER", "hunter22");
    let mut running = project.start("p.yml --set given=hunter22");
    running.wait_for("last");
    let mut following = project.start("logs last -f");
    following.wait_for("last");
    project.write("tell", "");
    following.wait_for("known");
    assert_eq!(column(&project, "status"), ["running"]);
    running.signal(Signal::SIGKILL);
    running.wait();
    let followed = following.wait().code(0).err_lacks("damaged").out;
    assert!(followed.ends_with("last\nknown\n") && followed.matches("first").count() == 1);
    assert_masked(&project);
}

#[test]
fn files_that_may_hold_secrets_have_no_patch() {
    let files = [".env", "sub/.env.local", "prod.env", "token", "target", "read", "sub/odd \"name"];
    let mut project = Project::new(indoc! {r#"
        secrets:
          unused: {file: token}
          linked: {file: link}
          odd: {file: 'sub/odd "name'}
          command: {run: cat read}
        steps: [{run: 'true'}]
    "#});
    for file in files {
        project = project.file(file, "A=hunter-old\n");
    }
    let project = committed(project.file("environment.txt", ""));
    project.shell("ln -s target link; echo shown >environment.txt");
    for file in files {
        project.write(file, "A=hunter-new\n");
    }
    project.ok();
    assert_not_stored(&project, "hunter");
    let shown = project.run("show last --diff").code(0).err_has(&files);
    assert_has(&shown.out, &["+shown"]);
}

#[test]
fn an_env_file_has_no_patch_even_if_its_step_does_not_run_or_its_name_is_known_late() {
    let project = Project::new(indoc! {"
        steps:
        - {id: name, run: 'sleep 0.3; echo file=late >$PLAYBOOK_OUTPUT'}
        - {run: 'true', env_file: '${{ steps.name.file }}'}
        - {run: 'true', env_file: skipped, tags: [slow]}
    "});
    let project = committed(project.file("late", "").file("skipped", ""));
    project.shell("echo A=hunter22 | tee late skipped; $PLAYBOOK p.yml --skip-tags slow");
    assert_not_stored(&project, "hunter");
    project.run("show last --diff").code(0).out("").err_has(&["late", "skipped"]);
}

#[test]
fn a_value_from_an_inherited_variable_is_stored_as_a_digest() {
    let project =
        Project::new("db: {url: 'user:${{ env.PASSWORD }}@host'}\nsteps: [{run: 'true'}]");
    let context = |password: &str| {
        project
            .shell(&format!("PASSWORD={password} $PLAYBOOK p.yml; $PLAYBOOK show last --context 1"))
    };
    assert_eq!(context("hunter22"), context("hunter22"));
    assert_ne!(context("hunter22"), context("hunter33"));
    assert_not_stored(&project, "hunter");
}

#[test]
fn a_secret_of_one_character_leaves_the_record_readable() {
    let project = Project::new(
        "secrets: {k: {run: echo 1}}\nsteps: [{run: echo 012}, {run: 'test -n ${{ secrets.k }}'}]",
    );
    project.ok();
    project.run("logs last").code(0).out("0***2\n").err_lacks("lacks");
    assert_has(&project.run("show last").code(0).err_lacks("WARN").out, &["2 ok"]);
}
