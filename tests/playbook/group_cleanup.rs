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
    project.run("p.yml -j1").code(0).out("up1\nup2\n0\n");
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
