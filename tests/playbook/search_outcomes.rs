//! Tests of what later steps, later runs and reports make of a search.

use indoc::{formatdoc, indoc};

use crate::support::Project;
use crate::support::browser::Browser;

/// A search over `x: [1, 2]` with this `goal` and `body`, and a step that prints what `calls` pick.
fn picking(goal: &str, body: &str, calls: &[&str]) -> Project {
    let picks: Vec<_> =
        calls.iter().map(|call| format!("${{{{ (steps.fit | {call}).matrix.x }}}}")).collect();
    let picks = picks.join(" ");
    Project::new(&formatdoc! {"
        plugins: {{search: 'bundled:search'}}
        steps:
        - id: fit
          matrix: {{sys_sampler: {{plugin: search, trials: 2, {goal}}}, x: [1, 2]}}
          {body}
        - id: pick
          run: echo {picks}
    "})
}

#[test]
fn best_ranks_an_objective_in_the_direction_of_its_search() {
    let run = "run: 'printf \"%s=${{ x }}\\n\" loss size >$PLAYBOOK_OUTPUT'";
    let calls = ["best('loss')", "best('loss', lowest=false)", "best('size')"];
    let project = picking("minimize: loss", run, &calls);
    project.run("p.yml -j 1").code(0).out("1 2 2\n").err_lacks("WARN");
    project.run("p.yml --step pick").code(0).out("1 2 2\n");
    picking("maximize: loss", run, &calls)
        .run("p.yml -j 1")
        .code(0)
        .out("2 2 2\n")
        .err_lacks("WARN");
    let group = format!("steps: [{{id: score, {run}}}]");
    picking("minimize: loss", &group, &["best('score.loss')"]).run("p.yml -j 1").code(0).out("1\n");
    let number = "run: echo ${{ x }} >$PLAYBOOK_OUTPUT";
    picking("minimize: cost", number, &["best"]).run("p.yml -j 1").code(0).out("1\n");
}

#[test]
fn best_picks_the_highest_loss_of_a_sweep_only_when_told_to() {
    let project = Project::new(indoc! {"
        steps:
        - {id: fit, matrix: {x: [1, 2]}, run: 'echo val_loss=${{ x }} >$PLAYBOOK_OUTPUT'}
        - run: echo ${{ (steps.fit | best('val_loss')).matrix.x }}
    "});
    project.fails(4).out("").err_has(&["would pick the highest value: add `lowest=true`"]);
    project.write("p.yml", project.read("p.yml").replace("_loss')", "_loss', lowest=false)"));
    project.run("p.yml --resume").code(0).out("2\n").err_lacks("WARN");
}

/// The sixth trial is far behind, and waits to be pruned.
fn with_pruned_trial() -> Project {
    let code = indoc! {"
        import os, time, playbook
        #[playbook(fit)]
        def fit(ctx):
            with open('ran', 'a') as file:
                file.write('.')
            is_behind = os.path.getsize('ran') == 6
            playbook.log(loss=1e6 if is_behind else 1 / os.path.getsize('ran'))
            time.sleep(600 * is_behind)
    "};
    let playbook = indoc! {"
        plugins: {search: {src: 'bundled:search', config: {prune: median, warmup: 1}}}
        count: 6
        steps:
        - id: fit
          action: fit
          matrix:
            sys_sampler: {plugin: search, trials: '${{ count }}', minimize: loss}
            x: {from: 0.0, to: 1.0}
    "};
    Project::python(code, playbook)
}

#[test]
fn a_longer_search_keeps_its_pruned_trials() {
    let project = with_pruned_trial();
    project.run("p.yml -j 1").code(0).err_has(&["5 ok, 1 pruned"]);
    project.run("p.yml -j 1 --resume --set count=7").code(0).err_has(&["1 ok, 5 reused, 1 pruned"]);
    assert_eq!(project.read("ran").len(), 7);
}

#[test]
fn a_pruned_trial_neither_flattens_the_charts_nor_marks_its_step() {
    let project = with_pruned_trial();
    project.run("p.yml -j 1 --report page.html").code(0);
    let mut page = need!(Browser::open(&project, "page.html"));
    assert!(page.texts(".up").contains(&"100".into()), "{:?}", page.texts(".up"));
    assert_eq!(page.texts(".sweep .tick")[..3], ["0.2", "9.457", "447.2"]);
    assert_eq!(page.errors_and_requests, [""; 0]);
    drop(page);
    project.run("show last last --report both.html").code(0);
    let mut page = need!(Browser::open(&project, "both.html"));
    assert_eq!(page.texts("#outcomes .status"), ["ok", "ok"]);
}
