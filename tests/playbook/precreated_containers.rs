//! Tests that a container which is created ahead of its step behaves like one that is created when
//! the step starts.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::docker::{Image, SHELL, docker, engine};
use crate::support::{Project, Running};

/// Returns a playbook of two steps. The first waits for the file `go`, and then runs `first`.
fn two_steps(keys: &str, first: &str, second: &str) -> String {
    let wait = "echo waiting; until test -e go; do sleep 0.05; done";
    format!("docker: {{{keys}}}\nsteps:\n- run: {wait}; {first}\n- run: {second}\n")
}

/// A run that is in its first step.
struct Started {
    running: Running,
    /// The id of the container that was created for the second step.
    precreated: String,
}

/// Starts `p.yml`, and waits until the container of its second step has been created.
fn start(project: &Project) -> Started {
    let mut running = project.start("p.yml");
    running.wait_for("waiting\n");
    let precreated = (0..600).find_map(|_| {
        std::thread::sleep(Duration::from_millis(50));
        let started = project.containers("-q");
        project.containers("-aq").into_iter().find(|id| !started.contains(id))
    });
    Started { running, precreated: precreated.expect("no container was created ahead") }
}

#[test]
fn a_precreated_container_is_used_and_mounts_the_files_that_exist_when_it_starts() {
    need!(engine());
    let keys = format!("image: {SHELL}, volumes: ['./out:/out:rw', './out/file:/file']");
    let first = "touch /tmp/own; rm /out/file; echo new >/out/file";
    let second = "cat /file; ls /tmp; whoami >/dev/null; until test -e end; do sleep 0.05; done";
    let project = || Project::new(&two_steps(&keys, first, second)).file("out/file", "old\n");
    for project in [project(), project().env("USER", "ada").as_stranger()] {
        let Started { mut running, precreated } = start(&project);
        project.write("go", "");
        running.wait_for("new\n");
        assert!(project.containers("-q").contains(&precreated));
        project.write("end", "");
        running.wait().code(0).out("waiting\nnew\n");
        project.left_nothing();
    }
}

#[test]
fn a_precreated_container_is_replaced_if_its_images_tag_has_moved() {
    need!(engine());
    let project = Project::new("").file("root/version", "1\n");
    let image = Image::shell_with(&project, &[]);
    let first = Image { name: docker(&["inspect", "--format={{.Id}}", &image.name]).trim().into() };
    project.write(
        "p.yml",
        two_steps(&format!("image: {}", image.name), "cat /version", "cat /version"),
    );
    let running = start(&project).running;
    project.write("root/version", "2\n");
    let _second = Image::import(&project, "tar --owner=0 --group=0 -C root -c .", &[]);
    project.write("go", "");
    running.wait().code(0).out("waiting\n1\n2\n");
    project.left_nothing();
    drop(first);
}

#[test]
fn a_precreated_container_is_replaced_if_a_mounted_link_has_changed() {
    need!(engine());
    let keys = format!("image: {SHELL}, volumes: ['./link:/data']");
    let project =
        Project::new(&two_steps(&keys, "ls /data", "ls /data")).file("a/1", "").file("b/2", "");
    project.shell("ln -s a link");
    let running = start(&project).running;
    project.shell("ln -sfn b link; touch go");
    running.wait().code(0).out("waiting\n1\n2\n");
    project.left_nothing();
}

#[test]
fn a_precreated_container_is_replaced_if_it_was_removed() {
    need!(engine());
    let project = Project::new(&two_steps(&format!("image: {SHELL}"), "echo 1", "echo 2"));
    let Started { running, precreated } = start(&project);
    docker(&["rm", &precreated]);
    project.write("go", "");
    running.wait().code(0).out("waiting\n1\n2\n");
    project.left_nothing();
}

#[test]
fn an_unused_precreated_container_is_removed_before_finally_and_after_a_signal() {
    need!(engine());
    let steps = two_steps(&format!("image: {SHELL}"), "exit 1", "echo 2");
    let list = "docker ps -aq -f status=created -f label=playbook.dir=$PWD";
    let project = Project::new(&format!("{steps}finally: [{{run: '{list}', docker: null}}]"));
    let running = start(&project).running;
    project.write("go", "");
    running.wait().code(4).out("waiting\n");

    let project = Project::new(&steps);
    let running = start(&project).running;
    running.signal(Signal::SIGTERM);
    running.wait().code(143);
    project.left_nothing();
}
