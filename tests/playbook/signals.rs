//! Tests of stopping a run from outside, by a signal or by closing its output.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::{Project, eventually, is_alive};

#[test]
fn a_signal_stops_the_step_and_gives_its_children_time_to_exit() {
    for (signal, code) in [(Signal::SIGINT, 130), (Signal::SIGTERM, 143)] {
        let project = Project::new("steps: [{run: 'sleep 600 & echo $! >earlier'}, {run: sh saver; echo after}, {run: echo never}]")
            .file("saver", "trap 'sleep 0.3; echo saved; exit' TERM; echo up; while :; do sleep 0.05; done");
        let mut run = project.start("p.yml");
        run.wait_for("up");
        run.signal(signal);
        run.wait().code(code).out("up\nsaved\n").err_has(&["1 ok, 1 stopped, 1 not run"]);
        assert!(!is_alive(&project.read("earlier")));
    }
}

#[test]
fn a_step_that_ignores_sigterm_is_killed_by_a_second_signal_or_after_the_grace_period() {
    for second_signal in [true, false] {
        let project = Project::new(
            "steps: [{run: \"trap 'echo ignored' TERM; echo $$ >pid; echo up; while :; do sleep 0.05 || :; done\"}]",
        );
        let mut run = project.start("p.yml");
        run.wait_for("up");
        run.signal(Signal::SIGTERM);
        run.wait_for("ignored");
        if second_signal {
            run.signal(Signal::SIGINT);
        }
        run.wait().code(143);
        assert!(!is_alive(&project.read("pid")));
    }
}

#[test]
fn a_python_worker_exits_when_playbook_is_terminated_or_killed() {
    let code = "import os, time\n#[playbook(f)]\ndef f(ctx): print(os.getpid()); time.sleep(600)\n";
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let project = Project::python(code, "steps: [{action: f}]");
        let mut run = project.start("p.yml");
        run.wait_for("\n");
        run.signal(signal);
        let pid = run.wait().out;
        eventually("the worker's end", || !is_alive(&pid));
    }
}

#[test]
fn a_hangup_is_ignored_under_nohup() {
    let project = Project::new("steps: [{run: kill -HUP $PPID; sleep 0.3; echo survived}]");
    assert_eq!(project.shell("nohup $PLAYBOOK p.yml"), "survived\n");
    assert_eq!(project.shell("env --default-signal=HUP $PLAYBOOK p.yml || echo $?"), "129\n");
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    let project = Project::new("steps: [{run: 'yes'}]");
    assert_eq!(
        project.shell("$PLAYBOOK p.yml -q 2>err | head -n1; echo ${PIPESTATUS[0]}"),
        "y\n141\n"
    );
    assert_eq!(project.read("err"), "");
}

#[test]
fn output_that_cannot_be_written_fails_the_run() {
    let said = Project::new("steps: [{run: echo lost}]")
        .shell("$PLAYBOOK p.yml 2>&1 >/dev/full || echo exit $?");
    assert!(said.contains("No space left") && said.ends_with("exit 1\n"), "{said}");
}

#[test]
fn a_stalled_reader_blocks_the_step_but_not_a_signal() {
    let project = Project::new(
        "steps: [{run: echo $PPID >pid; head -c 500000000 /dev/zero; touch finished}]",
    );
    let printed = project.shell(indoc! {"
        mkfifo pipe; exec 3<>pipe
        $PLAYBOOK p.yml >pipe &
        until test -s pid; do sleep 0.05; done; sleep 1
        awk '/VmHWM/ {print ($2 < 60000)}' /proc/$!/status
        while kill $! 2>/dev/null; do sleep 0.5; done
        wait $! || echo $?
    "});
    assert_eq!(printed, "1\n143\n");
    assert!(!project.has("finished"));
}

#[test]
fn no_process_outlives_an_interrupt_or_a_kill() {
    let steps = "steps:\n- run: sleep 600 >/dev/null 2>&1 & echo $! >left\n- run: (sleep 600 & echo $! >deep; echo up; wait) | cat";
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let project = Project::new(steps);
        let mut run = project.start("p.yml");
        run.wait_for("up");
        run.signal(signal);
        run.wait();
        eventually("the end of all children", || {
            !is_alive(&project.read("left")) && !is_alive(&project.read("deep"))
        });
    }
}
