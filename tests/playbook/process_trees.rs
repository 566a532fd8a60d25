//! Tests that stopping a step stops all its descendants, even those in other process groups and
//! sessions.

use nix::sys::signal::Signal;

use crate::support::docker::{SHELL, engine};
use crate::support::remote::RemoteMachine;
use crate::support::{Project, eventually, free_port, is_alive, with_enough_time};

/// A script that starts three processes which leave the step's process group. The last is an orphan
/// with no environment variables.
const ESCAPE: &str = r#"note='echo $$ >>pids; exec sleep 600'
timeout 3600 sh -c "$note" &
(set -m; sh -c "$note" &)
(env -i setsid sh -c "$note" >/dev/null 2>&1 &)
until [ "$(wc -l <pids)" = 3 ]; do sleep 0.02; done
echo up"#;

const IN_PYTHON: &str = "import subprocess, time
#[playbook(f)]
def f(ctx):
    subprocess.run(['bash', 'escape'], start_new_session=True)
    if ctx.get('fails'): raise SystemExit(1)
    time.sleep(600)
";

fn with_escaping_processes(step: &str) -> Project {
    Project::python(IN_PYTHON, &format!("steps: [{{{step}}}]"))
        .file("escape", ESCAPE)
        .file("pids", "")
}

fn survivors(project: &Project) -> usize {
    assert_eq!(project.read("pids").lines().count(), 3);
    project.read("pids").lines().filter(|pid| is_alive(pid)).count()
}

#[test]
fn a_signal_to_the_run_stops_the_steps_whole_process_tree() {
    for step in ["run: bash escape; sleep 600", "action: f"] {
        for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
            let project = with_escaping_processes(step).as_stranger();
            let mut run = project.start("p.yml");
            run.wait_for("up");
            run.signal(signal);
            run.wait();
            if signal == Signal::SIGKILL {
                eventually("the end of the tree", || survivors(&project) == 0);
            }
            assert_eq!(survivors(&project), 0, "{step} {signal}");
        }
    }
}

#[test]
fn a_timeout_or_a_failure_stops_the_steps_whole_process_tree() {
    let timed_out = with_enough_time(|limit| {
        let project =
            with_escaping_processes(&format!("run: bash escape; sleep 600, timeout: {limit}"));
        (project.fails(4).out == "up\n").then_some(project)
    });
    assert_eq!(survivors(&timed_out), 0);
    for step in [
        "run: bash escape; exit 1",
        "run: bash escape, generates: missing",
        "run: bash escape, artifacts: missing",
        "run: bash escape, on_failure: expect",
        "action: f, fails: true",
        "action: f, fails: true, python: {worker: shared}",
    ] {
        let project = with_escaping_processes(step);
        project.fails(4).out("up\n");
        assert_eq!(survivors(&project), 0, "{step}");
    }
}

/// The orphans reset a resource limit, as `su` does.
#[test]
fn an_orphan_that_has_reset_its_resource_limits_is_killed_too() {
    let orphans = "for _ in 1 2 3; do (ulimit -Sx unlimited; setsid sh -c 'echo $$ >>pids; exec sleep 600' >/dev/null 2>&1 &); done
until [ $(wc -l <pids) = 3 ]; do sleep 0.02; done";
    for step in
        ["run: bash escape; exit 1", "action: f, fails: true", "run: $PLAYBOOK inner.yml; exit 1"]
    {
        let project = with_escaping_processes(step)
            .file("escape", orphans)
            .file("inner.yml", "steps: [{run: bash escape}]");
        project.fails(4);
        assert_eq!(survivors(&project), 0, "{step}");
    }
}

#[test]
fn a_retry_starts_only_once_the_previous_attempts_processes_have_exited() {
    // The child holds a lock, and is slow to exit.
    let script = r#"flock -n lock echo free; rm -f up
(setsid flock -F lock sh -c 'trap "sleep 0.3; exit" TERM; touch up; for i in $(seq 100); do sleep 0.05; done' &)
until test -e up; do sleep 0.02; done"#;
    for keys in ["run: bash -e script; exit 1", "run: bash -e script, generates: never"] {
        let project =
            Project::new(&format!("steps: [{{{keys}, retry: 2}}]")).file("script", script);
        project.fails(4).out("free\nfree\nfree\n");
    }
}

#[test]
fn a_daemon_of_a_successful_step_outlives_later_failures() {
    let project = Project::new(
        "steps:
- run: setsid sh -c 'echo $$ >pid; exec sleep 60' >/dev/null 2>&1 & until test -s pid; do :; done
- {run: sleep 600, timeout: 100ms, on_failure: continue}
- run: kill -KILL $PPID",
    );
    assert_eq!(project.run("p.yml").status, None);
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert!(is_alive(&project.read("pid")));
    project.shell("kill $(cat pid)");
}

#[test]
fn a_timeout_stops_the_whole_process_tree_in_a_reused_container() {
    need!(engine());
    with_enough_time(|limit| {
        let run = Project::new(&format!(
            "docker: {{image: {SHELL}, reuse: true, workspace: rw}}
steps:
- {{run: sh escape; sleep 600, timeout: {limit}, on_failure: continue}}
- run: for pid in $(cat pids); do grep -s 'State.*sleeping' /proc/$pid/status || echo gone; done"
        ))
        .file("escape", ESCAPE)
        .file("pids", "")
        .ok();
        run.out.starts_with("up").then_some(run)
    })
    .out("up\ngone\ngone\ngone\n");
}

#[test]
fn a_dropped_connection_stops_the_whole_process_tree_on_the_remote_machine() {
    let machine = need!(RemoteMachine::start());
    let project =
        machine.configure(with_escaping_processes("remote: far, run: bash escape; sleep 600"));
    let mut run = project.start("p.yml");
    run.wait_for("up");
    machine.signal_ssh(Signal::SIGKILL);
    run.wait().code(1);
    machine.wait_until_idle();
}

#[test]
fn a_run_first_removes_the_containers_of_a_killed_run_in_the_same_folder() {
    need!(engine());
    let port = free_port();
    let playbook = format!(
        "steps:
- run: docker ps -q --filter label=playbook.dir=$PWD | wc -l
- run: echo up; test -e go || sleep 600
  docker:
    image: {SHELL}
    services: {{web: {{image: {SHELL}, command: httpd -f, ports: ['{port}:80']}}}}"
    );
    let project = Project::new(&playbook).apart_from_other_runs();
    let mut run = project.start("p.yml");
    run.wait_for("up");
    run.signal(Signal::SIGKILL);
    run.wait();

    project.write("../other/p.yml", format!("steps: [{{run: 'true', docker: {SHELL}}}]"));
    project.shell("cd ../other; $PLAYBOOK p.yml");
    assert!(!project.containers("-q").is_empty(), "a run of another folder removed the service");
    project.write("go", "");
    project.ok().out("0\nup\n").err_has(&["Removed what a killed run left"]);
    project.left_nothing();
}
