//! Tests of how a group ends: its `finally`, and its background steps.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::Project;

#[test]
fn finally_runs_for_each_item_that_began_and_sees_that_items_status() {
    let project = Project::new(indoc! {"
        steps:
        - matrix: {n: [1, 2, 3]}
          steps:
          - {id: work, run: 'test ${{ n }} != 2; echo 7 >$PLAYBOOK_OUTPUT'}
          finally:
          - run: echo ${{ n }} ${{ status.run }} ${{ steps.work }}
        - run: echo after
        finally: [{run: 'echo all ${{ status.run }}'}]
    "});
    project.run("p.yml -j1").code(4).out("1 ok 7\n2 failed null\nall failed\n");
    project
        .run("p.yml -j1 --keep-going")
        .code(4)
        .out("1 ok 7\n2 failed null\n3 ok 7\nall failed\n");
}

#[test]
fn a_failure_in_a_groups_finally_fails_the_group_and_the_rest_of_it_still_runs() {
    let project = Project::new(indoc! {"
        steps:
        - steps: [{run: echo work}]
          finally: [{run: 'false'}, {run: echo cleaned}]
        - run: echo after
    "});
    project.run("p.yml --keep-going").code(4).out("work\ncleaned\n");
}

#[test]
fn after_a_signal_groups_clean_up_from_the_inside_out() {
    let project = Project::new(indoc! {"
        steps:
        - steps:
          - matrix: {n: [1, 2]}
            steps: [{run: echo waiting; sleep 600}, {run: echo never}]
            finally: [{run: 'echo inner ${{ n }} ${{ status.run }}'}]
          - run: echo never
          finally: [{run: echo outer}]
        - run: echo never
        finally: [{run: echo last}]
    "});
    let mut running = project.start("p.yml -j1");
    running.wait_for("waiting");
    running.signal(Signal::SIGTERM);
    running.wait().code(143).out("waiting\ninner 1 failed\nouter\nlast\n");
}

#[test]
fn a_groups_finally_runs_after_an_exit() {
    let project = Project::new(indoc! {"
        steps:
        - steps: [{action: sys_exit, exit_code: 9}, {run: echo never}]
          finally: [{run: echo cleaned}]
        - run: echo never
    "});
    project.fails(9).out("cleaned\n");
}

#[test]
fn a_background_step_ends_with_its_item_after_the_items_finally() {
    let project = Project::new(indoc! {"
        steps:
        - matrix: {n: [1, 2]}
          steps:
          - run: f=up${{ n }}; trap 'rm $f; exit' TERM; touch $f; while :; do sleep 0.02; done
            background: {ready: {run: 'test -e up${{ n }}'}}
          finally: [{run: 'ls up${{ n }}'}]
        - run: ls | grep -c ^up || true
    "});
    project.run("p.yml -j1").code(0).out("[ls up1 n=1] up1\n[ls up2 n=2] up2\n0\n");
}

#[test]
fn a_background_step_that_fails_fails_its_item() {
    let project = Project::new(indoc! {"
        steps:
        - steps:
          - {run: 'until [ -e used ]; do sleep 0.02; done; exit 3', background: true}
          - run: touch used; sleep 600
          finally: [{run: 'echo ${{ status.run }}'}]
        - run: echo never
    "});
    project.fails(4).out("failed\n").err_has(&["in the background"]);
}

#[test]
fn an_exit_fails_an_item_only_if_its_code_is_not_zero() {
    for rest in ["", ", {run: echo never}"] {
        for (code, status) in [(0, "ok"), (9, "failed")] {
            let project = Project::new(&format!(
                "steps:\n\
                - id: g\n  \
                  steps: [{{action: sys_exit, exit_code: {code}}}{rest}]\n  \
                  finally: [{{run: 'echo ${{{{ status.run }}}}'}}]\n\
                finally: [{{run: 'echo ${{{{ status.g }}}} ${{{{ status.run }}}}'}}]"
            ));
            project.run("p.yml").code(code).out(&format!("{status}\n{status} {status}\n"));
        }
    }
}

#[test]
fn an_exit_of_zero_does_not_hide_the_tolerated_failure_of_an_item() {
    let project = Project::new(indoc! {"
        steps:
        - on_failure: continue
          steps: [{run: 'false'}, {needs: [], action: sys_exit}]
          finally: [{run: 'echo ${{ status.run }}'}]
    "});
    project.run("p.yml -j1").code(0).out("failed\n");
}

/// A sweep whose step `use` reads a file that each item's `finally` removes.
fn with_scratch_files() -> Project {
    Project::new(indoc! {"
        word: use
        steps:
        - matrix: {s: [a, b]}
          steps:
          - {id: kept, run: 'echo kept ${{ s }}; touch ${{ s }}.kept', generates: '${{ s }}.kept'}
          - id: make
            matrix: {part: [1]}
            run: echo make ${{ s }}; echo ${{ s }} >${{ s }}.tmp
          - {id: use, run: 'test ! -e ${{ s }}.bad; echo ${{ word }} $(cat ${{ s }}.tmp)'}
          finally: [{run: 'rm -f ${{ s }}.tmp; echo tidy ${{ s }} ${{ status.run }}'}]
    "})
}

#[test]
fn resume_makes_the_files_of_an_unfinished_item_again() {
    let project = with_scratch_files().file("b.bad", "");
    project.run("p.yml -j1").code(4);
    project.shell("rm b.bad");
    let plan = project.run("plan p.yml --resume").code(0).out;
    assert_eq!(plan.matches("may have removed its files").count(), 1, "{plan}");
    project
        .run("p.yml -j1 --resume")
        .code(0)
        .out("tidy a ok\nmake b\nuse b\ntidy b ok\n")
        .err_has(&["make (1 ok, 1 reused)", "kept (2 reused)"])
        .err_lacks("not run");
    project.run("p.yml -j1 --resume").code(0).out("tidy a ok\ntidy b ok\n");
}

#[test]
fn resume_makes_the_files_of_a_finished_item_again_for_a_changed_step() {
    let project = with_scratch_files();
    project.ok();
    project
        .run("p.yml -j1 --resume --set word=new")
        .code(0)
        .out("make a\nnew a\ntidy a ok\nmake b\nnew b\ntidy b ok\n");
}

#[test]
fn the_files_that_an_outer_finally_removed_are_made_again_for_any_reader() {
    for reader in [
        "{run: 'cat v.yml; test -e fixed'}",
        "{steps: [{run: 'cat v.yml; test -e fixed'}], finally: [{run: 'true'}]}",
        "{action: sys_vars, states: {from: v.yml}}, {run: 'cat v.yml; test -e fixed'}",
    ] {
        let project = Project::new("steps: [{include: sub.yml}]").file(
            "sub.yml",
            format!(
                "steps: [{{run: 'echo \"n: 1\" >v.yml'}}, {reader}]\nfinally: [{{run: rm v.yml}}]"
            ),
        );
        project.fails(4).out("n: 1\n");
        project.write("fixed", "");
        project.run("p.yml --resume").code(0).out("n: 1\n").errors(0);
    }
}

#[test]
fn a_step_that_leaves_nothing_for_later_steps_is_reused_despite_a_finally() {
    let project = Project::new(indoc! {"
        steps:
        - steps:
          - {run: echo always}
          - {run: echo lint, sources: p.yml, generates: []}
          - {run: echo test, sources: p.yml}
          finally: [{run: 'true'}]
    "});
    project.ok().out("always\nlint\ntest\n");
    project.ok().out("always\n");
}

#[test]
fn an_item_does_not_begin_while_the_server_of_another_has_the_only_slot() {
    let project = Project::new(indoc! {"
        steps:
        - matrix: {n: [1, 2, 3]}
          steps:
          - run: echo start ${{ n }} >>log; sleep 600
            background: {ready: {run: 'grep -q ${{ n }} log'}}
          - run: echo use ${{ n }} >>log
    "});
    project.run("p.yml -j1").code(0);
    assert_eq!(project.read("log"), "start 1\nuse 1\nstart 2\nuse 2\nstart 3\nuse 3\n");
}

#[test]
fn an_inner_finally_runs_once_and_in_order_whether_or_not_the_item_begins_again() {
    for keys in ["", ", generates: p.yml"] {
        let project = Project::new(&format!(
            "steps:\n\
            - steps:\n  \
              - steps:\n    \
                - {{steps: [{{run: echo make{keys}}}], finally: [{{run: 'echo inner; test ! -e bad'}}]}}\n    \
                finally: [{{run: echo middle}}]\n  \
              - run: echo use; test -e fixed\n  \
              finally: [{{run: 'echo outer ${{{{ status.run }}}}'}}]"
        ));
        project.fails(4).out("make\ninner\nmiddle\nuse\nouter failed\n");
        project.write("fixed", "");
        let made = if keys.is_empty() { "make\n" } else { "" };
        project.run("p.yml --resume").code(0).out(&format!("{made}inner\nmiddle\nuse\nouter ok\n"));
        project.run("p.yml --resume").code(0).out("inner\nmiddle\nouter ok\n");
        project.write("bad", "");
        project.run("p.yml --resume").code(4).out("inner\nmiddle\nouter failed\n");
    }
}

#[test]
fn a_later_step_has_the_result_of_an_inner_finally_in_a_reused_item() {
    let project = Project::new(indoc! {"
        steps:
        - steps:
          - {id: g, steps: [{run: echo make}], finally: [{id: tidy, run: echo 7 >$PLAYBOOK_OUTPUT}]}
          finally: [{run: 'echo ${{ steps.g.tidy }}'}]
    "});
    project.ok().out("make\n7\n");
    project.run("p.yml --resume").code(0).out("7\n");
}
