//! Tests of `--detach`, `playbook attach` and `playbook stop`.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::{Project, Terminal, eventually, is_alive};

/// The step waits for the file `go`, and gives up if the test's folder is removed.
const WAITS: &str = indoc! {"
    steps:
    - id: wait
      run: |
        echo before; echo aside >&2; echo $PPID >pid; mv pid started
        until [ -e go ]; do test -e p.yml; sleep 0.05; done; echo after; exit 9
    finally: [{run: sleep 0.2; touch cleaned}]
"};

/// Detaches `p.yml`, waits for its first step, and returns the run's id.
fn detach(project: &Project, flags: &str) -> String {
    // The command returns only if nothing in the background holds its pipes.
    let id = project.shell(&format!("$PLAYBOOK p.yml --detach {flags} 2>&1"));
    eventually("the step's start", || project.has("started"));
    id.trim_end().into()
}

#[test]
fn attach_shows_all_output_and_exits_with_the_runs_code() {
    let project = Project::new(WAITS);
    let id = detach(&project, "--junit junit.xml");
    let mut attached = project.start(&format!("attach {id}"));
    attached.wait_for("before");
    project.write("go", "");
    let live = attached.wait().code(4).out("before\nafter\n");
    assert!(project.read("junit.xml").contains("</testsuites>"));
    let live = live.errors(1).err_has(&["Step 1: wait", "aside\n", "p.yml:2", "1 ok, 1 failed"]);
    let later = project.run("attach last").code(4).out("before\nafter\n");
    assert_eq!(later.err, live.err);
}

#[test]
fn a_detached_run_survives_its_terminal() {
    let project = Project::new(WAITS);
    let mut terminal = Terminal::start(&project, "p.yml --detach");
    terminal.type_and_expect("", "\n");
    assert_eq!(terminal.wait(), Some(0));
    eventually("the step's start", || project.has("started"));
    let pid = project.read("started");
    assert_eq!(project.shell(&format!("cut -d' ' -f6 /proc/{}/stat", pid.trim())), pid);
    project.write("go", "");
    project.run("attach last").code(4).out("before\nafter\n");
}

#[test]
fn a_target_can_be_detached_from_a_folder_below() {
    let project = Project::new("").file("playbook.yml", "steps: [{id: a, run: echo hello}]");
    let script =
        "mkdir below; cd below; $PLAYBOOK attach $($PLAYBOOK run a --detach --junit a.xml)";
    assert_eq!(project.shell(script), "hello\n");
    assert!(project.read("below/a.xml").contains("<testcase"));
}

#[test]
fn an_interrupt_only_leaves_and_stop_waits_for_finally() {
    let project = Project::new(WAITS);
    let id = detach(&project, "");
    let mut attached = project.start("attach last");
    attached.wait_for("before");
    attached.signal(Signal::SIGINT);
    attached.wait().code(130).err_has(&[&format!("playbook stop {id}")]);
    assert!(is_alive(&project.read("started")) && !project.has("cleaned"));

    project.run("stop last").code(0).out("").err_has(&["has ended: stopped"]);
    assert!(project.has("cleaned") && !is_alive(&project.read("started")));
    project.run("attach last").code(130).err_has(&["Stopping on SIGINT", "1 ok, 1 stopped"]);
    project.run("stop last").code(0).err_has(&["has ended already: stopped"]);
}

#[test]
fn stop_ends_a_run_in_the_foreground_even_if_it_is_suspended() {
    let project = Project::new(WAITS);
    let mut run = project.start("p.yml");
    run.wait_for("before");
    run.signal(Signal::SIGSTOP);
    project.run("stop last").code(0);
    run.wait().code(130);
}

#[test]
fn a_killed_run_ends_attach_and_gets_no_signal() {
    let project = Project::new(WAITS);
    detach(&project, "");
    let mut attached = project.start("attach last");
    attached.wait_for("before");
    project.shell("kill -9 $(cat started)");
    attached.wait().code(137).err_has(&["was killed"]);
    project.run("stop last").code(0).err_has(&["has ended already: killed"]);
}

/// Rewrites the start of the only record, as a run elsewhere or of long ago would have written it.
const EDIT_START: &str = r#"
import glob, json, sys, zlib
path, = glob.glob("../state/playbook/history/*/runs/*")
header, line, rest = open(path).read().split("\n", 2)
start = json.loads(line[line.index("{"):])
start["start"].update(json.loads(sys.argv[1]))
text = json.dumps(start, separators=(",", ":"))
open(path, "w").write(f"{header}\n{zlib.crc32(text.encode()):08x} {text}\n{rest}")
"#;

#[test]
fn stop_signals_neither_a_reused_id_nor_a_run_elsewhere() {
    let project = Project::new(WAITS).file("edit.py", EDIT_START);
    detach(&project, "");
    project.shell("kill -9 $(cat started)");
    eventually("the run's death", || !is_alive(&project.read("started")));
    let mut command = project.command("sleep");
    command.arg("600");
    let other = crate::support::Running::start(command);
    let edit = |fields: &str| project.shell(&format!("python3 edit.py '{{{fields}}}'"));

    edit(&format!(r#""pid": {}, "is_unlocked": true"#, other.id()));
    project.run("stop last").code(0).err_has(&["has ended: killed"]);
    edit(r#""process_started": null"#);
    project.run("stop last").code(2).err_has(&["part of another program"]);
    edit(r#""process_space": "another", "host": "node7""#);
    project.run("stop last").code(2).err_has(&["another machine", "node7"]);
    assert!(is_alive(&other.id().to_string()));
}

#[test]
fn what_cannot_run_in_the_background_is_refused_before_any_step() {
    let project = Project::new("steps: [{run: touch ran}]")
        .file("bad.yml", "steps: [{run: touch ran}, {run: '${{ nothing }}'}]")
        .file("asks.yml", "steps: [{run: touch ran}, {action: sys_shell}]");
    for (arguments, code, message) in [
        ("bad.yml", 3, "nothing"),
        ("asks.yml", 2, "no terminal for this interactive step"),
        ("p.yml --interactive", 2, "--interactive"),
        ("p.yml --watch", 2, "--watch"),
        ("p.yml --json -", 2, "give --json a file"),
        ("p.yml --report p.yml/page", 1, "p.yml/page"),
    ] {
        project.run(&format!("{arguments} --detach")).code(code).out("").err_has(&[message]);
    }
    project.run("attach last").code(2).err_has(&["no run is recorded"]);
    let project = project.env("XDG_STATE_HOME", "/dev/null/state");
    project.run("p.yml --detach").code(1).out("").err_has(&["cannot record the run"]);
    let project = project.env("PLAYBOOK_HISTORY", "off");
    project.run("p.yml --detach").code(2).out("").err_has(&["PLAYBOOK_HISTORY"]);
    assert!(!project.has("ran"));
}

#[test]
fn a_detached_run_reads_stdin_first_and_keeps_its_log_and_its_errors() {
    let project = Project::new("steps: [{action: sys_log, path: copy.log}, {run: echo hello}]");
    project.shell("$PLAYBOOK - --detach --report /dev/full <p.yml");
    project.run("attach last").out("hello\n").err_has(&["/dev/full"]);
    assert!(project.read("copy.log").contains("\nhello\n"));
}
