//! Tests of the events of `--json` and the HTML page of `--report`.

use indoc::indoc;
use serde_json::{Value, json};

use crate::support::Project;
use crate::support::browser::Browser;

fn events(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn events_have_their_documented_form() {
    let project = Project::new(indoc! {r"
        steps:
        - {id: a, matrix: {n: [1]}, run: 'printf ''\303''; sleep 0.1; printf ''\251\377!''; echo [1] >$PLAYBOOK_OUTPUT'}
        - {name: Never, when: false, run: x}
        - {id: c, run: exit 7, retry: 1}
    "});
    project.run("p.yml --json events").code(4);
    let mut events = events(&project.read("events"));
    for event in &mut events {
        let event = event.as_object_mut().unwrap();
        assert!(event.remove("version").unwrap() == 1 && event.remove("time").unwrap().is_number());
        assert_eq!(event.remove("peak_memory").is_some(), event["type"] == "step_end");
        for (key, value) in event.iter_mut() {
            if ["duration", "run_id", "started", "error", "message"].contains(&key.as_str())
                && !value.is_null()
            {
                *value = "...".into();
            }
        }
    }
    assert_eq!(
        events,
        [
            json!({"type": "run_start", "playbook": "p.yml", "run_id": "...", "started": "...", "steps": [
                {"step": 1, "id": "a", "label": "a", "needs": [], "finally": false},
                {"step": 2, "id": null, "label": "Never", "needs": [1], "finally": false},
                {"step": 3, "id": "c", "label": "c", "needs": [2], "finally": false},
            ]}),
            json!({"type": "step_start", "run": 1, "step": 1, "label": "a", "parameters": {"n": 1}, "image": null, "remote": null, "slurm": false}),
            json!({"type": "output", "run": 1, "stream": "stdout", "text": "é\u{FFFD}!"}),
            json!({"type": "step_end", "run": 1, "step": 1, "label": "a", "parameters": {"n": 1}, "status": "ok",
            "duration": "...", "reason": null, "result": [1], "error": null, "hints": [], "exit_code": null}),
            json!({"type": "step_end", "run": 2, "step": 2, "label": "Never", "parameters": {}, "status": "skipped",
            "duration": "...", "reason": "its `when` does not hold", "result": null, "error": null, "hints": [], "exit_code": null}),
            json!({"type": "step_start", "run": 3, "step": 3, "label": "c", "parameters": {}, "image": null, "remote": null, "slurm": false}),
            json!({"type": "step_retry", "run": 3, "message": "..."}),
            json!({"type": "step_end", "run": 3, "step": 3, "label": "c", "parameters": {}, "status": "failed",
            "duration": "...", "reason": null, "result": null, "error": "...", "hints": [], "exit_code": 7}),
            json!({"type": "run_end", "status": "failed", "exit_code": 4}),
        ]
    );
}

#[test]
fn events_are_live_and_can_go_to_stdout() {
    let project = Project::new("steps: [{run: echo up; sleep 600}]");
    let mut running = project.start("p.yml --json - --report new/page.html");
    running.wait_for(r#""text":"up\n""#);
    running.signal(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(events(&running.wait().code(143).out).pop().unwrap()["status"], "stopped");
    assert!(project.read("new/page.html").contains(r#""status":"stopped""#));
}

#[test]
fn an_unwritable_event_or_report_file_fails_the_run() {
    let project = Project::new("steps: [{run: echo ran}]");
    for flag in ["--json", "--report", "--junit"] {
        project.run(&format!("p.yml {flag} p.yml/out")).code(1).out("").err_has(&["p.yml/out"]);
        project.run(&format!("p.yml {flag} /dev/full")).code(1).err_has(&["/dev/full"]);
        project.run(&format!("p.yml {flag} p.yml")).code(2).err_has(&["the playbook itself"]);
    }
}

const MARKUP: &str = "</script><img src=x onerror=alert(1)><!--&amp;";

#[test]
fn the_report_works_in_a_real_browser() {
    let code = indoc! {"
        #[playbook(f)]
        def f(ctx):
            print(ctx.text)
            assert ctx.n != 3, ctx.text
            return {'loss': 100 / ctx.n, ctx.text: ctx.text}
    "};
    let project = Project::python(
        code,
        &format!(
            "text: '{MARKUP}'\nsteps: [{{name: '{MARKUP}', action: f, matrix: {{n: [20, 2, 3, 10]}}}}, {{id: next, run: x}}]"
        ),
    );
    project.run("p.yml --report page.html --keep-going -j1").code(4);
    let mut page = need!(Browser::open(&project, "page.html"));

    assert_eq!(page.texts("h2"), ["Timeline", "Graph", &format!("Sweep: 1. {MARKUP}"), "Steps"]);
    assert_eq!(
        [".bar", "svg rect", ".edge", "circle", "img"].map(|all| page.texts(all).len()),
        [4, 2, 1, 3, 0]
    );
    assert_eq!(page.texts("#run-1 h3"), ["Context", "Output", "Result"]);
    assert!(page.texts("#run-1 pre").iter().all(|text| text.contains(MARKUP)));
    assert_eq!(page.texts("details[open] .status"), ["failed"]);

    assert_eq!(page.texts("th"), ["status", "n", "loss", MARKUP, "seconds", "peak MiB"]);
    for losses in [["5", "10", "50", ""], ["50", "10", "5", ""]] {
        page.evaluate("document.querySelectorAll('th button')[2].click()");
        assert_eq!(page.texts("td:nth-child(3)"), losses);
    }
    let colors = ["light", "dark"].map(|scheme| {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        page.call("Emulation.setEmulatedMedia", &features);
        page.evaluate("getComputedStyle(document.body).backgroundColor")
    });
    assert_eq!(colors, ["rgb(255, 255, 255)", "rgb(18, 22, 28)"]);
    assert_eq!(page.errors_and_requests, [""; 0]);
}

#[test]
fn a_report_keeps_both_ends_of_a_long_output_and_may_have_no_steps() {
    let project = Project::new("steps: [{run: seq 2000000}]").file("empty.yml", "steps: []");
    project.shell(
        "$PLAYBOOK p.yml --report long.html >/dev/null; $PLAYBOOK empty.yml --report empty.html",
    );
    assert!(project.read("long.html").len() < 1 << 20);
    let output = need!(Browser::open(&project, "long.html")).texts("pre").pop().unwrap();
    assert!(
        output.starts_with("1\n2\n")
            && output.contains("are left out")
            && output.ends_with("\n2000000\n")
    );
    let mut page = need!(Browser::open(&project, "empty.html"));
    assert_eq!((page.texts("h1"), &page.errors_and_requests), (vec!["empty.yml".into()], &vec![]));
}

#[test]
fn the_report_shows_the_hints_of_an_error() {
    let project = Project::new("steps: [{run: 'true', generates: model}]");
    project.run("p.yml --report page.html").code(4);
    let error = need!(Browser::open(&project, "page.html")).texts("#run-1 pre").remove(0);
    assert!(error.starts_with("it did not make model") && error.contains("\ncheck the name"));
}

/// Each event must still have every field that a reader of version 1 relies on.
#[test]
fn events_keep_every_field_of_version_1() {
    let project = Project::new(include_str!("../stored/1.events.yml"));
    project.run("p.yml --json events").code(4);
    let (stored, today) =
        (events(include_str!("../stored/1.events")), events(&project.read("events")));
    let mut today =
        today.iter().filter(|event| stored.iter().any(|old| old["type"] == event["type"]));
    for old in &stored {
        let new = today.next().unwrap();
        for (key, value) in old.as_object().unwrap() {
            if ["time", "duration", "run_id", "started", "error", "message", "reason"]
                .contains(&key.as_str())
            {
                assert_eq!(
                    std::mem::discriminant(&new[key]),
                    std::mem::discriminant(value),
                    "{key} of {new}"
                );
            } else {
                assert_eq!(new.get(key), Some(value), "{key} of {new}");
            }
        }
    }
}
