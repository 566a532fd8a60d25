//! An observer that hangs, crashes, floods or answers nonsense never holds up or fails a run.

use nix::sys::signal::Signal;

use super::{json_lines, observed, types};
use crate::support::Project;
use crate::support::eventually;
use crate::support::mock_server::{MockServer, declare};

const STEPS: &str = "steps: [{run: echo one; sleep 0.1}, {run: echo two}]";

#[test]
fn one_that_loops_or_sleeps_for_ever_is_stopped_after_the_run() {
    let cases = [("start", "spin"), ("observe", "sleep"), ("finish", "sleep")];
    let mut runs = Vec::new();
    for (call, operation) in cases {
        let project = need!(observed(&format!("in: {call}, do: {operation}"), "", STEPS));
        runs.push((call, project.start("p.yml"), project));
    }
    for (call, run, _project) in runs {
        let run = run.wait().code(0).out("one\ntwo\n").err_has(&["did not finish within 10s"]);
        assert_eq!(run.err.contains("has lost 8 of 8 events"), call != "finish", "{}", run.err);
    }
}

#[test]
fn a_signal_ends_the_wait() {
    let project = need!(observed("in: finish, do: sleep", "", STEPS));
    let run = project.start("p.yml");
    eventually("the wait", || run.so_far().err.contains("Waiting for observers"));
    run.signal(Signal::SIGINT);
    run.wait().code(130).err_lacks("did not finish");
}

#[test]
fn a_stopped_run_still_reaches_its_observer() {
    let project = need!(observed("", "", "steps: [{run: echo ready; sleep 100}]"));
    let mut run = project.start("p.yml");
    run.wait_for("ready");
    run.signal(Signal::SIGTERM);
    run.wait().code(143);
    let seen = json_lines(&project.read("out/seen"));
    assert_eq!(seen[seen.len() - 2]["status"], "stopped");
}

#[test]
fn one_that_crashes_is_reported_with_what_it_has_lost() {
    for (config, allow, parts) in [
        ("in: start, do: fail, text: no server", "", ["cannot start", "no server"]),
        ("in: observe, do: panic, text: oops", "", ["has died", "oops"]),
        ("in: observe, do: exit", "", ["has died", "exited with code 1"]),
        ("in: observe, do: hog, size: 64", "memory: 16MiB", ["has died", "memory limit"]),
        ("in: observe, do: spin", "timeout: 2s", ["has died", "time limit of 2s"]),
    ] {
        let run = need!(observed(config, allow, STEPS)).ok().out("one\ntwo\n");
        run.err_has(&parts).err_has(&["The observer `spy` has lost 8 of 8 events"]).errors(0);
    }
}

#[test]
fn one_that_answers_with_nonsense_is_reported_once_and_gets_the_rest() {
    let config = format!(r#"in: observe, do: fail, text: "\e[2J{}""#, "x".repeat(100_000));
    let project = need!(observed(&config, "", STEPS));
    let run = project.ok().err_lacks("\x1b").err_lacks("has lost");
    assert_eq!(run.err.matches("The observer `spy` has failed").count(), 1);
    assert!(run.err.len() < 10_000);
    assert_eq!(types(&json_lines(&project.read("out/seen"))).len(), 8);
}

#[test]
fn one_that_floods_its_output_is_cut_off() {
    let run = need!(observed("in: observe, do: flood, size: 20", "", STEPS)).ok().out("one\ntwo\n");
    assert!(run.err_has(&["spy printed over 256 KiB"]).err.len() < 500_000);
}

#[test]
fn a_flood_of_output_drops_the_oldest_output_and_nothing_else() {
    // The observer takes no event before the last step, which could not run if the run waited.
    let steps = "steps: [{run: 'head -c 40000000 /dev/zero | tr \"\\0\" x; echo last'}, {run: touch out/go}]";
    let project = need!(observed("in: start, until: out/go", "", steps));
    let log = project.shell("$PLAYBOOK p.yml 2>&1 >/dev/null");
    let text = project.read("out/seen");
    assert!((10_000_000..20_000_000).contains(&text.len()) && text.contains("last\\n"));
    let seen = json_lines(&text);
    let mut order = types(&seen);
    order.dedup();
    let tasks = ["step_start", "output", "step_end", "step_start", "step_end"];
    assert_eq!(order, [&["run_start"], &tasks[..], &["run_end"]].concat());
    let lost = &seen[seen.len() - 1]["lost"];
    assert!(log.contains(&format!("The observer `spy` has lost {lost} of")), "{log}");
}

#[test]
fn one_that_is_too_slow_skips_its_backlog_and_still_gets_the_end() {
    let steps = "steps: [{run: 'for i in $(seq 100); do echo {} >>$PLAYBOOK_METRICS; done'}]";
    let project = need!(observed("in: observe, pause: 550", "", steps));
    project.ok().err_has(&["The observer `spy` has lost"]).err_lacks("did not finish");
    let seen = json_lines(&project.read("out/seen"));
    let [.., end, last] = &seen[..] else { panic!("{seen:?}") };
    assert_eq!(end["type"], "run_end");
    assert_eq!(last["lost"], 104 - types(&seen).len());
}

#[test]
fn one_that_keeps_pace_gets_its_whole_backlog_however_long_that_takes() {
    let steps = "steps: [{run: '(yes {} || true) | head -n 25000 >>$PLAYBOOK_METRICS'}]";
    let project = need!(observed("in: observe, pause: 100", "", steps));
    project.ok().err_lacks("WARN");
    assert_eq!(project.shell("grep -c '\"metric\"' out/seen"), "25000\n");
}

#[test]
fn a_servers_error_page_reveals_no_part_of_a_secret_url_or_header() {
    // The page is cut off after 200 characters, in the middle of the token.
    let server = MockServer::start(|request| {
        (403, format!("no {} for {}", request.path, request.headers["x-key"]).into())
    });
    for name in ["mlflow", "otlp"] {
        let plugins = declare(name, "${{ secrets.url }}", "headers: {x-key: '${{ secrets.key }}'}");
        Project::new(&format!(
            "{plugins}secrets: {{url: {{env: URL}}, key: {{env: KEY}}}}\nsteps: []"
        ))
        .env("URL", format!("{}/hunter2hunter2/", server.url))
        .env("KEY", "sesame-".repeat(40))
        .ok()
        .err_has(&["the server answered 403: \"no ***", " for ***"])
        .err_lacks("hunter")
        .err_lacks("sesame");
    }
}
