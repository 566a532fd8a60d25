//! Tests of which steps run and when: `needs`, `-j`, `when`, tags, `retry`, `on_failure` and
//! `finally`.

use indoc::{formatdoc, indoc};
use nix::sys::signal::Signal;

use crate::support::Project;

/// A barrier script, which exits once `$1` copies of it have started.
pub const MEET: &str = "#!/bin/sh\nmkdir -p met; touch met/$$; until [ $(ls met | wc -l) -ge $1 ]; do sleep 0.02; done";

/// A script that fails if more than `$1` copies of it are running at once.
pub const AT_MOST: &str =
    "#!/bin/sh\nmkdir -p in; touch in/$$; sleep 0.1; n=$(ls in | wc -l); rm in/$$; [ $n -le $1 ]";

#[test]
fn steps_run_in_parallel_only_as_far_as_needs_and_the_parallel_limit_allow() {
    let project = Project::new(indoc! {"
        steps:
        - {id: last, needs: [b, c], run: test -e b -a -e c}
        - {id: b, needs: [], run: ./meet 3; touch b}
        - {id: c, needs: [], run: ./meet 3; touch c}
        - {needs: [], run: ./meet 3; sleep 0.1; touch d}
        - run: ls d
    "})
    .executable("meet", MEET)
    .executable("at-most", AT_MOST);
    project.run("p.yml -j3").code(0).out("d\n");
    project.write("p.yml", format!("steps:\n{}", "- {needs: [], run: ./at-most 2}\n".repeat(6)));
    project.run("p.yml -j2").code(0);
    // The three steps above have met already.
    project.write("p.yml", format!("steps:\n{}", "- {needs: [], run: ./meet 9}\n".repeat(6)));
    project.run("p.yml -j6").code(0);
}

#[test]
fn output_lines_of_parallel_tasks_never_mix() {
    let code = indoc! {r#"
        import os
        #[playbook(f)]
        def f(ctx):
            for n in range(300):
                for part in (ctx.c * 3000, ctx.c * (n * 20), "\n"):
                    os.write(1, part.encode())
            os.write(1, ctx.c.encode())
    "#};
    let project = Project::python(code, "steps: [{id: s, action: f, matrix: {c: [a, b, c, d]}}]");
    let out = project.run("p.yml -j4").code(0).out;
    assert_eq!(out.lines().count(), 4 * 301);
    for line in out.lines() {
        let (prefix, text) = line.split_once("] ").unwrap();
        assert_eq!(
            text.trim_matches(prefix.strip_prefix("[s c=").unwrap().parse::<char>().unwrap()),
            ""
        );
    }
}

#[test]
fn a_progress_bar_of_a_parallel_task_becomes_a_few_lines_with_its_last_state() {
    let project = Project::new(
        r"steps: [{id: s, run: 'printf ''\r%s%%'' $(seq 5000); echo', matrix: {n: [1, 2]}}]",
    );
    let out = project.run("p.yml -j2").code(0).out;
    assert!(
        out.contains("[s n=1] 5000%\n") && !out.contains('\r') && out.lines().count() < 1000,
        "{out}"
    );
}

#[test]
fn a_cycle_or_an_unknown_step_in_needs_is_refused_with_its_lines() {
    for (steps, message) in [
        (
            "- {id: a, needs: b, run: x}\n- {id: b, needs: a, run: x}",
            &["cycle", "p.yml:3", "p.yml:4"][..],
        ),
        (
            "- {id: a, needs: b, run: x}\n- {id: b, run: x}",
            &["cycle", "no `needs` waits for all above"],
        ),
        ("- {id: a, needs: a, run: x}", &["cycle", "p.yml:3"]),
        ("- {id: build, run: x}\n- {needs: biuld, run: x}", &["p.yml:4", "did you mean `build`?"]),
        ("- {needs: z, run: x}\nfinally: [{id: z, run: x}]", &["p.yml:3", "a step of `finally`"]),
    ] {
        let project = Project::new(&format!("steps:\n- run: touch ran\n{steps}"));
        project.fails(3).errors(1).err_has(message);
        assert!(!project.has("ran"));
    }
}

#[test]
fn a_skipped_step_skips_only_the_steps_that_use_its_result() {
    let project = Project::new(indoc! {"
        n: 1
        steps:
        - {id: a, when: n > 1, run: echo a}
        - {id: b, run: 'echo b ${{ steps.a }}'}
        - {run: 'echo c ${{ steps.b }}'}
        - {needs: a, run: 'echo d ${{ status.a }}'}
        - {when: '${{ status.b == \"skipped\" }}', run: echo e}
        - {when: false, run: echo f}
    "});
    project.run("p.yml -j1 -q").code(0).out("d skipped\ne\n");
    let out = project.run("p.yml -j1 -s n=2").code(0).err_has(&["its `when` does not hold"]).out;
    let mut lines: Vec<_> = out.lines().collect();
    lines.sort_unstable();
    assert_eq!(lines, ["a", "b null", "c null", "d ok"]);
}

#[test]
fn tags_select_steps_and_finally_always_runs() {
    let project = Project::new(indoc! {"
        steps:
        - {tags: [fast, unit], run: echo a}
        - {tags: slow, run: echo b}
        - run: echo c
        finally: [{run: echo z}]
    "});
    for (flags, out) in [
        ("--tags fast", "a\nz\n"),
        ("--tags slow,unit", "a\nb\nz\n"),
        ("--skip-tags slow", "a\nc\nz\n"),
        ("--tags fast,slow --skip-tags unit", "b\nz\n"),
    ] {
        project.run(&format!("p.yml {flags}")).code(0).out(out);
    }
    project.run("p.yml --tags fats").code(2).out("").err_has(&["did you mean `fast`?"]);
}

#[test]
fn the_step_flag_takes_earlier_results_from_the_last_run() {
    let project = Project::new(indoc! {"
        steps:
        - {id: a, run: echo a; echo 41 >$PLAYBOOK_OUTPUT}
        - {id: b, name: Bee, run: 'echo ${{ steps.a + 1 }}'}
    "});
    project.run("p.yml --step b").code(3).err_has(&["no earlier run has left", "--step a"]);
    project.ok().out("a\n42\n");
    for step in ["b", "Bee", "2"] {
        project.run(&format!("p.yml --step {step}")).code(0).out("42\n");
    }
    project.run("p.yml --step c").code(2).err_has(&["there is no step `c`"]);
}

#[test]
fn retry_gives_each_attempt_its_own_timeout_and_result() {
    let flaky = "echo x >>tries; n=$(wc -l <tries); echo try$n=$n >>$PLAYBOOK_OUTPUT; case $n in 1) exit 9;; 2) sleep 600;; esac";
    let run = crate::support::with_enough_time(|limit| {
        let project = Project::new(&format!(
            "steps:\n- {{id: a, run: '{flaky}', timeout: {limit}, retry: {{times: 5, delay: 10ms}}}}\n- run: echo ${{{{ steps.a | list }}}}"
        ));
        let run = project.run("p.yml");
        (project.read("tries").lines().count() == 3).then_some(run)
    });
    run.code(0).out("[\"try3\"]\n").err_has(&["attempt 2 of 6 follows in 10ms", "timed out"]);
    Project::new("steps: [{run: echo x; exit 7, retry: 2}]")
        .fails(4)
        .out("x\nx\nx\n")
        .err_has(&["7, on attempt 3 of 3"]);
}

#[test]
fn on_failure_can_continue_after_a_failure_or_expect_a_failure() {
    let then = |keys: &str| {
        Project::new(&format!("steps: [{{id: a, {keys}}}, {{run: 'echo ${{{{ status.a }}}}'}}]"))
    };
    then("run: exit 1, on_failure: continue")
        .ok()
        .out("failed\n")
        .errors(0)
        .err_has(&["warning: step 1"]);
    then("run: exit 1, on_failure: expect").ok().out("ok\n");
    then("run: exit 0, on_failure: expect").fails(4).out("").err_has(&["expects it to fail"]);
}

#[test]
fn a_failure_lets_running_steps_finish_and_keep_going_starts_independent_steps() {
    let project = Project::new(indoc! {"
        steps:
        - {id: bad, run: touch failed; exit 1}
        - {id: slow, needs: [], run: until test -e failed; do sleep 0.02; done; sleep 0.5; touch slow}
        - {needs: bad, run: touch dependent}
        - {needs: slow, run: touch independent}
    "});
    project.run("p.yml -j2").code(4).err_has(&["1 ok, 1 failed, 2 not run"]);
    assert!(project.has("slow") && !project.has("independent"));
    project.run("p.yml -j2 --keep-going").code(4);
    assert!(project.has("independent") && !project.has("dependent"));
}

#[test]
fn finally_runs_after_any_outcome_and_sees_each_status() {
    let project = |step: &str| {
        Project::new(&format!(
            "steps: [{{id: a, {step}}}, {{id: b, run: 'true'}}]\nfinally: [{{run: 'echo ${{{{ status.run }}}} ${{{{ status.a }}}} ${{{{ status.b }}}}'}}]"
        ))
    };
    project("run: 'true'").ok().out("ok ok ok\n");
    project("run: 'false'").fails(4).out("failed failed skipped\n");
    project("action: sys_exit, exit_code: 42").fails(42).out("failed ok skipped\n");
    let project = project("run: echo up; sleep 600");
    let mut running = project.start("p.yml");
    running.wait_for("up");
    running.signal(Signal::SIGTERM);
    running.wait().code(143).out("up\nfailed failed skipped\n");
    Project::new("steps: []\nfinally: [{run: 'false'}, {run: echo next}]").fails(4).out("next\n");
}

#[test]
fn a_result_is_available_through_a_chain_of_needs() {
    Project::new(indoc! {"
        steps:
        - {id: a, run: echo 7 >$PLAYBOOK_OUTPUT}
        - {id: b, needs: a, run: 'true'}
        - {needs: b, run: 'echo ${{ steps.a }}'}
    "})
    .ok()
    .out("7\n");
}

#[test]
fn a_step_that_is_skipped_by_its_tag_skips_the_steps_that_use_its_result() {
    Project::new(indoc! {"
        steps:
        - {id: a, tags: slow, run: echo 7 >$PLAYBOOK_OUTPUT}
        - run: echo got ${{ steps.a }}
        - run: echo ${{ status.a }}
    "})
    .run("p.yml --skip-tags slow")
    .code(0)
    .out("skipped\n");
}

/// A script that prints how many copies of it are running.
const COUNTS: &str = "mkdir -p in; touch in/$$; sleep 0.1; ls in | wc -l; rm in/$$";

#[test]
fn the_parallel_limit_defaults_to_the_number_of_cores() {
    let cores = std::thread::available_parallelism().unwrap().get();
    let meet = format!("touch at$$; until [ $(ls at* | wc -l) -ge {cores} ]; do sleep 0.02; done");
    let out = Project::new(&formatdoc! {"
        steps:
        - run: {meet}; {COUNTS}
          matrix: {{n: '${{{{ range({cores} + 2) | list }}}}'}}
          timeout: 1m
    "})
    .ok()
    .out;
    let counts = out.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap());
    assert!(counts.max().unwrap() <= cores, "{out}");
}

#[test]
fn the_interactive_flag_runs_one_task_at_a_time_with_no_prefix() {
    Project::new(&format!("steps: [{{run: '{COUNTS}', matrix: {{n: [1, 2, 3]}}}}]"))
        .run("p.yml --interactive")
        .code(0)
        .out("1\n1\n1\n");
}

#[test]
fn the_stderr_of_parallel_tasks_stays_on_stderr_with_their_prefixes() {
    Project::new("steps: [{id: s, run: 'echo aside >&2', matrix: {n: [1, 2]}}]")
        .run("p.yml -j2")
        .code(0)
        .out("")
        .err_has(&["[s n=1] aside\n", "[s n=2] aside\n"]);
}

#[test]
fn the_step_flag_can_be_repeated_and_keeps_the_playbooks_order() {
    Project::new("steps: [{id: a, run: echo a}, {id: b, run: echo b}, {id: c, run: echo c}]")
        .run("p.yml --step c --step a")
        .code(0)
        .out("a\nc\n");
}
