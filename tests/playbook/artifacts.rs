//! Tests of `artifacts`, `workspace: copy` and `caches`.

use indoc::indoc;

use crate::support::Project;
use crate::support::docker_project::DockerProject;

const LIST: &str = "find artifacts -not -type d -printf '%P %y %m\\n' | sort";

#[test]
fn artifacts_keep_their_paths_and_modes_on_the_host_and_in_a_container_even_after_a_failure() {
    for place in [
        "null",
        "{image: BASE, workspace: copy}",
        "{image: BASE, workspace: copy, impersonate: root}",
    ] {
        let project = need!(DockerProject::new()).with(Project::as_stranger);
        project.steps(&format!(
            "- id: a
  run: umask 22; mkdir -p out/d; echo 1 >out/d/f; touch a.log out/run; chmod 4750 out/run; ln -sfn d/f out/in; ln -sfn /etc/passwd out/abs; ln -sfn ../.. out/up; exit 3
  artifacts: [out, '**/*.log', '*.none', absent]
  docker: {place}"
        ));
        for _ in 0..2 {
            project.fails(4).errors(1).err_has(&[
                "exit code 3",
                "out/abs",
                "out/up",
                "`*.none`",
                "`absent` is missing",
            ]);
            assert_eq!(
                project.sh(LIST),
                "a/a.log f 644\na/out/d/f f 644\na/out/in l 777\na/out/run f 750\n"
            );
            project.sh("test -O artifacts/a/out/run");
        }
        assert_eq!(project.has("out"), place == "null");
    }
}

#[test]
fn each_task_has_its_own_artifact_folder() {
    let project = Project::new(indoc! {"
        steps:
        - {id: ../fit, matrix: {lr: [0.1, a/../b], seed: [2]}, run: touch f, artifacts: f}
        - {run: touch g, cwd: sub, artifacts: [g, ../f]}
        - {run: 'true', artifacts: {paths: [sub/g], to: results, flatten: true}}
    "})
    .file("sub/.keep", "")
    .file("results/mine", "");
    project.ok();
    assert_eq!(
        project.shell("find artifacts results -type f | LC_ALL=C sort"),
        "artifacts/%2E.%2Ffit/lr=0.1,seed=2/f\nartifacts/%2E.%2Ffit/lr=a%2F..%2Fb,seed=2/f\nartifacts/2/f\nartifacts/2/g\nresults/g\nresults/mine\n"
    );
}

#[test]
fn a_missing_artifact_fails_a_successful_step_and_a_timeout_loses_no_artifact() {
    Project::new("steps: [{run: 'true', artifacts: absent}]")
        .fails(4)
        .err_has(&["`absent` is missing"]);
    Project::new("steps: [{run: touch model.pth, artifacts: '*.pt'}]")
        .fails(4)
        .err_has(&["`*.pt` matches nothing", "optional: true"]);
    Project::new("steps: [{run: touch f, artifacts: f}]")
        .file("artifacts", "")
        .fails(1)
        .err_has(&["cannot be saved"]);
    let project = need!(DockerProject::new());
    crate::support::with_enough_time(|limit| {
        let script = "head -c 9999999 /dev/zero >/tmp/log; echo up; sleep 600";
        let keys = format!("run: {script}, timeout: {limit}, artifacts: /tmp/log, docker: BASE");
        (project.step(&keys, 4).err_has(&["timed out"]).out == "up\n").then_some(())
    });
    assert_eq!(project.sh("wc -c <artifacts/1/tmp/log"), "9999999\n");
}

#[test]
fn a_step_whose_artifacts_are_gone_is_not_up_to_date() {
    let project = Project::new("steps: [{run: echo ran | tee f, sources: p.yml, artifacts: f}]");
    project.ok().out("ran\n");
    project.ok().out("");
    project.shell("rm -r artifacts");
    project.ok().out("ran\n");
}

#[test]
fn a_workspace_copy_is_private_and_writable_by_any_step_user() {
    for user in ["true", "false", "'1234'", "root"] {
        let project = need!(DockerProject::new());
        project.put("d/f", "old\n").put("big/x", "").put("big/kept", "");
        let docker = format!(
            "docker: {{image: BASE, impersonate: {user}, workspace: {{mode: copy, ignore: [big, '!big/kept'], writable: [out]}}}}"
        );
        project.sh("mkdir -m 777 out");
        project.steps(&format!("- {{run: 'echo new >>d/f; touch new out/f; cat d/f; ls big', {docker}}}\n- {{run: ls, {docker}}}"));
        project.ok().out("old\nnew\nkept\nbig\nd\nout\np.yml\n");
        assert!(project.read("d/f") == "old\n" && !project.has("new") && project.has("out/f"));
        assert_eq!(project.sh("docker volume ls -q --filter label=playbook.dir=$PWD"), "");
    }
}

#[test]
fn a_cache_is_found_by_its_key_or_the_newest_prefix_and_saved_only_by_a_success() {
    let project = need!(DockerProject::new()).with(Project::as_stranger);
    let run = |keys: &str, add: &str, code| {
        project.step(&format!("run: 'ls /c | xargs; touch /c/{add}; exit {code}', docker: {{image: BASE, read_only: true, caches: {{/c: {keys}}}}}"), code)
    };
    run("deps/1", "a", 0).out("\n");
    run("deps/1", "lost", 4).out("a\n");
    run("[deps/12, deps/]", "b", 0).out("a\n").err_has(&["from the cache deps/1"]);
    run("[other, none, deps]", "c", 0).out("a b\n");
    run("deps/1", "d", 0).out("a\n");
    project.sh("truncate -s 1024 ../cache/playbook/caches-1/*/other.tar");
    run("other", "e", 0).out("\n").err_has(&["is damaged"]);

    project
        .sh("cd ../cache/playbook/caches-1/*; touch -d '31 days ago' other.tar; touch .tmpKilled");
    assert!(project.run("clean --keep-caches").code(0).out.contains("Removed 2 caches"));
    run("deps/1", "f", 0).out("a d\n");
    assert!(project.run("clean").code(0).out.contains("Removed 2 caches"));
    run("deps/1", "g", 0).out("\n");
    project.left_nothing();
}

#[test]
fn a_link_that_a_step_puts_in_place_of_the_artifact_folder_is_not_followed() {
    let project =
        Project::new("steps: [{id: a, run: 'touch f; ln -s elsewhere artifacts', artifacts: f}]")
            .file("elsewhere/a/mine", "");
    project.fails(1).err_has(&["has become a link"]);
    assert_eq!(project.shell("ls elsewhere/a"), "mine\n");
}

#[test]
fn artifacts_can_be_optional_and_their_modes_can_be_listed_in_a_file() {
    let project = Project::new(
        "steps: [{id: a, run: 'mkdir -m 750 d; touch d/f; chmod 604 d/f', artifacts: {paths: [d, none, '*.no'], optional: true, modes: m.json}}]",
    );
    project.ok().err_lacks("WARN");
    assert_eq!(project.read("artifacts/a/m.json"), format!(r#"{{"d":{},"d/f":{}}}"#, 0o750, 0o604));
}

#[test]
fn a_cache_folder_is_shared_between_working_directories() {
    let project = need!(DockerProject::new());
    project.step(&format!("run: 'echo x >>/c/f; cat /c/f', docker: {{image: BASE, caches: {{/c: k}}, cache_folder: {}}}", project.path("../kept").display()), 0).out("x\n");
    assert_eq!(
        project.sh("mkdir other; cd other; $PLAYBOOK ../p.yml; ls ../../kept"),
        "x\nx\nk.tar\n"
    );
    project.under(&crate::support::plugins::policy_denying("../kept")).code(5);
}
