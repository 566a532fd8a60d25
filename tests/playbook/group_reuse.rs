//! Tests of reuse inside and after groups.

use indoc::indoc;

use crate::support::Project;

fn pipeline() -> Project {
    let playbook = indoc! {"
        samples: [a, b]
        steps:
        - id: each
          matrix: {s: '${{ samples }}'}
          steps:
          - id: trim
            run: echo trim ${{ s }}; cut -c1 ${{ s }}.in >${{ s }}.trim
            sources: ${{ s }}.in
            generates: ${{ s }}.trim
          - id: count
            run: echo count ${{ s }}; cat ${{ s }}.trim | tee ${{ s }}.n >$PLAYBOOK_OUTPUT
            sources: ${{ s }}.trim
            generates: ${{ s }}.n
        - id: merge
          run: echo merge ${{ steps.each | map(attribute='result.count') | sum }} | tee all
          generates: all
    "};
    Project::new(playbook).file("a.in", "1\n").file("b.in", "2\n").file("c.in", "4\n")
}

#[test]
fn only_the_tasks_that_a_change_reaches_run_again() {
    let project = pipeline();
    project.run("p.yml -j1").code(0).out("trim a\ncount a\ntrim b\ncount b\nmerge 3\n");
    project.ok().out("");
    project.write("b.in", "2 and more\n");
    project.run("p.yml -j1").code(0).out("trim b\n");
    project.write("a.in", "5\n");
    project.run("p.yml -j1").code(0).out("trim a\ncount a\nmerge 7\n");
}

#[test]
fn an_item_is_known_by_its_values_and_not_by_its_position() {
    let project = pipeline();
    project.ok();
    project.run("p.yml -j1 --set samples=[c,b,a]").code(0).out("trim c\ncount c\nmerge 7\n");
    project.run("p.yml --set s=b").code(0).out("merge 2\n");
}

#[test]
fn forcing_one_item_keeps_the_successes_of_the_others() {
    let project = pipeline();
    project.ok();
    project.run("p.yml --set s=b --force").code(0).out("trim b\ncount b\nmerge 2\n");
    project.ok().out("merge 3\n");
}

#[test]
fn a_step_after_a_group_gets_its_earlier_results() {
    let project = pipeline();
    project.run("p.yml --step merge").code(3).err_has(&["the result of `each`"]);
    project.run("p.yml -j1 --step each").code(0).out("trim a\ncount a\ntrim b\ncount b\n");
    project.run("p.yml --step merge").code(0).out("merge 3\n");
    project.run("p.yml -j1 --step each.count --force").code(0).out("count a\ncount b\n");
}

#[test]
fn resume_repeats_what_follows_a_changed_step_into_and_out_of_a_group() {
    let project = Project::new(indoc! {"
        x: 1
        y: 1
        steps:
        - run: echo before ${{ x }}
        - steps:
          - steps: [{run: echo first}]
          - run: echo second ${{ y }}
        - run: echo after
    "});
    project.ok();
    project.run("p.yml --resume").code(0).out("");
    project.run("p.yml --resume --set y=2").code(0).out("second 2\nafter\n");
    project
        .run("p.yml --resume --set y=2 --set x=2")
        .code(0)
        .out("before 2\nfirst\nsecond 2\nafter\n");
}

#[test]
fn a_step_that_runs_alone_takes_back_the_successes_after_it() {
    let project = Project::new(indoc! {"
        steps:
        - {id: before, run: echo before}
        - {id: g, steps: [{id: a, run: echo a}, {id: b, run: echo b}]}
        - run: echo after
    "});
    project.ok();
    project.run("p.yml --step g.a").code(0).out("a\n");
    project.run("p.yml --resume").code(0).out("b\nafter\n");
    project.run("p.yml --step before").code(0).out("before\n");
    project.run("p.yml --resume").code(0).out("a\nb\nafter\n");
}

#[test]
fn equal_steps_of_two_groups_do_not_share_a_success() {
    let project = Project::new(indoc! {"
        steps:
        - steps: [{id: a, run: echo a}]
        - needs: []
          steps: [{run: test -e fixed}, {id: a, run: echo a}]
    "});
    project.run("p.yml -j1 --keep-going").code(4).out("a\n");
    project.write("fixed", "");
    project.run("p.yml --resume").code(0).out("a\n");
}
