//! Tests of the containers, images and volumes that a run creates: their paths, labels and
//! lifetimes.

use std::collections::BTreeSet;

use indoc::{formatdoc, indoc};

use crate::support::Project;
use crate::support::docker::{SHELL, engine};
use crate::support::docker_project::DockerProject;
use crate::support::engines::OtherEngine;

#[test]
fn the_workspace_is_in_the_callers_home_and_the_step_has_the_callers_groups() {
    need!(engine());
    let project = Project::new(&format!("steps: [{{run: pwd; id -G, docker: {SHELL}}}]"))
        .env("USER", "ada")
        .as_stranger();
    let name = project.shell("id -un 2>/dev/null | grep -v '^[0-9]' || echo $USER");
    let words = |text: &str| text.split_whitespace().map(String::from).collect();
    let expected: BTreeSet<_> =
        words(&format!("/home/{}/current-ro {}", name.trim(), project.shell("id -G")));
    assert_eq!(words(&project.ok().out), expected);
}

#[test]
fn a_relative_volume_starts_from_the_working_directory() {
    let project = need!(DockerProject::new());
    project
        .put("flow/p.yml", "steps: [{run: cat /d/f, docker: {image: BASE, volumes: ['./d:/d']}}]")
        .put("flow/d/f", "wrong")
        .put("d/f", "right")
        .run("flow/p.yml")
        .code(0)
        .out("right");
}

#[test]
fn with_services_the_host_has_a_name_and_every_docker_object_has_the_runs_label() {
    let project = need!(DockerProject::new());
    project.steps(indoc! {"
        - run: grep -c host.docker.internal /etc/hosts; until test -e /gate/go; do sleep 0.05; done
          docker:
            image: BASE
            container_name: NAME
            workspace: copy
            volumes: ['.:/gate']
            services: {db: {image: BASE, command: sleep 600}}
    "});
    let mut running = project.start("p.yml");
    running.wait_for("1\n");
    let count = |kind: &str| {
        project.sh(&format!("docker {kind} ls -q --filter label=playbook.dir=$PWD")).lines().count()
    };
    assert_eq!(["container", "network"].map(count), [2, 1]);
    let volumes = project.sh("docker inspect -f '{{range .Mounts}}{{.Name}} {{end}}' NAME");
    assert_eq!(count("volume"), volumes.split_whitespace().count(), "{volumes}");
    project.write("go", "");
    running.wait().code(0);
    assert_eq!(["container", "network", "volume"].map(count), [0; 3]);
}

#[test]
fn no_cache_rebuilds_every_layer() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", "FROM BASE\nRUN cat /proc/sys/kernel/random/uuid >/NAME");
    project
        .steps(indoc! {"
        - {id: a, action: sys_build, image: 'NAME:a', network: none}
        - {id: b, action: sys_build, image: 'NAME:b', network: none}
        - {id: c, action: sys_build, image: 'NAME:c', network: none, no_cache: true}
        - run: echo ${{ steps.a.id == steps.b.id }} ${{ steps.a.id == steps.c.id }}
    "})
        .ok()
        .out("true false\n");
}

#[test]
fn a_built_image_has_no_label_of_the_run_and_is_deployed_with_its_own_settings() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", "FROM BASE\nUSER 77\nENTRYPOINT [\"sleep\"]\nCMD [\"600\"]");
    project
        .steps(indoc! {"
        - {action: sys_build, image: NAME, network: none}
        - action: sys_deploy
          service: NAME
          container: {image: NAME, restart: always, network: none}
          settle: 0s
    "})
        .ok();
    assert_eq!(project.sh("docker images -q --filter label=playbook.dir=$PWD"), "");
    let seen = "{{.HostConfig.RestartPolicy.Name}} {{.Path}} {{.Args}} {{len .Mounts}}";
    assert_eq!(
        project.sh(&format!("docker container inspect -f '{seen}' NAME")),
        "always sleep [600] 0\n"
    );
    let status = "grep -e CapBnd -e NoNewPrivs /proc/self/status";
    assert_eq!(
        project.sh(&format!("docker exec NAME sh -c 'id -u; {status}'")),
        project.sh(&format!("echo 77; docker run --rm --network none BASE {status}"))
    );
}

#[test]
fn clean_leaves_a_named_volume_that_a_run_made() {
    let other = need!(OtherEngine::start("docker", &[]));
    let project = Project::new(&formatdoc! {"
        docker: {{image: {SHELL}, volumes: ['kept:/v:rw']}}
        steps: [{{run: echo x >>/v/f; cat /v/f}}]
    "})
    .env("DOCKER_HOST", other.address());
    project.ok().out("x\n");
    project.run("clean").code(0).out("Nothing to remove\n");
    project.ok().out("x\nx\n");
}
