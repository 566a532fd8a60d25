//! Tests that the files which containers write end up belonging to the caller, who is not root.

use nix::sys::signal::Signal;

use crate::support::docker::PYTHON;
use crate::support::docker_project::DockerProject;
use crate::support::{Project, eventually};

/// Lists the files in `out` that do not belong to the caller.
const STRAYS: &str = "find out ! -user $(id -u)";

fn unprivileged_project() -> Result<DockerProject, String> {
    let project = DockerProject::new()?.with(Project::as_stranger);
    project.sh("mkdir -m 777 out");
    Ok(project)
}

#[test]
fn files_that_a_container_creates_under_any_uid_are_given_to_the_caller() {
    let make = "mkdir -m 700 /out/d; touch /out/d/f; ln -s f /out/d/link";
    let out = "image: BASE, volumes: [./out:/out:rw]";
    for step in [
        format!("run: '{make}', docker: {{{out}, impersonate: '77'}}"),
        format!("run: '{make}; chown -R 77 /out', docker: {{{out}, impersonate: root}}"),
        format!(
            "run: '{make}; chown -R 77 /out', docker: {{{out}, impersonate: root, reuse: true}}"
        ),
        format!("action: sys_run, container: {{{out}, command: '{make}'}}"),
        format!(
            "run: 'true', docker: {{image: BASE, services: {{db: {{{out}, command: 'trap exit TERM; {make}; sleep 600 & wait', ready: {{run: ls /out/d/link}}}}}}}}"
        ),
    ] {
        let project = need!(unprivileged_project());
        project.step(&step, 0);
        assert_eq!(project.sh(&format!("ls out/d; {STRAYS}")), "f\nlink\n", "{step}");
        assert_eq!(project.sh("ls -A ../state/playbook/ownership-1"), "");
        project.left_nothing();
    }
}

/// Kills a run after its container has made `out/d/f` under another uid.
fn killed_project() -> Result<DockerProject, String> {
    let project = unprivileged_project()?.with(Project::apart_from_other_runs);
    let docker = "{image: BASE, impersonate: '77', volumes: [./out:/out:rw]}";
    let make = "mkdir -m 700 /out/d; touch /out/d/f; echo up; sleep 600";
    project.sh("docker run --rm --pull never -v $PWD/out:/out BASE touch /out/earlier");
    let mut running =
        project.steps(&format!("- {{run: '{make}', docker: {docker}}}")).start("p.yml");
    running.wait_for("up");
    running.signal(Signal::SIGKILL);
    running.wait();
    eventually("the container's end", || project.containers("-q").is_empty());
    Ok(project)
}

#[test]
fn the_next_run_gives_the_caller_the_files_of_a_killed_run_and_no_others() {
    let project = need!(killed_project());
    // The container's end is known to within two seconds.
    project
        .sh("docker run --rm --pull never -v $PWD/out:/out BASE sh -c 'sleep 3; touch /out/later'");
    project.steps(&format!("- run: ls out/d; {STRAYS} | sort"));
    project.ok().out("f\nout/earlier\nout/later\n").err_has(&["You now own the files"]);
    project.left_nothing();
    assert_eq!(project.sh("ls -A ../state/playbook/ownership-1"), "");
}

#[test]
fn clean_gives_the_caller_the_files_of_a_killed_run_of_any_folder() {
    let project = need!(killed_project());
    assert!(project.sh("cd ..; $PLAYBOOK clean").contains("You now own the files"));
    assert_eq!(project.sh(STRAYS), "out/earlier\n");
    project.left_nothing();
}

#[test]
fn an_existing_file_of_another_user_keeps_its_owner() {
    let project = need!(unprivileged_project());
    project.sh("docker run --rm --pull never -v $PWD/out:/out BASE sh -c 'cd /out; mkdir -m 700 private; touch theirs private/theirs; chown 77 theirs'");
    project.step("run: 'cd /out; echo more | tee -a theirs private/theirs new', docker: {image: BASE, impersonate: root, volumes: [./out:/out:rw]}", 0);
    assert_eq!(
        project.sh("docker run --rm --pull never -v $PWD/out:/out BASE stat -c %u /out/theirs /out/private /out/private/theirs; test -O out/new"),
        "77\n0\n0\n"
    );
}

#[test]
fn files_of_a_reused_container_keep_their_owner_until_the_run_ends() {
    let project = need!(unprivileged_project());
    project.put(
        "p.yml",
        "docker: {image: BASE, impersonate: root, reuse: true, volumes: [./out:/out:rw]}
steps: [{run: touch /out/f; chown 77 /out/f}, {run: stat -c %u /out/f}]",
    );
    project.ok().out("77\n");
    assert_eq!(project.sh(STRAYS), "");
}

#[test]
fn a_new_volume_is_writable_even_if_the_image_has_that_folder() {
    let project = need!(unprivileged_project());
    project.steps(&format!(
        "- run: touch /new/${{{{ n }}}} /usr/local/${{{{ n }}}}
  matrix: {{n: [1, 2]}}
  docker: {{image: {PYTHON}, volumes: [NAME-1:/new:rw, NAME-2:/usr/local:rw]}}"
    ));
    let finished = project.run("p.yml -j2");
    project.sh("docker volume rm NAME-1 NAME-2");
    finished.code(0);
}

#[test]
fn a_cache_that_another_user_saved_is_writable_and_intact() {
    let project = need!(unprivileged_project());
    let long = "n".repeat(120);
    let save = format!("cd /c; mkdir d; echo 1 >d/{long}; ln d/{long} hard; ln -s d/{long} soft");
    project.step(
        &format!("run: '{save}', docker: {{image: BASE, impersonate: root, caches: {{/c: k}}}}"),
        0,
    );
    project.step("run: 'cd /c; touch d/new; echo 2 >>hard; cat soft', docker: {image: BASE, caches: {/c: k}}", 0).out("1\n2\n");
}
