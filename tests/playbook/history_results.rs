//! Tests of `playbook results`.

use indoc::indoc;
use serde_json::{Value, json};

use crate::support::Project;

const RETURNS: &str = "#[playbook(fit)]\ndef fit(ctx): return eval(ctx.code)";

/// The `columns` of each row that `playbook results` prints.
#[track_caller]
fn rows(project: &Project, arguments: &str, columns: &[&str]) -> Value {
    let text = project.run(&format!("results {arguments} --format json")).code(0).out;
    let row = |line| {
        let row: Value = serde_json::from_str(line).unwrap();
        let cell = |name: &&str| row.get(name).unwrap_or_else(|| panic!("{name}: {row}")).clone();
        columns.iter().map(cell).collect::<Value>()
    };
    text.lines().map(row).collect()
}

#[track_caller]
fn header(project: &Project, arguments: &str) -> String {
    let text = project.run(&format!("results {arguments} --format csv")).code(0).out;
    text.lines().next().unwrap().into()
}

#[test]
fn the_table_has_a_column_for_each_value_that_tells_the_runs_apart() {
    let project = Project::python(
        "#[playbook(fit)]\ndef fit(ctx): return {'score': ctx.lr * ctx.epochs / 3}",
        indoc! {"
            epochs: 1
            model: {depth: 2, width: 8}
            steps:
            - {id: fit, action: fit, matrix: {lr: [1, 2]}, out: 'runs/${{ lr }}'}
            - {id: other, run: 'true'}
        "},
    );
    project.ok();
    assert_eq!(header(&project, "fit --all"), "run,started,status,lr,score,duration,peak_memory");
    project.run("p.yml --set epochs=3 --set lr=5").code(0);
    project.shell("sed -i 's/depth: 2/depth: 4/' p.yml");
    project.ok();
    project.run("p.yml --step other").code(0);
    assert_eq!(
        header(&project, "fit --all"),
        "run,started,status,epochs,model.depth,lr,score,duration,peak_memory"
    );
    assert_eq!(
        rows(&project, "fit --all", &["epochs", "model.depth", "lr"]),
        json!([[1, 4, 1], [1, 4, 2], [3, 2, 5], [1, 2, 1], [1, 2, 2]])
    );
    assert_eq!(rows(&project, "fit", &["lr", "score"]), json!([[1, 1.0 / 3.0], [2, 2.0 / 3.0]]));
    assert_eq!(
        project.shell("$PLAYBOOK results fit | awk '{print $2, $3, $4}'"),
        "status lr score\nok 1 0.333333\nok 2 0.666667\n"
    );
    let id = &rows(&project, "fit --all", &["run"])[2][0];
    assert_eq!(rows(&project, &format!("fit --run {id}"), &["epochs", "score"]), json!([[3, 5.0]]));
}

#[test]
fn sorting_compares_numbers_and_puts_nan_and_missing_values_last() {
    let project = Project::python(
        RETURNS,
        indoc! {r#"
            steps:
            - id: fit
              action: fit
              on_failure: continue
              code: "{'val': {'loss': ${{ loss }}}}"
              matrix: {loss: [1/0, float('nan'), '"10"', 9.5, '"-1e3"', 2**70 + 1, 2**70, '"n/a"']}
        "#},
    );
    project.run("p.yml -j1").code(0);
    let order = |flags| {
        let rows = rows(&project, &format!("fit --sort val.loss {flags}"), &["loss"]);
        let spelled = |row: &Value| row[0].to_string().replace(['"', '\\'], "");
        rows.as_array().unwrap().iter().map(spelled).collect::<Vec<_>>().join(", ")
    };
    assert_eq!(order(""), "-1e3, 9.5, 10, 2**70, 2**70 + 1, n/a, float('nan'), 1/0");
    assert_eq!(order("--descending"), "2**70 + 1, 2**70, 10, 9.5, -1e3, n/a, float('nan'), 1/0");
    project.run("results fit --sort los").code(2).err_has(&["did you mean `loss`"]);
    project.run("results fit --sort val.accuracy").code(2).err_has(&["`val.accuracy`"]);
}

#[test]
fn in_csv_text_never_becomes_a_formula_and_numbers_stay_numbers() {
    let project = Project::python(
        RETURNS,
        "steps: [{id: fit, action: fit, code: \"eval(open('r').read())\"}]",
    )
    .file(
        "r",
        r#"{"=key": "=1+1", "b": "@SUM(A1)", "c": "-2+3", "d": " +x", "e": "\t=1", "f": -1.5,
            "g": "-7", "h": "a,\"b\"\n=c", "i": [1, "x"], "j": None, "k": 2**70}"#,
    );
    project.ok();
    let read = "import csv, sys; [print(row[3:-2]) for row in csv.reader(sys.stdin)]";
    assert_eq!(
        project.shell(&format!("$PLAYBOOK results fit --format csv | python3 -c '{read}'")),
        indoc! {r#"
            ["'=key", 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'i', 'j', 'k']
            ["'=1+1", "'@SUM(A1)", "'-2+3", "' +x", "'\t=1", '-1.5', '-7', 'a,"b"\n=c', '[1,"x"]', '', '1180591620717411303424']
        "#}
    );
}

#[test]
fn columns_of_one_name_are_told_apart() {
    let project = Project::python(
        RETURNS,
        "steps: [{id: fit, action: fit, matrix: {run: [1], lr: [2]}, code: 'dict(status=3, lr=4, n=5)', n: 0}]",
    );
    project.run("p.yml --set n=6").code(0);
    let columns = ["status", "matrix.run", "lr", "result.status", "result.lr", "n", "context.n"];
    assert_eq!(rows(&project, "fit", &columns), json!([["ok", 1, 2, 3, 4, 5, 6]]));
}

#[test]
fn a_reused_result_counts_once() {
    let project = Project::new("steps: [{id: fit, run: echo 7 >$PLAYBOOK_OUTPUT}]");
    project.ok();
    project.run("p.yml --resume").code(0);
    assert_eq!(rows(&project, "fit", &["status", "result"]), json!([["reused", 7]]));
    assert_eq!(rows(&project, "fit --all", &["status", "result"]), json!([["ok", 7]]));
}

#[test]
fn a_run_that_is_going_on_or_was_killed_shows_the_results_so_far() {
    let project = Project::new(indoc! {"
        steps:
        - id: fit
          matrix: {n: [1, 2]}
          run: echo ${{ n }} >$PLAYBOOK_OUTPUT; test ${{ n }} = 1 || { echo waiting; sleep 600; }
    "});
    let mut running = project.start("p.yml -j1");
    running.wait_for("waiting");
    assert_eq!(rows(&project, "fit", &["status", "result"]), json!([["ok", 1], ["running", null]]));
    drop(running);
    crate::support::eventually("the run counts as killed", || {
        rows(&project, "fit", &["status"]) == json!([["ok"], ["killed"]])
    });
}

#[test]
fn steps_of_one_name_in_two_playbooks_are_told_apart() {
    let step = |result| format!("steps: [{{id: fit, run: echo {result} >$PLAYBOOK_OUTPUT}}]");
    let project = Project::new(&step(1)).file("q.yml", step(2));
    project.run("results fit").code(2).err_has(&["no run is recorded"]);
    project.ok();
    project.run("q.yml").code(0);
    assert_eq!(
        rows(&project, "fit --all", &["playbook", "result"]),
        json!([["q.yml", 2], ["p.yml", 1]])
    );
    assert_eq!(rows(&project, "fit --file ./p.yml", &["result"]), json!([[1]]));
    project.run("results fitt").code(2).err_has(&["did you mean `fit`"]);
}

#[test]
fn a_step_in_a_group_is_named_after_the_group() {
    let project = Project::new(indoc! {"
        steps:
        - id: each
          matrix: {sample: [a, b]}
          steps:
          - {id: count, run: 'echo name=${{ sample }} >$PLAYBOOK_OUTPUT'}
    "});
    project.run("p.yml -j1").code(0);
    assert_eq!(rows(&project, "each.count", &["sample", "name"]), json!([["a", "a"], ["b", "b"]]));
    project.run("results count").code(2).err_has(&["did you mean `each.count`"]);
}

#[test]
fn in_csv_a_signed_infinity_or_nan_is_guarded() {
    let code = "['-inf', '+Infinity', '-nan', '-.inf', -float('inf'), '-1e-3', 'inf']";
    let step = format!("{{id: fit, action: fit, code: \"dict(zip('abcdefg', {code}))\"}}");
    let project = Project::python(RETURNS, &format!("steps: [{step}]"));
    project.ok();
    let text = project.run("results fit --format csv").code(0).out;
    assert!(text.contains(",ok,'-inf,'+Infinity,'-nan,'-.inf,'-Infinity,-1e-3,inf,"), "{text}");
}

#[test]
fn one_run_has_a_column_for_each_value_that_the_command_line_has_chosen() {
    let project = Project::new(indoc! {"
        model: {depth: 1, width: 2, a: {b: {c: {d: 3, e: 4}}}}
        layers: [{size: 5}]
        wide: ${{ 0 }}
        data: {name: x}
        epochs: 1
        other: 0
        profiles: {long: {epochs: 9}}
        steps: [{id: fit, run: 'cat $PLAYBOOK_CONTEXT'}]
    "})
    .file("vars.yml", "{data: {name: y}, wide: 6}");
    let set = "--set model.depth=7 --set model.a.b.c.d=8 --set layers.0.size=2";
    project.run(&format!("p.yml {set} --vars vars.yml --profile long")).code(0);
    let columns = ["model.depth", "model.a.b.c.d", "layers.0.size", "data.name", "wide", "epochs"];
    assert_eq!(rows(&project, "fit", &columns), json!([[7, 8, 2, "y", 6, 9]]));
    let header = header(&project, "fit");
    assert!(!header.contains("other") && !header.contains("width"), "{header}");
}
