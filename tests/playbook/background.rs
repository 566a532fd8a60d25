//! Tests of `background`: steps that keep running until the run ends.

use indoc::{formatdoc, indoc};

use crate::support::docker::{SHELL, engine};
use crate::support::{Project, free_port, is_alive};

#[test]
fn a_background_step_takes_no_parallel_slot_and_keeps_running_during_finally() {
    let port = free_port();
    let fetch =
        format!("python3 -c 'import urllib.request as r; r.urlopen(\"http://127.0.0.1:{port}\")'");
    let project = Project::new(&formatdoc! {"
        steps:
        - run: echo $$ >pid; sleep 0.3; exec python3 -m http.server -b 127.0.0.1 {port}
          background: {{ready: {{port: {port}}}}}
        - run: {fetch}
        finally:
        - run: {fetch}
    "});
    project.run("p.yml -j1").code(0).err_has(&["3 ok"]);
    assert!(!is_alive(&project.read("pid")));
}

#[test]
fn a_background_step_is_stopped_by_its_stop_signal_on_the_host_and_in_a_container() {
    need!(engine());
    for place in ["null", &format!("{{image: {SHELL}, workspace: rw}}")] {
        let project = Project::new(&formatdoc! {"
            steps:
            - id: bg
              run: trap 'echo goodbye; exit 3' INT; touch up; while :; do sleep 0.05; done
              background: {{ready: {{run: test -e up}}, stop_signal: INT}}
              docker: {place}
            - {{id: fg, run: ls up}}
        "});
        project.ok().out("[fg] up\n[bg] goodbye\n");
        project.left_nothing();
    }
}

#[test]
fn a_background_step_that_fails_or_never_gets_ready_fails_the_run() {
    Project::new(indoc! {"
        steps:
        - {run: until test -e go; do sleep 0.02; done; exit 3, background: true}
        - run: touch go; sleep 600
        finally: [{run: echo cleaned}]
    "})
    .fails(4)
    .out("cleaned\n")
    .errors(1)
    .err_has(&["step 1", "in the background"]);
    for (script, message) in
        [("sleep 600", "not ready after 200ms"), ("'true'", "ended before it was ready")]
    {
        let timeout = if script == "'true'" { "1m" } else { "200ms" };
        Project::new(&format!(
            "steps: [{{run: {script}, background: {{ready: {{run: 'false', timeout: {timeout}}}}}}}, {{run: echo on}}]"
        ))
        .fails(4)
        .out("")
        .err_has(&[message]);
    }
}

#[test]
fn the_status_of_a_background_step_becomes_failed_when_it_fails() {
    Project::new(indoc! {"
        steps:
        - {id: a, run: until test -e go; do sleep 0.02; done; exit 3, background: true}
        - run: touch go; sleep 600
        finally: [{run: 'echo ${{ status.a }}'}]
    "})
    .fails(4)
    .out("failed\n");
}
