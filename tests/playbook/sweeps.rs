//! Tests of sweeps: `matrix` and `sys_fork`.

use indoc::{formatdoc, indoc};

use crate::gpus::with_fake_gpus;
use crate::scheduling::MEET;
use crate::support::Project;

#[test]
fn a_matrix_orders_its_tasks_with_the_last_axis_varying_fastest() {
    let project = Project::new(indoc! {r"
        steps:
        - id: m
          matrix: {a: [2, 1], b: [x, y]}
          run: sleep 0.${{ a }}; test ${{ a }}${{ b }} != 1x; echo ${{ a * 10 }} >$PLAYBOOK_OUTPUT
          on_failure: continue
        - run: echo ${{ steps.m }}
    "});
    let run = |a, b, status, result| {
        format!(r#"{{"matrix":{{"a":{a},"b":"{b}"}},"status":"{status}","result":{result}}}"#)
    };
    let runs = [
        run(2, "x", "ok", "20"),
        run(2, "y", "ok", "20"),
        run(1, "x", "failed", "null"),
        run(1, "y", "ok", "10"),
    ];
    project.run("p.yml -j4").code(0).out(&format!("[{}]\n", runs.join(",")));
    project.run("p.yml -s a=1 -s b=y").code(0).out(&format!("[{}]\n", runs[3]));
}

#[test]
fn a_matrix_may_come_from_a_result() {
    let project = |list: &str| {
        Project::new(&formatdoc! {"
            steps:
            - {{id: list, run: 'echo {list} >$PLAYBOOK_OUTPUT'}}
            - {{id: each, matrix: {{n: '${{{{ steps.list }}}}'}}, run: 'echo ${{{{ n }}}}'}}
            - run: echo ${{{{ steps.each | length }}}} runs
        "})
    };
    project("[5,6]").run("p.yml -j1").code(0).out("5\n6\n2 runs\n");
    project("[]").ok().out("0 runs\n").err_has(&["its matrix is empty"]);
    project("7").fails(4).errors(1).err_has(&["p.yml:3", "must be a list"]);
    project("[$(seq -s, 100001)]").fails(4).err_has(&["limit"]);
}

#[test]
fn the_limit_on_tasks_applies_to_the_product_of_all_axes_and_forks() {
    let axis = "'${{ range(400) | list }}'";
    for steps in [
        format!("- {{run: x, matrix: {{a: {axis}, b: {axis}}}}}"),
        format!(
            "- {{action: sys_fork, grid: [{{a: {axis}}}]}}\n- {{run: x, matrix: {{b: {axis}}}}}"
        ),
    ] {
        let project = Project::new(&format!("steps:\n- run: touch ran\n{steps}"));
        project.fails(3).errors(1).err_has(&["p.yml:", "limit"]);
        assert!(!project.has("ran"));
    }
}

#[test]
fn the_summary_of_a_sweep_is_a_table_of_parameters_and_results() {
    let project = Project::python(
        "#[playbook(f)]\ndef f(ctx): return {'loss': 1 / ctx.n, 'note': 'a\\x1b[2Jb'}",
        "steps: [{action: f, matrix: {n: [3, 0], lr: [1e-3]}}]",
    );
    let err = project.run("p.yml --keep-going").code(4).err;
    let table: Vec<_> =
        err.split_once("Step 1: f\n").unwrap().1.lines().map(|line| line.get(20..)).collect();
    assert_eq!(
        table[..3],
        ["n  lr    loss      note", "3  1e-3  0.333333  a\\u{1b}[2Jb", "0  1e-3"].map(Some)
    );
}

#[test]
fn the_tasks_of_a_sweep_reserve_gpus_in_turn() {
    let project = with_fake_gpus(
        2,
        indoc! {"
        steps:
        - matrix: {n: [1, 2, 3, 4, 5]}
          resources: {gpus: 1}
          run: mkdir held$CUDA_VISIBLE_DEVICES; ./meet 2; sleep 0.1; rmdir held$CUDA_VISIBLE_DEVICES
    "},
    );
    project.executable("meet", MEET).run("p.yml -j5").code(0);
}

const FORK: &str = indoc! {"
    steps:
    - {id: before, run: echo 100 >$PLAYBOOK_OUTPUT}
    - {action: sys_fork, grid: [{a: [1, 2]}, {b: [10, 20]}], resource: {card: [x, y]}}
    - {id: sum, run: 'mkdir ${{ card }}; ./meet 2; echo ${{ a + b + steps.before }} >$PLAYBOOK_OUTPUT'}
    - run: echo ${{ steps.sum }} ${{ fork_uuid }} >>log; sleep 0.1; rmdir ${{ card }}
    finally: [{run: echo end}]
"};

#[test]
fn each_branch_has_its_own_results_and_a_resource_to_itself() {
    let project = Project::new(FORK).executable("meet", MEET);
    project.run("p.yml -j8").code(0).out("end\n").err_lacks("warning");
    assert_eq!(project.shell("cut -c-3 log | sort"), "111\n112\n121\n122\n");
    project.run("p.yml -j2").code(0);
    assert_eq!(project.shell("cut -c5- log | sort | uniq -c | cut -c7"), "2\n2\n2\n2\n");
    project.run("p.yml -j2 --resume").code(0).err_has(&["9 reused"]);
}

#[test]
fn a_failed_branch_fails_the_run() {
    let project = Project::new(indoc! {"
        steps:
        - {action: sys_fork, grid: [{a: [1, 2, 3]}]}
        - {action: sys_fork, grid: [{b: [x]}]}
        - run: test ${{ a }} != 2
        - run: echo ${{ a }}${{ b }}
    "});
    project.run("p.yml -j1").code(4).out("1x\n").err_has(&["a=2 b=x"]);
    project.run("p.yml -j1 --keep-going").code(4).out("1x\n3x\n");
}

#[test]
fn a_later_step_picks_the_best_result_of_a_matrix() {
    let code = "#[playbook(train)]\ndef train(ctx): return {'accuracy': ctx.epochs * ctx.lr}";
    let playbook = indoc! {r#"
        epochs: 3
        docker: {image: unused, vars: {storage: /data}}
        steps:
        - {id: fit, action: train, matrix: {lr: [5e-1, 25e-2]}}
        - docker: null
          run: echo ${{ steps.fit | map(attribute="result.accuracy") | max }}
    "#};
    Project::python(code, playbook).run("p.yml --no-docker").code(0).out("1.5\n");
}

#[test]
fn a_fork_has_no_more_unfinished_branches_than_the_parallel_limit() {
    Project::new(indoc! {"
        steps:
        - {action: sys_fork, grid: [{n: [1, 2]}]}
        - run: echo start ${{ n }}
        - run: echo end ${{ n }}
    "})
    .run("p.yml -j1")
    .code(0)
    .out("start 1\nend 1\nstart 2\nend 2\n");
}

#[test]
fn a_fork_with_one_branch_does_not_prefix_its_output() {
    Project::new("steps: [{action: sys_fork, grid: [{n: [1, 2]}]}, {run: 'printf ${{ n }}'}]")
        .run("p.yml -j2 -s n=2")
        .code(0)
        .out("2");
}
