//! Tests of which steps a run chooses: targets, the tag `never`, and both with groups and flags.

use indoc::indoc;

use crate::support::Project;

/// A project in which each `ID!` stands for a step's id and a script that prints the id.
fn project(playbook: &str) -> Project {
    let word = |word: &str| match word.split_once('!') {
        Some((id, rest)) => {
            let (open, id) = id.split_at(id.rfind('{').map_or(0, |at| at + 1));
            format!("{open}id: {id}, run: echo {id}{rest}")
        }
        None => word.into(),
    };
    let playbook: Vec<_> = playbook.split(' ').map(word).collect();
    Project::new("").file("playbook.yml", playbook.join(" "))
}

/// Checks, for each command line, the ids that are printed, in any order.
#[track_caller]
fn check(project: &Project, cases: &[(&str, &str)]) {
    let sorted = |text: &str| {
        let mut words: Vec<_> = text.split_whitespace().collect();
        words.sort_unstable();
        words.join(" ")
    };
    for (arguments, expected) in cases {
        let run = project.run(&format!("run -j1 {arguments}")).code(0).err_lacks("not run in");
        assert_eq!(sorted(&run.out), sorted(expected), "run {arguments}");
    }
}

#[test]
fn a_target_runs_with_all_that_it_waits_for_and_its_hooks() {
    let project = project(indoc! {"
        hooks: {before_c: [{pre!}], after_c: [{post!}], after_post: [{later!}]}
        steps:
        - {a!}
        - {b!, needs: [], tags: [slow]}
        - {c!, needs: [b, e]}
        - {d!, needs: [c]}
        - {e!, needs: []}
        - {f!}
        finally: [{end!, needs: [a]}]
    "});
    let all = "a b pre c post later d e f end";
    check(
        &project,
        &[
            ("b", "b end"),
            ("a e", "a e end"),
            ("c", "b e pre c post later end"),
            ("d --skip-tags slow", "e pre c post later d end"),
            ("b --skip-tags slow", "b end"),
            ("end", "a end"),
            ("f", all),
            ("", all),
        ],
    );
    project.run("run b").code(0).err_lacks("skipped");
}

#[test]
fn a_never_step_runs_only_if_it_is_named_or_needed() {
    let project = project(indoc! {"
        hooks: {after_ship: [{told!}], before_last: [{optional!, tags: never}]}
        steps:
        - {first!}
        - {wipe!, tags: [never]}
        - {sign!, needs: [], tags: [never, release]}
        - {ship!, needs: [sign, docs], tags: [never, release]}
        - {below!}
        - {docs!, needs: []}
        - {last!, needs: [docs]}
        finally: [{end!, needs: [ship]}, {extra!, tags: [never]}]
    "});
    check(
        &project,
        &[
            ("", "first below docs last end"),
            ("below", "first below end"),
            ("wipe", "first wipe end"),
            ("ship", "sign docs ship told end"),
            ("last", "docs last end"),
            ("last optional extra", "docs optional last end extra"),
            ("--step ship", "ship end"),
            ("--tags release", "end"),
        ],
    );
    project.run("run --tags release").code(0).err_has(&["--tags does not run a step that has"]);
    let plan = project.run("plan playbook.yml").code(0).out;
    assert_eq!(plan.matches("it has the tag `never`").count(), 6, "{plan}");
}

#[test]
fn only_a_step_that_runs_brings_a_never_step_along() {
    let project =
        project("steps: [{login!, tags: [never]}, {other!}, {push!, needs: [login], tags: [net]}]");
    check(&project, &[("", "login other push"), ("--skip-tags net", "other"), ("other", "other")]);
}

#[test]
fn no_step_waits_for_what_only_an_omitted_step_needs() {
    let project = project(indoc! {"
        steps:
        - {ship!, needs: [broken], tags: [never]}
        - {below!}
        - {id: broken, needs: [], run: exit 1}
    "});
    project.run("run --keep-going -j1").code(4).out("below\n");
    project.run("run below ship --keep-going -j1").code(4).out("");
}

#[test]
fn an_omitted_step_is_skipped_whatever_an_earlier_run_did() {
    let project = project(indoc! {"
        steps: [{ship!, tags: [never]}, {other!, needs: []}]
        finally: [{run: 'echo ${{ status.ship }} ${{ status.other }}'}]
    "});
    check(&project, &[("ship", "ship ok skipped"), ("", "other skipped ok")]);
}

#[test]
fn check_finds_the_mistakes_of_a_never_step() {
    let project = project("steps: [{a!}, {tags: [never], run: 'echo ${{ absent }}'}]");
    project.run("check playbook.yml").code(3).errors(1).err_has(&["absent"]);
    check(&project, &[("", "a")]);
}

#[test]
fn a_target_and_the_whole_playbook_reuse_each_others_work() {
    let project = project(indoc! {"
        steps:
        - {setup!}
        - {wipe!, tags: [never]}
        - {build!, generates: [playbook.yml]}
        - {test!, needs: [setup], sources: [playbook.yml]}
        - {other!, needs: []}
    "});
    let cases = [
        ("build test", "setup build test"),
        ("build test", "setup"),
        ("", "setup other"),
        ("test", "setup"),
    ];
    check(&project, &cases);
}

#[test]
fn groups_are_chosen_whole_or_by_their_inner_steps() {
    let project = project(indoc! {"
        steps:
        - {tools!}
        - {aside!, needs: []}
        - id: each
          needs: [tools]
          tags: [data]
          matrix: {n: [1, 2]}
          steps: [{trim!}, {qc!, needs: [], tags: [slow]}, {align!, needs: [trim]}, {dump!, tags: [never]}]
          finally: [{tidy!}]
        - {merge!, needs: [each]}
        - id: ship
          needs: []
          tags: [never]
          steps: [{pack!}, {id: inner, steps: [{send!}, {tell!}]}]
    "});
    let twice = |ids: &str, others: &str| format!("{ids} {ids} {others}");
    check(
        &project,
        &[
            ("", &twice("trim qc align tidy", "tools aside merge")),
            ("each", &twice("trim qc align tidy", "tools")),
            ("merge --skip-tags slow", &twice("trim align tidy", "tools merge")),
            ("each.align", &twice("trim align tidy", "tools")),
            ("each.dump", &twice("trim qc align dump tidy", "tools")),
            ("ship", "pack send tell"),
            ("ship.inner.send", "pack send"),
            ("--step each --skip-tags slow", &twice("trim align tidy", "")),
            ("--step each.align", &twice("align tidy", "")),
            ("--step ship.inner.tell", "tell"),
            ("--tags data", &twice("trim qc align tidy", "")),
            ("--tags slow", &twice("qc tidy", "")),
            ("--skip-tags data", "tools aside merge"),
        ],
    );
    project.run("run align").code(2).err_has(&["did you mean `each.align`?"]);
}

/// Compares random playbooks with the rules as the manual states them.
#[test]
fn random_playbooks_run_what_the_rules_say() {
    const STEPS: usize = 7;
    let mut random = fastrand::Rng::with_seed(19);
    for _ in 0..40 {
        let is_never: Vec<_> = (0..STEPS).map(|_| random.u8(..3) == 0).collect();
        let needs: Vec<Option<Vec<_>>> = (0..STEPS)
            .map(|step| random.bool().then(|| (0..step).filter(|_| random.u8(..3) == 0).collect()))
            .collect();
        let target = random.usize(..STEPS);
        let mut runs = [false; STEPS];
        runs[target] = true;
        let mut lines = Vec::new();
        for step in (0..STEPS).rev() {
            let above = || (0..step).filter(|other| !is_never[*other]).collect();
            for other in needs[step].clone().unwrap_or_else(above) {
                runs[other] |= runs[step];
            }
            let needs = needs[step].as_ref().map(|needs| format!(", needs: {needs:?}"));
            let tags = if is_never[step] { ", tags: [never]" } else { "" };
            lines.insert(0, format!("- {{{step}!{}{tags}}}\n", needs.unwrap_or_default()));
        }
        let expected: Vec<_> =
            (0..STEPS).filter(|step| runs[*step]).map(|step| step.to_string()).collect();
        let playbook = format!("steps:\n{}", lines.concat());
        println!("{playbook}");
        check(&project(&playbook), &[(&target.to_string(), &expected.join(" "))]);
    }
}

#[test]
fn a_named_step_that_lacks_the_result_of_a_never_step_is_an_error() {
    let project = project(indoc! {"
        steps:
        - {first!}
        - {id: n, tags: [never], run: echo v=made >$PLAYBOOK_OUTPUT}
        - {id: h, run: 'echo ${{ steps.n.v }}; echo v=on >$PLAYBOOK_OUTPUT'}
        - {id: far, run: 'echo ${{ steps.h.v }}'}
        - {id: g, steps: [{id: in, run: 'echo ${{ steps.n.v }}'}]}
        - {id: spare, run: 'echo ${{ steps.n.v | default(\"none\") }}'}
        - {id: guarded, when: status.n == 'ok', run: 'echo ${{ steps.n.v }}'}
        - {id: late, when: status.first == 'ok', run: 'echo ${{ steps.n.v }}'}
    "});
    let message = ["result of `n`, which the tag `never` leaves out", "`needs`"];
    for named in ["h", "far", "g", "g.in", "--step h"] {
        project.run(&format!("run {named}")).code(3).out("").errors(1).err_has(&message);
    }
    project.run("run late").code(3).err_has(&message);
    let cases = [
        ("n h", "first made"),
        ("", "first none"),
        ("spare", "first none"),
        ("guarded", "first none"),
    ];
    check(&project, &cases);
}

#[test]
fn a_step_in_the_place_of_a_file_leads_to_the_run_command() {
    let project = Project::new("");
    project.run("test").code(1).err_lacks("playbook run");
    project.write("playbook.yml", "steps: [{id: test, run: 'true'}]");
    project.run("test").code(1).err_has(&["write `playbook run test`"]);
}
