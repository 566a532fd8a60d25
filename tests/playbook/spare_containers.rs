//! A container that is created ahead of its step behaves like one that is created in its turn.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::docker::{Image, SHELL, docker, engine};
use crate::support::{Project, Running};

/// The first step waits for the file `go`, and then does `first`.
fn two_steps(keys: &str, first: &str, second: &str) -> String {
    let wait = "echo waiting; until test -e go; do sleep 0.05; done";
    format!("docker: {{{keys}}}\nsteps:\n- run: {wait}; {first}\n- run: {second}\n")
}

/// The run, and the id of the container that waits for its second step.
fn start(project: &Project) -> (Running, String) {
    let mut running = project.start("p.yml");
    running.sees("waiting\n");
    let spare = (0..600).find_map(|_| {
        std::thread::sleep(Duration::from_millis(50));
        let started = project.containers("-q");
        project.containers("-aq").into_iter().find(|id| !started.contains(id))
    });
    (running, spare.expect("no container was created ahead"))
}

#[test]
fn it_is_used_and_mounts_what_is_there_by_then() {
    need!(engine());
    let keys = format!("image: {SHELL}, volumes: ['./out:/out:rw', './out/file:/file']");
    let first = "touch /tmp/own; rm /out/file; echo new >/out/file";
    let second = "cat /file; ls /tmp; whoami >/dev/null; until test -e end; do sleep 0.05; done";
    let project = || Project::new(&two_steps(&keys, first, second)).file("out/file", "old\n");
    for project in [project(), project().env("USER", "ada").as_stranger()] {
        let (mut running, spare) = start(&project);
        project.write("go", "");
        running.sees("new\n");
        assert!(project.containers("-q").contains(&spare));
        project.write("end", "");
        running.wait().code(0).out("waiting\nnew\n");
        project.left_nothing();
    }
}

#[test]
fn it_is_made_anew_if_the_tag_has_moved() {
    need!(engine());
    let project = Project::new("").file("root/version", "1\n");
    let image = Image::shell_with(&project, &[]);
    let first = Image(docker(&["inspect", "--format={{.Id}}", &image.0]).trim().into());
    project
        .write("p.yml", two_steps(&format!("image: {}", image.0), "cat /version", "cat /version"));
    let (running, _) = start(&project);
    project.write("root/version", "2\n");
    let _second = Image::import(&project, "tar --owner=0 --group=0 -C root -c .", &[]);
    project.write("go", "");
    running.wait().code(0).out("waiting\n1\n2\n");
    project.left_nothing();
    drop(first);
}

#[test]
fn it_is_made_anew_if_a_link_leads_elsewhere() {
    need!(engine());
    let keys = format!("image: {SHELL}, volumes: ['./link:/data']");
    let project =
        Project::new(&two_steps(&keys, "ls /data", "ls /data")).file("a/1", "").file("b/2", "");
    project.shell("ln -s a link");
    let (running, _) = start(&project);
    project.shell("ln -sfn b link; touch go");
    running.wait().code(0).out("waiting\n1\n2\n");
    project.left_nothing();
}

#[test]
fn it_is_made_anew_if_it_was_pruned() {
    need!(engine());
    let project = Project::new(&two_steps(&format!("image: {SHELL}"), "echo 1", "echo 2"));
    let (running, spare) = start(&project);
    docker(&["rm", &spare]);
    project.write("go", "");
    running.wait().code(0).out("waiting\n1\n2\n");
    project.left_nothing();
}

#[test]
fn an_unused_one_is_gone_before_finally_and_after_a_signal() {
    need!(engine());
    let steps = two_steps(&format!("image: {SHELL}"), "exit 1", "echo 2");
    let list = "docker ps -aq -f status=created -f label=playbook.dir=$PWD";
    let project = Project::new(&format!("{steps}finally: [{{run: '{list}', docker: null}}]"));
    let (running, _) = start(&project);
    project.write("go", "");
    running.wait().code(4).out("waiting\n");

    let project = Project::new(&steps);
    let (running, _) = start(&project);
    running.signal(Signal::SIGTERM);
    running.wait().code(143);
    project.left_nothing();
}
