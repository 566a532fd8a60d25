//! Tests of tasks that wait for a GPU: what they leave to others, and the order of their turns.

use nix::sys::signal::Signal;

use crate::gpus::with_fake_gpus;
use crate::support::docker::SHELL;
use crate::support::engines::OtherEngine;
use crate::support::remote::RemoteMachine;
use crate::support::{Project, Running, eventually};

const UNTIL_GO: &str = "until test -e go; do sleep 0.02; done";

/// Starts a playbook whose one step takes `gpus` GPUs, adds `name` to the file `order`, and ends
/// once the file `go` exists.
fn start_taking(project: &Project, name: &str, gpus: usize) -> Running {
    let script = format!("echo {name} >>order; echo started; {UNTIL_GO}");
    let file = format!("{name}.yml");
    project.write(&file, format!("steps: [{{resources: {{gpus: {gpus}}}, run: '{script}'}}]"));
    project.start(&file)
}

#[track_caller]
fn wait_for_log(running: &Running, text: &str) {
    eventually(text, || running.so_far().err.contains(text));
}

#[test]
fn a_task_that_waits_for_another_runs_gpu_holds_no_slot_and_no_cores() {
    let project = with_fake_gpus(
        1,
        "steps:
- {resources: {gpus: 1, cpus: 1}, run: 'mkdir busy; echo gpu >>order'}
- {needs: [], resources: {cpus: 1}, run: 'mkdir busy; touch go; sleep 0.3; rmdir busy; echo cpu >>order'}",
    );
    let mut other = start_taking(&project, "other", 1);
    other.wait_for("started");
    project.run("p.yml -j1 --cpus 1").code(0);
    assert_eq!(project.read("order"), "other\ncpu\ngpu\n");
    other.wait().code(0);
}

#[test]
fn a_later_task_leaves_the_gpus_that_an_earlier_one_waits_for() {
    let project = with_fake_gpus(
        2,
        &format!(
            "steps:
- {{resources: {{gpus: 1}}, run: '{UNTIL_GO}; echo first >>order'}}
- {{needs: [], resources: {{gpus: 2}}, run: echo large >>order}}
- {{needs: [], resources: {{gpus: 1}}, run: echo small >>order}}"
        ),
    );
    let running = project.start("p.yml -j2");
    wait_for_log(&running, "1 of 2 in use, and an earlier task waits for GPUs too");
    project.write("go", "");
    running.wait().code(0);
    assert_eq!(project.read("order"), "first\nlarge\nsmall\n");
}

#[test]
fn runs_get_their_gpus_in_the_order_of_their_arrival() {
    let project = with_fake_gpus(7, "");
    let mut runs = vec![start_taking(&project, "a", 4)];
    runs[0].wait_for("started");
    for (name, gpus) in [("b", 7), ("c", 1), ("d", 7), ("e", 2)] {
        runs.push(start_taking(&project, name, gpus));
        wait_for_log(runs.last().unwrap(), "Waiting for");
    }
    project.write("go", "");
    for run in runs {
        run.wait().code(0);
    }
    assert_eq!(project.read("order"), "a\nb\nc\nd\ne\n");
}

#[test]
fn a_killed_or_suspended_run_does_not_keep_its_place_from_others() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let project = with_fake_gpus(2, "").env("PLAYBOOK_PULSE", "200ms");
        let mut holder = start_taking(&project, "holder", 1);
        holder.wait_for("started");
        let large = start_taking(&project, "large", 2);
        wait_for_log(&large, "Waiting for 2 GPUs");
        large.signal(signal);
        let mut small = start_taking(&project, "small", 1);
        small.wait_for("started");
        project.write("go", "");
        holder.wait().code(0);
        small.wait().code(0);
    }
}

#[test]
fn a_run_that_waits_for_the_gpu_of_a_background_step_lets_that_steps_run_finish() {
    let project = with_fake_gpus(
        2,
        &format!(
            "steps:
- {{background: true, resources: {{gpus: 1}}, run: sleep 1000}}
- {{run: 'echo serving; {UNTIL_GO}'}}
- {{resources: {{gpus: 1}}, run: echo client >>order}}"
        ),
    );
    let mut serving = project.start("p.yml");
    serving.wait_for("serving");
    let large = start_taking(&project, "large", 2);
    wait_for_log(&large, "Waiting for 2 GPUs");
    project.write("go", "");
    serving.wait().code(0);
    large.wait().code(0);
    assert_eq!(project.read("order"), "client\nlarge\n");
}

#[test]
fn after_a_failure_a_task_stops_waiting_for_a_gpu() {
    let project = with_fake_gpus(
        1,
        "steps: [{resources: {gpus: 1}, run: echo ran}, {needs: [], run: exit 3}]",
    );
    let mut other = start_taking(&project, "other", 1);
    other.wait_for("started");
    project.run("p.yml -j1").code(4).out("").errors(1).err_has(&["before it had a GPU"]);
    project.write("go", "");
    other.wait().code(0);
}

#[test]
fn a_task_that_has_waited_for_a_gpu_notices_that_its_script_was_edited() {
    let project =
        with_fake_gpus(1, "steps: [{matrix: {n: [1, 2]}, resources: {gpus: 1}, run: sh work.sh}]")
            .file("work.sh", "echo 'echo edited' >new; mv new work.sh");
    project.run("p.yml -j2").code(4).out("").err_has(&["work.sh was edited during the sweep"]);
}

#[test]
fn containers_that_wait_for_a_gpu_share_one_slot() {
    let engine = need!(OtherEngine::start("docker", &["--add-runtime", "nvidia=runc"]));
    let step = |reuse| {
        let docker = format!("{{image: {SHELL}, runtime: nvidia, gpus: 1, reuse: {reuse}}}");
        format!("- {{needs: [], matrix: {{n: [1, 2]}}, run: echo ran, docker: {docker}}}\n")
    };
    let playbook = format!("steps:\n{}{}- {{needs: [], run: touch go}}", step(true), step(false));
    let project = with_fake_gpus(1, &playbook).env("DOCKER_HOST", engine.address());
    let mut other = start_taking(&project, "other", 1);
    other.wait_for("started");
    assert_eq!(project.run("p.yml -j1").code(0).out.matches("ran\n").count(), 4);
    other.wait().code(0);
}

#[test]
fn a_task_that_waits_for_a_remote_gpu_holds_no_slot() {
    let machine = need!(RemoteMachine::start());
    machine.shell(&format!(
        "mkdir -p bin; printf '#!/bin/sh\\necho 0, GPU-far{}\\n' >bin/nvidia-smi; chmod 755 bin bin/*",
        machine.uid
    ));
    machine.add_to_profile("PATH=~/bin:$PATH");
    let project = machine.configure(Project::new(&format!(
        "remote: far\nsteps:
- {{matrix: {{n: [1, 2]}}, resources: {{gpus: 1}}, timeout: 60s, run: '{UNTIL_GO}'}}
- {{needs: [], run: touch go}}"
    )));
    project.run("p.yml -j2").code(0).err_has(&["Waiting for 1 GPU"]);
}
