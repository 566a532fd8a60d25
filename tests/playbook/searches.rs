//! Tests of a `matrix` with `sys_sampler`, and of the bundled `search`.

use std::collections::HashSet;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::{Project, eventually};

/// Appends the trial's `x` to the file `ran`, and scores it by its distance from 3.
const FIT: &str = r#"
    echo ${{ x }} >>ran
    echo '{"loss": ${{ (x - 3) ** 2 }}}' >$PLAYBOOK_OUTPUT"#;

/// A playbook whose step `fit` has these `settings`, `axes` and `script`.
fn playbook(config: &str, settings: &str, axes: &str, script: &str) -> String {
    format!(
        "plugins: {{search: {{src: 'bundled:search', config: {{{config}}}}}}}
count: 6
top: 10.0
steps:
- id: fit
  matrix: {{sys_sampler: {{plugin: search, {settings}}}, {axes}}}
  run: |{script}
- id: show
  run: printf %s ${{{{ steps.fit | tojson }}}} >trials.json
"
    )
}

/// A search whose size is the variable `count`, and whose range ends at the variable `top`.
fn small(script: &str) -> String {
    playbook(
        "",
        "trials: '${{ count }}', minimize: loss",
        "x: {from: -10.0, to: '${{ top }}'}",
        script,
    )
}

fn trials(project: &Project) -> Vec<Value> {
    serde_json::from_str(&project.read("trials.json")).unwrap()
}

fn numbers(project: &Project, axis: &str) -> Vec<f64> {
    trials(project).iter().map(|trial| trial["matrix"][axis].as_f64().unwrap()).collect()
}

fn ran(project: &Project) -> Vec<f64> {
    project.read("ran").lines().map(|line| line.parse().unwrap()).collect()
}

fn count_near_3(values: &[f64]) -> usize {
    values.iter().filter(|x| (*x - 3.0).abs() < 1.0).count()
}

#[test]
fn tpe_closes_in_on_the_best_value_and_a_seed_repeats_it() {
    let search = |config: &str, goal: &str, script: &str| {
        let settings = format!("trials: 50, {goal}");
        let project =
            Project::new(&playbook(config, &settings, "x: {from: -10.0, to: 10.0}", script));
        project.run("p.yml -j 1").code(0);
        numbers(&project, "x")
    };
    let lowest = search("", "minimize: loss, seed: 1", FIT);
    assert!(count_near_3(&lowest[30..]) >= 12, "{lowest:?}");
    assert_eq!(
        search("", "maximize: loss, seed: 1", &FIT.replace("(x - 3) ** 2", "0 - (x - 3) ** 2")),
        lowest
    );
    assert_ne!(search("", "minimize: loss, seed: 2", FIT), lowest);
    let random = search("method: random", "minimize: loss, seed: 1", FIT);
    assert!(count_near_3(&random[30..]) <= 7, "{random:?}");
}

#[test]
fn ranges_and_choices_give_values_of_their_kind_and_nan_ranks_last() {
    let project = Project::python(
        "import math
#[playbook(fit)]
def fit(ctx):
    assert type(ctx.layers) is int and type(ctx.lr) is float
    distance = abs(math.log10(ctx.lr) + 4) + abs(ctx.layers - 2)
    return {'scores': {'loss': math.nan if ctx.optimizer == 'sgd' else distance}}
",
        "plugins: {search: 'bundled:search'}
steps:
- id: fit
  action: fit
  matrix:
    sys_sampler: {plugin: search, trials: 40, minimize: scores.loss, seed: 1}
    lr: {from: 1e-5, to: 1e-1, log: true}
    layers: {from: 1, to: 4}
    optimizer: [adam, sgd]
- run: printf %s ${{ steps.fit | map(attribute='matrix') | list | tojson }} >trials.json
",
    );
    project.run("p.yml -j 1").code(0).err_has(&["layers=2 optimizer=adam\n", "The best trial"]);
    let trials = trials(&project);
    let rates: Vec<_> = trials.iter().map(|trial| trial["lr"].as_f64().unwrap()).collect();
    assert!(rates.iter().all(|rate| (1e-5..=1e-1).contains(rate)));
    assert_eq!(rates[..10].iter().filter(|rate| **rate < 1e-3).count(), 5);
    let layers: HashSet<_> = trials.iter().map(|trial| trial["layers"].as_i64().unwrap()).collect();
    assert_eq!(layers, [1, 2, 3, 4].into());
    assert!(trials[20..].iter().filter(|trial| trial["optimizer"] == "sgd").count() <= 4);
}

#[test]
fn a_small_space_is_used_up_before_values_repeat_and_repeats_are_resumed() {
    let project =
        Project::new(&playbook("", "trials: 7, minimize: loss", "x: {from: 1, to: 5}", FIT));
    project.run("p.yml -j 1").code(0);
    assert_eq!(project.shell("head -5 ran | sort | xargs"), "1 2 3 4 5\n");
    project.run("p.yml --resume").code(0).err_has(&["8 reused"]);
    assert_eq!(trials(&project).len(), 7);
}

#[test]
fn trials_run_as_many_at_a_time_as_there_are_jobs() {
    let script = format!(
        "
    mkdir -p running; touch running/$$; ls running | wc -l >>widths; echo >>began
    until [ $(wc -l <began) -ge 3 ]; do sleep 0.01; done
    rm running/$${FIT}"
    );
    let project = Project::new(&small(&script));
    project.run("p.yml -j 3 --set count=12").code(0).err_has(&["searches with seed"]);
    assert_eq!(project.shell("sort -n widths | tail -1"), "3\n");
    assert_eq!(trials(&project).len(), 12);
}

#[test]
fn trials_that_wait_for_resources_are_proposed_only_as_they_can_start() {
    let search =
        playbook("", "trials: 50, minimize: loss, seed: 1", "x: {from: -10.0, to: 10.0}", FIT);
    let project = Project::new(&search.replace("- id: fit", "- id: fit\n  resources: {cpus: 1}"));
    project.run("p.yml -j 50 --cpus 1").code(0);
    assert!(count_near_3(&numbers(&project, "x")[30..]) >= 12);
}

#[test]
fn a_resumed_search_keeps_finished_trials_and_repeats_a_failed_one_once() {
    let script = format!("{FIT}\n    [ $(wc -l <ran) != 3 ] && [ $(wc -l <ran) != 4 ]");
    let project = Project::new(&small(&script));
    project.run("p.yml -j 1").code(4).err_has(&["2 ok, 1 failed", "3 more tasks"]);
    let plan = project.run("plan p.yml --resume").code(0).out;
    assert_eq!(plan.matches("it succeeded in an earlier run").count(), 2, "{plan}");
    assert!(plan.contains("`search` proposes 3 more trials"), "{plan}");
    project.run("p.yml -j 1 --resume").code(4).err_has(&["2 reused, 1 failed"]);
    project.run("p.yml -j 1 --resume").code(0).err_has(&["5 ok, 2 reused"]);
    let all = ran(&project);
    assert_eq!(all[2..3], all[3..4]);
    assert_eq!(numbers(&project, "x"), [&all[..2], &all[4..]].concat());

    project.run("p.yml -j 4 --resume --set count=8").code(0).err_has(&["3 ok, 6 reused"]);
    let inside = numbers(&project, "x").iter().filter(|x| **x <= 0.0).count();
    project.run("p.yml --resume --set count=8 --set top=0.0").code(0);
    assert_eq!(ran(&project).len(), 10 + 8 - inside);
    assert!(numbers(&project, "x").iter().all(|x| *x <= 0.0));
}

#[test]
fn an_interrupted_search_goes_on_as_if_it_had_not_been() {
    let script =
        format!("\n    if [ -e hang ] && [ $(wc -l <ran) = 12 ]; then rm hang; sleep 600; fi{FIT}");
    let search =
        playbook("", "trials: 16, minimize: loss, seed: 7", "x: {from: -10.0, to: 10.0}", &script);
    let whole = Project::new(&search).file("ran", "");
    whole.run("p.yml -j 1").code(0);
    let project = Project::new(&search).file("ran", "").file("hang", "");
    let running = project.start("p.yml -j 1");
    eventually("the trial that hangs", || !project.has("hang"));
    running.signal(Signal::SIGINT);
    running.wait().code(130);
    project.run("p.yml -j 1 --resume").code(0).err_has(&["5 ok, 12 reused"]);
    assert_eq!(ran(&project), ran(&whole));
}

#[test]
fn a_search_with_sources_is_up_to_date_until_they_change() {
    let script = "\n    echo ${{ x }} >>ran\n    echo '{\"loss\": 1}' >>$PLAYBOOK_METRICS";
    let search = small(script).replace("- id: fit", "- id: fit\n  sources: data${{ count }}");
    let project = Project::new(&search).file("data6", "1");
    project.ok();
    let first = numbers(&project, "x");
    project.ok().err_has(&["1 ok, 6 reused"]);
    assert_eq!(numbers(&project, "x"), first);
    project.write("data6", "22");
    project.ok().err_has(&["7 ok"]);
    assert_ne!(numbers(&project, "x"), first);
}

#[test]
fn failed_and_skipped_trials_are_listed_as_in_any_matrix() {
    let search = playbook(
        "",
        "trials: 3, minimize: loss",
        "x: [1, 2, 3]",
        &format!("{FIT}\n    [ ${{{{ x }}}} = 3 ]"),
    );
    let project = Project::new(
        &search.replace("- id: fit", "- id: fit\n  on_failure: continue\n  when: x > 1"),
    );
    project.ok();
    let mut trials = trials(&project);
    trials.sort_by_key(|trial| trial["matrix"]["x"].as_i64());
    let expected = serde_json::json!([
        {"matrix": {"x": 1}, "status": "skipped", "result": null, "minimize": "loss"},
        {"matrix": {"x": 2}, "status": "failed", "result": null, "minimize": "loss"},
        {"matrix": {"x": 3}, "status": "ok", "result": {"loss": 0}, "minimize": "loss"},
    ]);
    assert_eq!(Value::from(trials), expected);
}

#[test]
fn a_trial_without_its_objective_fails() {
    let project = Project::new(&small(FIT).replace("minimize: loss", "minimize: los"));
    project.run("p.yml -j 1").code(4).err_has(&["ranks by `los`", "did you mean `loss`?"]);
    assert_eq!(ran(&project).len(), 1);
    Project::new(&small("\n    echo loss=low >$PLAYBOOK_OUTPUT"))
        .fails(4)
        .err_has(&["`low` and no number"]);
}

#[test]
fn the_median_rule_prunes_only_trials_that_are_behind() {
    let script = r#"
    better=$(awk -v x=${{ x }} '$1 < x' ran | wc -l) peers=$(wc -l <ran) pause=0
    echo ${{ x }} >>ran
    if [ $peers -ge 5 ] && [ $((2 * better)) -gt $peers ]; then echo >>behind; pause=600; fi
    echo '{"loss": ${{ x }}}' >>$PLAYBOOK_METRICS
    sleep $pause"#;
    let search = playbook(
        "prune: median, warmup: 1",
        "trials: 10, minimize: loss, seed: 1",
        "x: {from: 1, to: 999}",
        script,
    );
    let project = Project::new(&search).file("ran", "");
    project.run("p.yml -j 1").code(0);
    let pruned = trials(&project).iter().filter(|trial| trial["status"] == "pruned").count();
    assert!(pruned > 0);
    assert_eq!(pruned, project.read("behind").len());
}

#[test]
fn a_group_is_searched_and_resumes_inside_its_failed_trial() {
    let project = Project::new(
        "plugins: {search: 'bundled:search'}
steps:
- matrix: {data: [a, b]}
  steps:
  - id: each
    matrix: {sys_sampler: {plugin: search, trials: 3, maximize: accuracy}, x: {from: 0.0, to: 1}}
    steps:
    - {id: train, run: 'echo ${{ x }} >>ran'}
    - {id: score, run: '[ -e fixed ]; echo accuracy=${{ x }} >$PLAYBOOK_OUTPUT'}
  - run: echo ${{ data }} ${{ steps.each | length }}
",
    );
    project.run("p.yml -j 1").code(4);
    project.write("fixed", "");
    project.run("p.yml -j 1 --resume").code(0).out("a 3\nb 3\n").err_has(&["1 reused"]);
    assert_eq!(ran(&project).len(), 6);
}

#[test]
fn two_trials_may_not_generate_one_file() {
    let search =
        playbook("", "trials: 2, minimize: loss", "x: [1, 2]", &format!("{FIT}\n    touch model"));
    let project = Project::new(&search.replace("- id: fit", "- id: fit\n  generates: model"));
    project.fails(3).err_has(&["two runs of this step generate model"]);
}

/// A project that searches `x: [1, 2]` for the lowest `objective`, in a step with these `keys`.
fn of_two(objective: &str, trials: usize, keys: &str) -> Project {
    Project::new(&format!(
        "plugins: {{search: 'bundled:search'}}
steps:
- id: fit
  matrix: {{sys_sampler: {{plugin: search, trials: {trials}, minimize: {objective}}}, x: [1, 2]}}
  {keys}
- id: show
  run: printf %s ${{{{ steps.fit | tojson }}}} >trials.json
"
    ))
}

/// The key `run` of a step that logs `line`, and then runs `rest`.
fn logging(line: &str, rest: &str) -> String {
    format!("run: {}", Value::from(format!("echo '{line}' >>$PLAYBOOK_METRICS; {rest}")))
}

#[test]
fn a_path_is_followed_into_the_metrics() {
    let nested = logging(r#"{"loss": ${{ 9 - x }}, "val": {"loss": ${{ x }}}}"#, "");
    of_two("val.loss", 2, &nested).ok().err_has(&["has val.loss=1.0, at x=1"]);
    let dotted = logging(r#"{"val.loss": ${{ x }}}"#, "");
    of_two("val.loss", 2, &dotted).ok().err_has(&["has val.loss=1.0, at x=1"]);
    of_two("test.loss", 2, &nested).fails(4).err_has(&["in no result or metric"]);
}

#[test]
fn an_id_in_the_objective_counts_only_the_metrics_of_that_step() {
    let eval = logging(r#"{"loss": ${{ x }}}"#, "");
    let other = logging(r#"{"loss": ${{ 9 - x }}}"#, "");
    let steps = format!("steps: [{{id: eval, {eval}}}, {{id: other, {other}}}]");
    of_two("eval.loss", 2, &steps).ok().err_has(&["has eval.loss=1.0, at x=1"]);
    of_two("loss", 2, &steps).ok().err_has(&["has loss=7.0, at x=2"]);
    of_two("evl.loss", 2, &steps).fails(4).err_has(&["in no result or metric"]);
    let nested = format!("steps: [{{id: inner, {steps}}}]");
    of_two("inner.eval.loss", 2, &nested).ok().err_has(&["loss=1.0, at x=1"]);
}

#[test]
fn a_named_metric_comes_before_a_result_that_is_one_number() {
    let step = logging(r#"{"loss": ${{ x }}}"#, "echo ${{ 9 - x }} >$PLAYBOOK_OUTPUT");
    of_two("loss", 2, &step).ok().err_has(&["has loss=1.0, at x=1"]);
    of_two("cost", 2, &step).ok().err_has(&["has cost=7.0, at x=2"]);
}

#[test]
fn the_metrics_of_a_failed_attempt_rank_no_trial() {
    let flaky = r#"run: "[ ! -e t${{ x }} ] || exit 0; touch t${{ x }}; echo '{\"loss\": 0}' >>$PLAYBOOK_METRICS; exit 1""#;
    let alone = of_two("loss", 2, &format!("retry: 1\n  {flaky}"));
    alone.fails(4).err_has(&["in no result or metric"]);
    let first = logging(r#"{"loss": ${{ x }}}"#, "");
    for key in ["retry: 1", "on_failure: continue"] {
        let steps = format!("steps: [{{{first}}}, {{{key}, {flaky}}}]");
        of_two("loss", 2, &steps).ok().err_has(&["has loss=1.0, at x=1"]);
    }
}

#[test]
fn no_trial_is_ranked_by_a_value_that_a_wrong_line_follows() {
    let good = r#"{"loss": ${{ x }}}"#;
    for wrong in [r#"echo '{"loss": .5}'"#, r#"printf '{"loss": 9, "a": "%01048576d"}' 0"#] {
        let rest = format!("{wrong} >>$PLAYBOOK_METRICS; echo model=kept >$PLAYBOOK_OUTPUT");
        let step = logging(good, &rest);
        for keys in [step.clone(), format!("steps: [{{id: train, {step}}}]")] {
            let project = of_two("loss", 1, &keys);
            project.fails(4).err_has(&["in a line that is left out"]).err_lacks("best trial");
            let name = if keys == step { "fit" } else { "fit.train" };
            assert!(project.run(&format!("results {name}")).code(0).out.contains("kept"));
            project.run("p.yml --resume").code(4).err_has(&["in a line that is left out"]);
        }
    }
    let logged = logging("oops", &format!("echo '{good}' >>$PLAYBOOK_METRICS"));
    let returned = logging("oops", "echo loss=${{ x }} >$PLAYBOOK_OUTPUT");
    let by_other =
        format!("steps: [{{id: a, {}}}, {{{}}}]", logging(good, ""), logging("oops", ""));
    for (objective, keys) in [("loss", logged), ("loss", returned), ("a.loss", by_other)] {
        of_two(objective, 2, &keys).ok().err_has(&["wrote `oops`", "loss=1.0, at x=1"]);
    }
}

#[test]
fn best_and_sort_use_an_objective_that_is_only_logged() {
    let step = logging(r#"{"val": {"loss": ${{ 9 - x }}}}"#, "");
    let group = format!("steps: [{{id: train, {step}}}]");
    for (keys, name) in [(step, "fit"), (group, "fit.train")] {
        let best = "steps.fit | best('val.loss', lowest=true)";
        let pick = format!(
            "- id: pick\n  run: echo ${{{{ ({best}).matrix.x }}}} ${{{{ ({best}).metrics['val.loss'] }}}}"
        );
        let project = of_two("val.loss", 2, &keys);
        project.write("p.yml", project.read("p.yml") + &pick);
        project.ok().out("2 7.0\n");
        project.run("p.yml --step pick").code(0).out("2 7.0\n");
        for flags in ["--force", "--resume", "--resume"] {
            project.run(&format!("p.yml {flags}")).code(0);
            let sorted = project.run(&format!("results {name} --sort val.loss --format json"));
            let rows = sorted.code(0).out;
            let rows = rows.lines().map(|row| serde_json::from_str::<Value>(row).unwrap());
            let rows: Vec<_> =
                rows.map(|row| format!("{} {}", row["x"], row["val.loss"])).collect();
            assert_eq!(rows, ["2 7.0", "1 8.0"], "{flags}");
        }
    }
}

#[test]
fn the_median_rule_forgets_the_values_of_a_failed_attempt() {
    let script = r#"
    log() { echo "{\"loss\": $1}" >>$PLAYBOOK_METRICS; }
    echo >>ran
    case $(wc -l <ran) in
    6) log 0; exit 1 ;;
    7) log 9; sleep 60 ;;
    *) log 1 ;;
    esac"#;
    let search = playbook(
        "prune: median, warmup: 1",
        "trials: 6, minimize: loss",
        "x: {from: 1, to: 99}",
        script,
    );
    let project = Project::new(&search.replace("- id: fit", "- id: fit\n  retry: 1"));
    project.run("p.yml -j 1").code(0).err_has(&["has stopped it at loss=9.0"]);
}

#[test]
fn a_repeat_takes_the_outcome_of_the_trial_that_generates_its_files() {
    let run = logging(
        r#"{"loss": ${{ x }}}"#,
        "echo ${{ x }} >>ran; echo $$ | tee m${{ x }} >$PLAYBOOK_OUTPUT",
    );
    let generates = "generates: 'm${{ x }}'";
    let shapes = [
        (format!("{generates}\n  {run}"), "/result"),
        (format!("steps: [{{id: train, {generates}, {run}}}]"), "/result/train"),
    ];
    for (keys, result) in shapes {
        let project = of_two("loss", 6, &keys);
        let runs = [("-j 1", 2), ("-j 4", 2), ("--step show", 2), ("-j 4 --force", 4)];
        for (flags, count) in runs {
            project.run(&format!("p.yml {flags}")).code(0);
            assert_eq!((ran(&project).len(), trials(&project).len()), (count, 6), "{flags}");
            for trial in trials(&project) {
                let file = project.read(&format!("m{}", trial["matrix"]["x"]));
                assert_eq!(trial.pointer(result).unwrap().to_string(), file.trim());
                assert_eq!(trial["status"], "ok");
            }
        }
        assert!(project.run("plan p.yml").code(0).out.contains("it repeats a trial"));
    }
}

#[test]
fn a_repeat_of_a_failed_trial_has_failed_too() {
    for axis in ["x: [1, 1]", "x: {from: 1, to: 1}"] {
        let search = playbook("", "trials: 3, minimize: loss", axis, &format!("{FIT}\n    false"));
        let keys = "- id: fit\n  generates: m${{ x }}\n  on_failure: continue";
        let project = Project::new(&search.replace("- id: fit", keys));
        project.run("p.yml -j 2").code(0);
        assert_eq!(ran(&project).len(), 1);
        assert_eq!(trials(&project).iter().filter(|trial| trial["status"] == "failed").count(), 3);
    }
}

#[test]
fn a_search_keeps_its_values_when_the_item_around_it_begins_again() {
    let project = Project::new(
        "plugins: {search: 'bundled:search'}
steps:
- steps:
  - {run: touch scratch}
  - matrix: {sys_sampler: {plugin: search, trials: 4, minimize: loss}, x: {from: 0.0, to: 1}}
    run: echo ${{ x }} >>ran; [ $(wc -l <ran) != 3 ]; echo ${{ x }} >$PLAYBOOK_OUTPUT
  finally: [{run: rm scratch}]
",
    );
    project.run("p.yml -j 1").code(4);
    project.run("p.yml -j 1 --resume").code(0).err_has(&["6 ok in"]);
    let all = ran(&project);
    assert_eq!(all[..3], all[3..6]);
}

#[test]
fn the_command_line_narrows_a_search_and_previews_it() {
    let project = Project::new(&small(FIT));
    project.run("check p.yml").code(0);
    assert!(project.run("plan p.yml").code(0).out.contains("`search` proposes 6 trials"));
    assert!(project.run("context p.yml fit").code(0).out.contains("x: 2.36"));
    project.run("p.yml --step show").code(3).err_has(&["which no earlier run has left"]);
    assert!(!project.has("ran"));
    project.run("p.yml --set x=2.5 --set count=2").code(0);
    assert_eq!(ran(&project), [2.5, 2.5]);
}

#[test]
fn mistakes_in_a_search_are_errors_before_the_first_step() {
    let good = "plugin: search, trials: 2, minimize: loss";
    let of_settings = [
        ("plugin: serch, trials: 2, minimize: loss", "did you mean `search`?"),
        ("plugin: checksum, trials: 2, minimize: loss", "does not export `sampler`"),
        ("plugin: \"${{ name }}\", trials: 2, minimize: loss", "cannot be an expression"),
        ("plugin: search, minimize: loss", "`sys_sampler` needs `trials`"),
        ("plugin: search, trials: 0, minimize: loss", "`trials` must be from 1 to 100000"),
        ("plugin: search, trials: 2", "needs `minimize` or `maximize`"),
        ("plugin: search, trials: 2, minimise: loss", "did you mean `minimize`?"),
        ("plugin: search, trials: 2, minimize: a, maximize: b", "not both"),
        ("plugin: search, trials: 2, minimize: a, method: random", "go under `config`"),
    ];
    let of_axes = [
        ("", "this search has no axis"),
        ("x: 1", "must be a list or a mapping"),
        ("x: []", "with an empty axis"),
        ("x: [3.1, 3.10]", "cannot tell these two values of `x` apart"),
        ("x: {from: 1}", "needs `to`"),
        ("x: {from: a, to: 2}", "`from` must be a number"),
        ("x: {from: 0, to: 1}", "has only the whole numbers 0 and 1"),
        ("x: {from: 2, to: 1}", "ends before it starts"),
        ("x: {from: 0, to: 1.0, log: true}", "must start above 0"),
        ("x: {from: 1, to: 2, lgo: true}", "did you mean `log`?"),
        ("x: {from: -1e308, to: 1e308}", "wider than a number can be"),
        ("x: {from: 1, to: 10000000000000000}", "past the limit of 1e15"),
        ("x: [1], exclude: [{x: 1}]", "a search cannot have `exclude`"),
    ];
    let matrices = (of_settings
        .map(|(settings, why)| (format!("sys_sampler: {{{settings}}}, x: [1]"), why)))
    .into_iter()
    .chain(of_axes.map(|(axes, why)| (format!("sys_sampler: {{{good}}}, {axes}"), why)))
    .chain([
        ("x: {from: 1, to: 2}".into(), "only a search can choose from one"),
        (format!("sys_samplr: {{{good}}}, x: [1]"), "did you mean `sys_sampler`?"),
    ]);
    let project = Project::new("");
    for (matrix, why) in matrices {
        let plugins = "plugins: {search: 'bundled:search', checksum: 'bundled:checksum'}";
        project.write(
            "p.yml",
            format!(
                "{plugins}\nsteps: [{{run: touch ran}}, {{run: 'true', matrix: {{{matrix}}}}}]"
            ),
        );
        project.fails(3).err_has(&[why]);
    }
    assert!(!project.has("ran"));
}
