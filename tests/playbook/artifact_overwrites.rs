//! Tests that saving artifacts never destroys a file that belongs to the user or to another step.

use nix::sys::signal::Signal;

use crate::support::docker_project::DockerProject;
use crate::support::{Project, eventually};

/// Creates a project whose step `fit` saves `artifacts` from the folder `out`. The step fails if
/// the file `broken` exists.
fn with_artifacts(artifacts: &str) -> Project {
    Project::new(&format!(
        "steps: [{{id: fit, run: test ! -e ../broken, cwd: out, artifacts: {artifacts}}}]"
    ))
}

fn artifact_contents(project: &Project) -> String {
    project.shell("cd artifacts; grep -r '' . | LC_ALL=C sort")
}

#[test]
fn a_step_replaces_and_removes_only_its_own_unchanged_artifacts() {
    let project = with_artifacts("'*'").file("artifacts/fit/sub/mine", "mine");
    project.shell("mkdir -p out/sub out/gone; cd out; echo 1 | tee model sub/old gone/old edited");
    project.ok();
    project
        .shell("cd out; rm -r sub gone edited; echo 2 >model; echo notes >../artifacts/fit/edited");
    project.ok();
    assert_eq!(
        artifact_contents(&project),
        "./fit/edited:notes\n./fit/model:2\n./fit/sub/mine:mine\n"
    );
    assert!(!project.has("artifacts/fit/gone"));
}

#[test]
fn an_artifact_that_would_overwrite_a_foreign_file_fails_the_step_and_both_are_kept() {
    let project = with_artifacts("[log, model]").file("out/log", "log").file("out/model", "new");
    project.write("artifacts/fit/model", "mine");
    project.fails(4).err_has(&["`model` would replace artifacts/fit/model", "artifacts/fit.new"]);
    assert_eq!(
        artifact_contents(&project),
        "./fit.new/log:log\n./fit.new/model:new\n./fit/model:mine\n"
    );

    // An identical file is no conflict, and still belongs to the user afterwards.
    project.shell("rm -r artifacts/fit.new; printf mine >out/model");
    project.ok();
    project.write("out/model", "new");
    project.fails(4).err_has(&["this step has not delivered"]);

    project.write(
        "p.yml",
        project.read("p.yml").replace("[log, model]", "{paths: model, overwrite: true}"),
    );
    project.ok();
    assert_eq!(project.read("artifacts/fit/model"), "new");
}

#[test]
fn an_artifact_conflict_names_the_step_that_saved_the_existing_file() {
    let step = |id| {
        format!("{{id: {id}, run: echo {id} >f, artifacts: {{paths: f, to: results}}, retry: 2}}")
    };
    let project = Project::new(&format!("steps: [{}]", step("first")));
    project.write("other.yml", format!("steps: [{}]", step("second")));
    project.ok();
    project
        .run("other.yml")
        .code(4)
        .err_has(&["results/f", "(`first`) of p.yml"])
        .err_lacks("attempt");
    assert_eq!(project.read("results/f"), "first\n");
}

#[test]
fn a_step_without_an_id_keeps_its_artifacts_when_it_is_edited() {
    let project = Project::new("steps: [{run: echo 1 >f, artifacts: f}]");
    project.ok();
    project.write("p.yml", "steps: [{run: echo 2 >f, artifacts: f}]");
    project.ok();
    assert_eq!(artifact_contents(&project), "./1/f:2\n");
    // A step that takes over another step's number does not take over its artifacts.
    project
        .write("p.yml", "steps: [{run: echo 3 >f, artifacts: f}, {run: echo 2 >f, artifacts: f}]");
    project.fails(4);
    assert_eq!(project.read("artifacts/1/f"), "2\n");
}

#[test]
fn a_step_in_the_position_of_a_removed_step_deletes_none_of_its_artifacts() {
    let project = Project::new("steps: [{name: train, run: echo 1 >model, artifacts: model}]");
    project.ok();
    project.write("p.yml", "steps: [{name: lint, run: echo 2 >report, artifacts: report}]");
    project.ok();
    project.ok();
    assert_eq!(artifact_contents(&project), "./1/model:1\n./1/report:2\n");
}

#[test]
fn a_failed_step_backs_up_the_files_that_its_artifacts_overwrite() {
    let project = with_artifacts("{paths: [a], overwrite: true}")
        .file("artifacts/fit/a/model", "good")
        .file("out/a/model", "bad")
        .file("broken", "");
    project.fails(4);
    assert_eq!(artifact_contents(&project), "./fit.last-ok/a/model:good\n./fit/a/model:bad\n");
}

#[test]
fn an_artifact_can_change_between_a_file_and_a_folder() {
    let project = with_artifacts("x").file("out/x/inner", "1");
    project.ok();
    project.shell("rm -r out/x; echo 2 >out/x");
    project.ok();
    assert_eq!(artifact_contents(&project), "./fit/x:2\n");
    project.shell("rm out/x; mkdir out/x; echo 3 >out/x/inner");
    project.ok();
    project.shell("rm -r out/x; echo 4 >out/x; echo mine >artifacts/fit/x/mine");
    project.fails(4).err_has(&["x/mine"]);
}

#[test]
fn the_artifacts_of_the_last_success_are_kept_until_the_next_success() {
    let project = with_artifacts("'*'").file("out/model", "good").file("out/log", "good");
    project.ok();
    project.shell("touch broken; rm out/model");
    for log in ["bad", "worse"] {
        project.write("out/log", log);
        project.fails(4);
        let kept = "./fit.last-ok/log:good\n./fit.last-ok/model:good\n";
        assert_eq!(
            artifact_contents(&project),
            format!("{kept}./fit/log:{log}\n./fit/model:good\n")
        );
    }
    project.shell("rm broken; echo new >out/log");
    project.ok();
    assert_eq!(artifact_contents(&project), "./fit/log:new\n");
    assert!(!project.has("artifacts/fit.last-ok"));
}

#[test]
fn two_concurrent_runs_leave_the_complete_artifacts_of_one_run() {
    let project = Project::new(
        "steps:
- id: fit
  run: mkdir -p ${{ me }}; cd ${{ me }}; for n in $(seq 200); do echo ${{ me }} | tee $n >${{ me }}$n; done; touch ../${{ me }}.up; until test -e ../x.up -a -e ../y.up; do :; done
  artifacts: {paths: '${{ me }}/*', flatten: true}",
    );
    for _ in 0..4 {
        project.shell("rm -f *.up");
        for run in ["x", "y"].map(|me| project.start(&format!("p.yml --set me={me}"))) {
            run.wait().code(0);
        }
        assert_eq!(project.shell("cat artifacts/fit/* | uniq -c | awk '{print $1}'"), "400\n");
    }
}

#[test]
fn the_next_run_removes_the_staging_folder_of_a_killed_run() {
    let project = Project::new("steps: [{run: truncate -s 20G big, artifacts: big}]");
    let staged = || project.shell("find . -name '.playbook-inbox-*'");
    let run = project.start("p.yml");
    eventually("a staging folder", || !staged().is_empty());
    run.signal(Signal::SIGKILL);
    run.wait();
    project.write("p.yml", "steps: [{run: 'true'}]");
    project.ok();
    assert_eq!(staged(), "");
}

#[test]
fn an_unwritable_artifact_folder_is_reported_before_the_step_runs() {
    let project =
        Project::new("steps: [{run: echo ran, artifacts: {paths: p.yml, to: locked/sub}}]")
            .as_stranger();
    project.shell("mkdir -m 500 locked");
    project.fails(1).out("").err_has(&["cannot write to", "locked"]);
}

#[test]
fn artifacts_and_extracted_files_keep_their_times() {
    let project = need!(DockerProject::new());
    let make = "mkdir /tmp/d; touch -d @1000 /tmp/d/f; touch -d @2000 /tmp/d";
    project.steps(&format!(
        "- {{run: '{make}', artifacts: /tmp/d, docker: {{image: BASE, commit: NAME}}}}
- {{action: sys_build, inline: FROM NAME, pull: never, extract: {{/tmp/d: got}}}}"
    ));
    project.ok();
    assert_eq!(
        project.sh("stat -c %Y artifacts/1/tmp/d{/f,} got{/f,}"),
        "1000\n2000\n1000\n2000\n"
    );
}
