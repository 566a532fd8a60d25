//! Tests of groups: their defaults, their ids and results, and how items move through them.

use indoc::{formatdoc, indoc};

use crate::scheduling::MEET;
use crate::support::Project;

#[test]
fn an_item_goes_on_while_another_is_still_in_an_earlier_step() {
    let project = Project::new(indoc! {r#"
        steps:
        - id: each
          matrix: {item: [slow, fast]}
          steps:
          - id: first
            run: |
              if [ ${{ item }} = slow ]; then until [ -e fast.2 ]; do sleep 0.02; done; fi
              echo name=${{ item }} >$PLAYBOOK_OUTPUT
          - id: second
            run: touch ${{ steps.first.name }}.2; echo path=${{ item }}.2 >$PLAYBOOK_OUTPUT
        - run: echo ${{ steps.each | map(attribute="result.second.path") | join(" ") }}
    "#});
    project.run("p.yml -j2").code(0).out("slow.2 fast.2\n");
}

#[test]
fn with_one_slot_each_item_ends_before_the_next_begins() {
    let project = Project::new(indoc! {"
        steps:
        - matrix: {a: [1, 2]}
          steps:
          - matrix: {b: [x, y]}
            steps:
            - run: echo ${{ a }}${{ b }}
            - {matrix: {c: [+, '-']}, run: 'echo ${{ a }}${{ b }}${{ c }}'}
          - run: echo ${{ a }}.
    "});
    let lines = "1x 1x+ 1x- 1y 1y+ 1y- 1. 2x 2x+ 2x- 2y 2y+ 2y- 2. ".replace(' ', "\n");
    project.run("p.yml -j1").code(0).out(&lines);
}

#[test]
fn a_groups_keys_are_defaults_for_the_steps_inside() {
    let project = Project::new(indoc! {r"
        a: top
        b: top
        c: top
        env: {A: top, B: top, C: top, D: top}
        steps:
        - b: outer
          c: outer
          both: ${{ a }}+${{ c }}
          more: {B: outer, C: outer, D: outer}
          env: ${{ more }}
          steps:
          - env: {C: inner, D: inner}
            steps:
            - c: own
              env: {D: own}
              run: echo ${{ a }} ${{ b }} ${{ c }} ${{ both }} $A $B $C $D
        - run: echo ${{ b }} $B
    "});
    project.ok().out("top outer own top+own top outer inner own\ntop top\n");
    project
        .run("p.yml --set b=set")
        .code(0)
        .out("top set own top+own top outer inner own\nset top\n");
}

#[test]
fn a_groups_whitelist_and_shell_reach_its_steps() {
    let project = Project::new(indoc! {"
        steps:
        - whitelist: [f.py]
          shell: python3
          n: 3
          steps:
          - {id: twice, action: twice}
          - run: print('twice', 2 * 2)
    "});
    let project = project.file("f.py", "#[playbook(twice)]\ndef twice(ctx): print(ctx.n * 2)\n");
    project.ok().out("6\ntwice 4\n");
}

#[test]
fn an_id_means_the_nearest_step_and_a_result_maps_inner_ids() {
    let project = Project::new(indoc! {"
        steps:
        - {id: a, run: echo 1 >$PLAYBOOK_OUTPUT}
        - {id: b, run: echo 2 >$PLAYBOOK_OUTPUT}
        - id: g
          steps:
          - {id: a, run: echo 3 >$PLAYBOOK_OUTPUT}
          - {id: off, when: false, run: echo 4 >$PLAYBOOK_OUTPUT}
          - id: h
            steps: [{id: c, run: 'echo ${{ steps.a * 10 + steps.b }} >$PLAYBOOK_OUTPUT'}]
        - run: echo ${{ steps.a }} ${{ steps.g }} ${{ status.g }}
    "});
    project.ok().out("1 {\"a\":3,\"off\":null,\"h\":{\"c\":32}} ok\n");
}

#[test]
fn steps_inside_a_group_run_in_parallel_as_their_needs_allow() {
    let project = Project::new(indoc! {"
        steps:
        - {id: before, run: touch before}
        - steps:
          - {id: a, run: test -e before && ./meet 2}
          - {id: b, needs: [before], run: test -e before && ./meet 2}
          - run: echo ${{ status.a }} ${{ status.b }}
    "});
    project.executable("meet", MEET).run("p.yml -j2").code(0).out("ok ok\n");
}

#[test]
fn with_keep_going_a_failure_stops_only_its_item() {
    let project = Project::new(indoc! {r#"
        steps:
        - id: each
          matrix: {n: [1, 2, 3]}
          steps:
          - run: test ${{ n }} != 2
          - run: echo ${{ n }}
        - run: echo merged
        finally:
        - run: echo ${{ steps.each | map(attribute="status") | join(" ") }} ${{ status.each }}
    "#});
    project.run("p.yml -j1 --keep-going").code(4).out("1\n3\nok failed ok failed\n");
    project.run("p.yml -j1").code(4).out("1\nok failed skipped failed\n");
}

#[test]
fn a_group_that_tolerates_failure_drops_the_item_and_the_run_goes_on() {
    let project = Project::new(indoc! {r#"
        steps:
        - id: each
          matrix: {n: [1, 2, 3]}
          on_failure: continue
          steps:
          - run: test ${{ n }} != 2
          - run: echo ${{ n }}
        - run: echo ${{ steps.each | map(attribute="status") | join(" ") }}
    "#});
    project.run("p.yml -j1").code(0).out("1\n3\nok failed ok\n");
}

#[test]
fn a_groups_when_is_decided_for_each_item() {
    let project = Project::new(indoc! {r#"
        steps:
        - id: each
          matrix: {row: [{n: 1}, {}, {n: 3}]}
          when: row.n is defined
          steps: [{run: 'echo ${{ row.n }}'}]
        - {id: never, when: false, steps: [{id: a, run: echo never}]}
        - run: echo ${{ steps.never.a }}
        - run: echo ${{ steps.each | map(attribute="status") | join(" ") }}
    "#});
    project.run("p.yml -j1").code(0).out("1\n3\nok skipped ok\n");
}

#[test]
fn a_groups_matrix_may_come_from_a_result_and_may_be_empty() {
    let project = |list: &str| {
        Project::new(&formatdoc! {"
            steps:
            - {{id: list, run: 'echo {list} >$PLAYBOOK_OUTPUT'}}
            - {{id: each, matrix: {{n: '${{{{ steps.list }}}}'}}, steps: [{{run: 'echo ${{{{ n }}}}'}}]}}
            - run: echo ${{{{ steps.each | length }}}} items
        "})
    };
    project("[4,5]").run("p.yml -j1").code(0).out("4\n5\n2 items\n");
    project("[]").ok().out("0 items\n");
    project("7").fails(4).out("").err_has(&["the axis `n` must be a list"]);
}

#[test]
fn a_group_joins_the_branches_of_a_fork_and_keeps_its_variables() {
    let project = Project::new(indoc! {"
        x: top
        steps:
        - steps:
          - {action: sys_vars, states: {from: v.yml}}
          - {action: sys_fork, grid: [{n: [1, 2]}]}
          - run: echo ${{ x }} ${{ n }}
        - run: echo joined ${{ x }}
    "});
    project
        .file("v.yml", "x: loaded")
        .run("p.yml -j1")
        .code(0)
        .out("loaded 1\nloaded 2\njoined top\n");
}

#[test]
fn hooks_attach_to_a_group_or_to_a_step_inside() {
    let project = Project::new(indoc! {"
        hooks:
          before_g: [{run: echo before}]
          after_g: [{run: echo after}]
          after_g.a: [{run: 'echo hook ${{ n }}'}]
        steps:
        - {id: g, matrix: {n: [1, 2]}, steps: [{id: a, run: echo a}, {run: echo b}]}
    "});
    project.run("p.yml -j1").code(0).out("before\na\nhook 1\nb\na\nhook 2\nb\nafter\n");
}

#[test]
fn a_step_that_waits_for_a_retry_holds_no_slot() {
    let project = Project::new(indoc! {"
        steps:
        - {needs: [], run: test -e other, retry: {times: 600, delay: 200ms}}
        - {needs: [], run: touch other}
    "});
    project.run("p.yml -j1").code(0);
}

#[test]
fn mistakes_in_a_group_are_found_before_the_first_step() {
    for (step, message) in [
        ("{steps: []}", "this group has no steps"),
        ("{run: a, steps: [{run: b}]}", "a group cannot have `run`"),
        ("{timeout: 1s, steps: [{run: b}]}", "a group cannot have `timeout`"),
        ("{on_failure: expect, steps: [{run: b}]}", "is `stop` or `continue`"),
        ("{run: a, finally: [{run: b}]}", "only a group or the playbook has `finally`"),
        ("{steps: '${{ x }}'}", "cannot come from an expression"),
        ("{steps: [{id: a, run: a}, {id: a, run: b}]}", "two steps have the id"),
        ("{steps: [{id: a, run: a}]}\n- {needs: [a], run: b}", "`a` is inside a group"),
        ("{needs: [], steps: [{needs: [first], run: a}]}", "move it to the group's `needs`"),
        ("{needs: [], steps: [{run: 'echo ${{ steps.first }}'}]}", "the `needs` of its group"),
        ("{id: g, steps: [{run: 'echo ${{ steps.g }}'}]}", "without waiting for it"),
        ("{steps: [{id: a, needs: [b], run: a}, {id: b, run: b}]}", "in a cycle"),
        ("{matrix: {r: [{a: 1}, {}]}, steps: [{run: 'echo ${{ r.a }}'}]}", "r.a"),
        ("{matrix: {n: [1, 2]}, steps: [{n: 3, run: a}]}", "`n` is an axis"),
        ("{matrix: {n: [1, 2]}, steps: [{run: a, generates: out}]}", "generate out"),
        ("{image: debian, steps: [{run: a}]}", "write `docker: IMAGE`"),
        (
            "{matrix: {n: '${{ range(60000) | list }}'}, steps: [{run: a}, {run: b}]}",
            "past the limit",
        ),
    ] {
        let project = Project::new(&format!("steps:\n- {{id: first, run: echo ran}}\n- {step}"));
        project.fails(3).out("").err_has(&[message]);
    }
}
