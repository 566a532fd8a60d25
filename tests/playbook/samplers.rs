//! Tests of the `sampler` contract, with the probe as a sampler that behaves or misbehaves.

use crate::support::Project;

const SPACE: &str = "x: {from: 1, to: 9}, rate: {from: 0.5, to: 2}, size: [3.10, {a: 1, b: 2}]";
const FIRST: &str = r#"'{"x": 2.0, "rate": 1, "size": 3.1}'"#;
const SECOND: &str = r#"'{"size": {"b": 2, "a": 1}, "rate": 0.5, "x": 9}'"#;
const SCORES: &str = r#"echo "{\"loss\": 7}" >>$PLAYBOOK_METRICS; echo loss=$x >$PLAYBOOK_OUTPUT"#;

/// Writes a search of three trials that runs `script`, and a step that prints what it gives.
fn searching<'a>(project: &'a Project, config: &str, script: &str) -> &'a Project {
    let hangs = config.contains("do: spin") || config.contains("do: sleep");
    let limit = if hangs { "3s" } else { "1m" };
    project.probing(
        &format!("allow: {{timeout: {limit}}}, config: {{{config}}}"),
        &format!(
            "{{id: fit, env: {{x: '${{{{ x }}}}'}}, run: '{script}', matrix: \
                {{sys_sampler: {{plugin: probe, trials: 3, maximize: loss, seed: 5}}, {SPACE}}}}}, \
            {{run: 'echo ${{{{ steps.fit | tojson }}}}'}}"
        ),
    )
}

#[test]
fn a_sampler_learns_the_space_the_metrics_and_each_outcome() {
    let project = need!(Project::with_probe(""));
    searching(&project, &format!("trace: true, proposals: [{FIRST}, {SECOND}]"), SCORES);
    let run = project.run("p.yml -j 1").code(0).err_has(&[
        "Step 1: fit x=2 rate=1.0 size=3.10\n",
        "The sampler of step 1 ends the search after 2 trials",
        "The best trial of step 1 has loss=9.0, at x=9 rate=0.5",
    ]);
    let calls: Vec<_> =
        run.err.lines().filter_map(|line| Some(line.split_once("probe: ")?.1)).collect();
    let space = concat!(
        r#"[{"name":"x","type":"int","from":1,"to":9,"log":false},"#,
        r#"{"name":"rate","type":"float","from":0.5,"to":2.0,"log":false},"#,
        r#"{"name":"size","type":"choice","values":[3.1,{"a":1,"b":2}]}]"#
    );
    let settings = r#""trials":3,"objective":"loss","direction":"maximize","seed":5"#;
    let expected = [
        &format!(r#"begin {{"space":{space},{settings}}}"#),
        "propose 0",
        r#"report 0 {"metrics":{"loss":7},"value":7.0,"index":0}"#,
        r#"tell 0 {"values":{"x":2,"rate":1.0,"size":3.1},"status":"ok","value":2.0,"curve":[7.0]}"#,
        "propose 1",
        r#"report 1 {"metrics":{"loss":7},"value":7.0,"index":0}"#,
        r#"tell 1 {"values":{"x":9,"rate":0.5,"size":{"a":1,"b":2}},"status":"ok","value":9.0,"curve":[7.0]}"#,
        "propose 2",
    ];
    assert_eq!(calls, expected);
}

#[test]
fn a_proposal_outside_the_space_fails_the_step_and_never_runs() {
    let project = need!(Project::with_probe(""));
    for (proposal, why) in [
        ("nonsense", "returned something that is not JSON data"),
        ("[1]", "proposed `[1]`, which is not an object of values"),
        (r#"{"x": 1, "rate": 1}"#, "proposed no value for `size`"),
        (
            r#"{"x": 1, "rate": 1, "size": 3.1, "run": "x"}"#,
            r#"a value for "run", which is no axis"#,
        ),
        (r#"{"x": 10, "rate": 1, "size": 3.1}"#, "`10` for `x`, which is outside that axis"),
        (r#"{"x": 1.5, "rate": 1, "size": 3.1}"#, "`1.5` for `x`"),
        (r#"{"x": 1, "rate": "NaN", "size": 3.1}"#, "for `rate`"),
        (r#"{"x": 1, "rate": 1, "size": "; rm"}"#, "for `size`"),
    ] {
        searching(&project, &format!("proposals: ['{proposal}']"), "touch ran");
        project.fails(4).out("").err_has(&["step 1 (fit) failed: the plugin `probe`", why]);
    }
    searching(&project, "proposals: [1234567890abcdef], copies: 1050000", "touch ran");
    project.fails(4).err_has(&["more than the limit of 16 MiB"]);
    assert!(!project.has("ran"));
}

#[test]
fn a_sampler_that_crashes_fails_or_hangs_in_any_call_fails_the_step() {
    let project = need!(Project::with_probe(""));
    let functions = ["begin", "propose", "report", "tell"];
    let crashes = functions.map(|at| (at, "panic", "aborted"));
    let others = [
        ("begin", "fail", "says: no way"),
        ("propose", "spin", "ran past its time limit of 3s"),
        ("report", "sleep", "ran past its time limit of 3s"),
    ];
    for (at, operation, why) in crashes.into_iter().chain(others) {
        let config =
            format!("at: {at}, do: {operation}, text: no way, proposals: [{FIRST}, {SECOND}]");
        searching(&project, &config, SCORES);
        let run = project.run("p.yml -j 1").code(4).out("").err_has(&[why]).err_lacks("x=9");
        // The trial that was running keeps its result.
        assert_eq!(
            run.err.contains("1 ok, 1 failed"),
            ["report", "tell"].contains(&at),
            "{}",
            run.err
        );
    }
}

#[test]
fn a_sampler_that_floods_its_output_is_cut_off_and_the_search_goes_on() {
    let project = need!(Project::with_probe(""));
    project.probing(
        r#"config: {at: propose, do: flood, size: 4, proposals: ['{"x": 1}', '{"x": 1}']}"#,
        "{run: 'echo ran; echo loss=1 >$PLAYBOOK_OUTPUT', \
            matrix: {sys_sampler: {plugin: probe, trials: 2, minimize: loss}, x: [1]}}",
    );
    let run = project.run("p.yml -j 1").code(0).out("ran\nran\n");
    assert!(run.err_has(&["probe printed over 256 KiB"]).err.len() < 1 << 20);
}

#[test]
fn a_pruned_trial_is_no_failure_and_is_not_retried_or_resumed() {
    let project = need!(Project::with_probe(
        r#"plugins: {probe: {src: probe.wasm, config: {prune: [0], proposals: ['{"x": 1}', '{"x": 2}']}}}
steps:
- id: fit
  matrix: {sys_sampler: {plugin: probe, trials: 2, minimize: loss}, x: [1, 2]}
  retry: 2
  run: |
    echo ${{ x }} >>ran
    echo '{"loss": 0.25}' >>$PLAYBOOK_METRICS
    if [ ${{ x }} = 1 ]; then sleep 600; fi
    echo '{"loss": 5}' >$PLAYBOOK_OUTPUT
- id: show
  run: echo ${{ steps.fit | map(attribute="status") | join(",") }} ${{ (steps.fit | best("loss")).matrix.x }}
"#
    ));
    let run =
        project.run("p.yml -j 1 --json events --junit junit.xml").code(0).out("pruned,ok 2\n");
    run.err_lacks("WARN").err_has(&[
        "Step 1: fit x=1 is pruned: the sampler has stopped it at loss=0.25, after 1 report",
        "2 ok, 1 pruned in",
    ]);
    assert!(project.read("events").contains(r#""status":"pruned""#));
    assert!(project.read("junit.xml").contains("<skipped"));
    let results = project.run("results fit --format csv").code(0).out;
    let statuses: Vec<_> = results.lines().filter_map(|row| row.split(',').nth(2)).collect();
    assert_eq!(statuses, ["status", "pruned", "ok"]);

    project.run("p.yml --resume").code(0).err_has(&["2 reused, 1 pruned"]);
    project.run("p.yml --step show").code(0).out("pruned,ok 2\n");
    assert_eq!(project.read("ran"), "1\n2\n");
}

#[test]
fn pruning_stops_all_steps_of_a_groups_item_and_runs_its_finally() {
    let project = need!(Project::with_probe(
        r#"plugins: {probe: {src: probe.wasm, config: {prune: [0], proposals: ['{"x": 1}', '{"x": 2}']}}}
steps:
- id: each
  matrix: {sys_sampler: {plugin: probe, trials: 2, minimize: score.loss}, x: [1, 2]}
  steps:
  - {id: beside, run: 'touch began-${{ x }}; if [ ${{ x }} = 1 ]; then sleep 600; fi'}
  - id: train
    needs: []
    run: |
      until [ -e began-${{ x }} ]; do sleep 0.01; done
      echo train ${{ x }} >>ran
      echo '{"loss": 1}' >>$PLAYBOOK_METRICS
      if [ ${{ x }} = 1 ]; then sleep 600; fi
  - {id: score, run: 'echo score ${{ x }} >>ran; echo loss=3 >$PLAYBOOK_OUTPUT'}
  finally:
  - run: echo ${{ status.train }} >ended-${{ x }}
- run: echo ${{ steps.each | map(attribute="status") | join(",") }} >statuses
"#
    ));
    project.run("p.yml -j 4").code(0).err_has(&["x=1 is skipped: its trial is pruned", "2 pruned"]);
    assert_eq!(project.read("statuses"), "pruned,ok\n");
    assert_eq!([project.read("ended-1"), project.read("ended-2")], ["pruned\n", "ok\n"]);
    project.run("p.yml -j 4 --resume").code(0);
    assert_eq!(project.shell("sort ran"), "score 2\ntrain 1\ntrain 2\n");
}

#[test]
fn a_signal_ends_a_run_whose_sampler_hangs() {
    let project = need!(Project::with_probe(""));
    project.probing(
        "allow: {timeout: 1h}, config: {at: propose, do: spin}",
        "{run: 'true', matrix: {sys_sampler: {plugin: probe, trials: 2, minimize: loss}, x: [1]}}",
    );
    let running = project.start("p.yml");
    crate::support::eventually("the call", || running.so_far().err.contains("spinning"));
    running.signal(nix::sys::signal::Signal::SIGINT);
    running.wait().code(130);
}
