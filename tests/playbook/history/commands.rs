//! Listing runs, and reading what they did.

use indoc::indoc;
use nix::sys::signal::Signal;
use playbook::Options;
use serde_json::json;

use super::{HISTORY, WAIT, assert_has, column, runs, stdout};
use crate::support::docker::{SHELL, engine};
use crate::support::{Project, repository};

#[test]
fn runs_are_listed_newest_first_and_can_be_filtered() {
    let project = Project::new("n: 1\nsteps: [{run: 'test ${{ n }} = 1'}]")
        .file("other.yml", "steps: [{run: 'true'}]");
    project.run("runs").code(0).out("").err_has(&["No run is recorded"]);
    project.ok();
    project.run("./p.yml --set 'n=2' -q").code(4);
    project.run("other.yml").code(0);
    project.run("plan p.yml").code(0);
    let commands = ["playbook other.yml", "playbook ./p.yml --set n=2 -q", "playbook p.yml"];
    assert_eq!(column(&project, "command"), commands);
    assert_eq!(column(&project, "status"), ["ok", "failed", "ok"]);
    for (arguments, count) in [
        ("p.yml", 2),
        ("--status failed,killed", 1),
        ("p.yml --status ok -n 5", 1),
        ("-n 2", 2),
        ("--since 1d", 3),
        ("--since 0s", 0),
        ("--since 2001-02-03", 3),
        ("--since '2999-01-01 10:00'", 0),
    ] {
        assert_eq!(runs(&project, arguments).len(), count, "{arguments}");
    }
    let failed = &runs(&project, "--status failed")[0];
    assert_eq!(
        [&failed["exit_code"], &failed["commit"], &failed["tasks"]],
        [&json!(4), &json!(null), &json!({"failed": 1})]
    );
    assert_has(&stdout(&project, "runs"), &["STATUS", "failed", commands[1]]);
    project.run("runs --since soon").code(2).err_has(&["give an age"]);
    assert_eq!(project.shell("mkdir sub; cd sub; $PLAYBOOK runs --format json"), "");
    assert_eq!(project.shell("find ../state/playbook/history -perm /077"), "");
}

#[test]
fn a_run_is_named_by_its_id_by_a_prefix_or_as_last() {
    let project = Project::new("n: 1\nsteps: [{id: say, run: 'echo ${{ n }}'}]");
    project.run("logs last").code(2).err_has(&["no run is recorded"]);
    project.ok();
    project.run("p.yml --set n=2").code(0);
    let first = &column(&project, "id")[1];
    project.run("logs last").code(0).out("2\n");
    project.run(&format!("logs {} say", &first[..first.len() - 1])).code(0).out("1\n");
    assert_eq!(project.shell(&format!("mkdir sub; cd sub; $PLAYBOOK logs {first}")), "1\n");
    project.run("logs 2").code(2).err_has(&["the start of 2 runs' ids", first]);
    project.run("show ../x").code(2).err_has(&["there is no run `../x`"]);
    project.run("logs last sya").code(2).err_has(&["did you mean `say`?"]);
}

#[test]
fn show_prints_the_summary_and_the_playbook_and_contexts_as_they_were() {
    let playbook = indoc! {r"
        rate: 1
        nested: {deep: {twice: '${{ rate * 2 }}'}}
        steps:
        - {id: count, run: 'echo [7] >$PLAYBOOK_OUTPUT'}
        - {id: fit, matrix: {seed: [1, 2]}, run: 'test ${{ seed }} = 1'}
        - {id: never, run: 'true'}
    "};
    let project = Project::new(playbook);
    project.run("p.yml -j1 --set rate=4").code(4);
    project.write("p.yml", "steps: []");
    assert_has(
        &stdout(&project, "show last"),
        &[
            "failed, with exit code 4",
            "playbook p.yml -j1 --set rate=4",
            "Step 1: count  [7]",
            "p.yml:5: step 2 (fit seed=2) failed",
            "2 ok, 1 failed, 1 not run",
        ],
    );
    project.run("show last --playbook").code(0).out(playbook);
    let context = |seed| {
        let values = "playbook: p.yml\nrate: 4\nnested:\n  deep:\n    twice: 8";
        format!("--- # Step 2: fit seed={seed}\n{values}\nseed: {seed}\n")
    };
    project.run("show last --context fit").code(0).out(&(context(1) + &context(2)));
    project.run("show last --context never").code(1).err_has(&["never began"]);
    project.run("show last --diff").code(1).err_has(&["no git repository"]);
}

#[test]
fn show_names_the_packages_and_images_that_were_used() {
    let project =
        Project::python("import tiny\n#[playbook(f)]\ndef f(ctx): pass", "steps: [{action: f}]")
            .file("site-packages/tiny.py", "")
            .file("site-packages/tiny-1.2.3.dist-info/RECORD", "tiny.py,,\n");
    let packages = project.path("site-packages");
    let project = project.env("PYTHONPATH", packages);
    project.ok();
    project.run("p.yml --resume").code(0).err_has(&["1 reused"]);
    assert_has(&stdout(&project, "show last"), &["Packages  tiny 1.2.3"]);

    need!(engine());
    project.write("p.yml", format!("steps: [{{run: 'false', docker: {SHELL}}}]"));
    project.fails(4);
    let id = project.shell(&format!("docker image inspect --format '{{{{.Id}}}}' {SHELL}"));
    assert_has(&stdout(&project, "show last"), &[SHELL, id.trim()]);
}

#[test]
fn logs_gives_a_step_byte_for_byte_and_prefixes_tasks_that_ran_side_by_side() {
    let project = Project::new(indoc! {r"
        steps:
        - {id: raw, run: printf 'a\377\0\rb'}
        - {name: Complain, run: echo oops >&2}
        - id: each
          steps:
          - {id: fit, matrix: {n: [1, 2]}, run: 'printf ${{ n }}; sleep 0.05; echo x'}
    "});
    project.run("p.yml -j2").code(0);
    assert_eq!(project.run("logs last raw").code(0).bytes, b"a\xff\0\rb");
    project.run("logs last Complain").code(0).out("oops\n").err_has(&["Step 2: Complain"]);
    project.run("logs last 2 -q").code(0).out("oops\n").err_lacks("Step");
    for step in ["each", "each.fit"] {
        let out = stdout(&project, &format!("logs last {step}"));
        assert_eq!(out.lines().count(), 2, "{out}");
        assert_has(&out, &["fit n=1] 1x\n", "fit n=2] 2x\n"]);
    }
}

#[test]
fn a_reused_task_shows_the_output_of_the_run_that_made_it() {
    let project = Project::new(indoc! {"
        n: 1
        steps:
        - {id: make, run: 'echo made ${{ n }}; echo ${{ n }} >out${{ n }}', generates: 'out${{ n }}'}
        - {id: use, run: echo used}
    "});
    project.ok();
    project.run("p.yml --set n=2").code(0).out("made 2\nused\n");
    for _ in 0..5 {
        project.ok().out("used\n");
    }
    let first = column(&project, "id").pop().unwrap();
    project.run("logs last").code(0).out("made 1\nused\n").err_has(&[&first]);
    project.run("logs last make").code(0).out("made 1\n");
    project.run("clean --runs 0s").code(0);
    project.ok().out("used\n");
    project.run("logs last").code(0).out("used\n").err_has(&[&first, "has no record"]);
}

#[test]
fn a_run_that_is_going_on_can_be_read_and_followed() {
    let project =
        Project::new(&format!("steps: [{{id: wait, run: 'echo before; {WAIT}; echo after'}}]"));
    let mut running = project.start("p.yml");
    running.wait_for("before");
    assert_eq!(column(&project, "status"), ["running"]);
    project.run("logs last").code(0).out("before\n").err_has(&["-f follows it"]);
    assert_has(&stdout(&project, "show last"), &["Running   Step 1: wait"]);
    project.run("clean --runs 0s").code(0).out("Nothing to remove\n");
    let mut following = project.start("logs last -f");
    following.wait_for("before");
    project.write("go", "");
    following.wait().code(0).out("before\nafter\n");
    running.wait().code(0);

    project.shell("rm go");
    let mut running = project.start("p.yml");
    running.wait_for("before");
    running.signal(Signal::SIGTERM);
    running.wait().code(143);
    assert_eq!(column(&project, "status"), ["stopped", "ok"]);
}

#[test]
fn a_run_of_the_library_is_recorded() {
    let project = Project::new("n: 1\nsteps: [{run: 'echo ${{ n }}'}]");
    let options = Options {
        folder: Some(project.path("")),
        variables: [("XDG_STATE_HOME".into(), project.path("../state").into())].into(),
        set: vec!["n=3".into()],
        force: true,
        ..Options::default()
    };
    assert_eq!(playbook::start(playbook::plan("p.yml", &options).unwrap()).wait().exit_code(), 0);
    assert_eq!(column(&project, "command"), ["playbook p.yml --set n=3 --force"]);
    project.run("logs last").code(0).out("3\n");
}

/// The files in `tests/stored` are as an earlier version wrote them. Never regenerate them.
#[test]
fn a_record_of_version_1_opens() {
    let project = Project::new("steps: []");
    project.ok();
    let stored = repository("tests/stored/1.history");
    project.shell(&format!("rm -r {HISTORY}/*; cp -r '{}'/* {HISTORY}", stored.display()));
    assert_eq!(column(&project, "command"), ["playbook p.yml -j1 --set rate=2"]);
    project.run("logs last").code(0).out("rows\nfitted 1\nfitted 2\n");
    let shown = project.run("show last").code(0).err_lacks("WARN").out;
    assert_has(&shown, &["on main", "p.yml:5: step 2 (fit seed=2) failed", "2 ok, 1 failed"]);
    assert_has(&stdout(&project, "show last --diff"), &["-old\n+new\n"]);
    assert_has(&stdout(&project, "show last --context fit"), &["rate: 2\n", "- 1450\n"]);
}

#[test]
fn journals_of_version_1_are_listed_with_their_results_until_they_are_removed() {
    let project = Project::new("steps: [{id: a, matrix: {m: [1.5]}, run: 'true'}]")
        .file("1700000000000000000.journal", include_str!("../../stored/1.journal"));
    project.shell("$PLAYBOOK p.yml; cp *.journal ../state/playbook/runs/*");
    for _ in 0..2 {
        let listed = runs(&project, "p.yml");
        assert_eq!(listed.len(), 2);
        assert_eq!(
            listed[1]["results"],
            json!([{"step": "a", "parameters": {"m": 1.5}, "result": [7]}])
        );
    }
    assert_has(&stdout(&project, "runs p.yml"), &["20231114-221320-", "Step 1: a m=1.5  [7]"]);
    assert_has(&stdout(&project, "show 20231114"), &["old journal", "[7]"]);
    assert_has(&stdout(&project, "clean --runs 2024-01-01"), &["Removed 1 run "]);
    assert_eq!(runs(&project, "p.yml").len(), 1);
}
