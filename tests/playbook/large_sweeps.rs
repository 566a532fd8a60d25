//! Tests that the work which the tasks of a large sweep share never gives one of them a stale value.

use indoc::indoc;

use crate::support::Project;

#[test]
fn a_large_variable_follows_the_item_the_step_and_the_files() {
    let project = Project::new(indoc! {r#"
        scale: 1
        factor: ${{ scale * 1 }}
        all: ${{ [factor] * 200 }}
        rows: ${{ table('s.csv') }}
        steps:
        - matrix: {scale: [2, 2, 2, 3, 3]}
          run: echo ${{ all[199] }} $(grep -o '"all":.[0-9]*' $PLAYBOOK_CONTEXT) ${{ rows[0].a }}
        - run: sed -i s/old/new/ s.csv
        - matrix: {i: [0, 1, 199]}
          run: echo ${{ all[i] }} ${{ rows[i].a }} $(grep -o new $PLAYBOOK_CONTEXT | wc -l)
    "#});
    let project = project.file("s.csv", format!("a,b\n{}", "old,x\n".repeat(200)));
    let first = |scale| format!("{scale} \"all\":[{scale} old\n");
    let expected = first(2).repeat(3) + &first(3).repeat(2) + &"1 new 200\n".repeat(3);
    project.run("p.yml -j1").code(0).out(&expected);
}

#[test]
fn a_large_variable_of_a_sub_workflow_follows_what_each_item_passes() {
    let project = Project::new(indoc! {r"
        steps:
        - matrix: {n: [1, 1, 1, 2]}
          include: sub.yml
          plain: ${{ n }}
          hidden: ${{ env.WORD ~ n }}
    "});
    let sub = indoc! {r"
        plain: 0
        hidden: none
        plains: ${{ [plain] * 200 }}
        hiddens: ${{ [hidden] * 200 }}
        steps:
        - run: echo ${{ plains | last }} ${{ hiddens | last }}
    "};
    let project = project.file("sub.yml", sub).env("WORD", "w");
    project.run("p.yml -j1").code(0).out("1 w1\n1 w1\n1 w1\n2 w2\n");
}

#[test]
fn a_large_variable_from_the_environment_is_stored_only_as_digests() {
    let project = Project::new(indoc! {r"
        all: ${{ [env.WORD] * 200 }}
        steps:
        - matrix: {i: [0, 1, 2, 3]}
          run: test -n ${{ all[i] }}
    "});
    let project = project.env("WORD", "hunter2");
    project.ok();
    assert_eq!(project.shell("grep -rl hunter2 ../state/playbook/runs || true"), "");
}

#[test]
fn a_number_that_is_picked_from_a_large_list_keeps_its_spelling() {
    let list = format!("[3.1, 3.10{}]", ", 1".repeat(200));
    let step = "{matrix: {i: [0, 1]}, run: 'echo ${{ all[i] }} ${{ all[i] * 2 }}'}";
    let project = Project::new(&format!("all: {list}\nsteps: [{step}]"));
    project.run("p.yml -j1").code(0).out("3.1 6.2\n3.10 6.2\n");
}

#[test]
fn each_item_of_a_group_lists_the_file_that_it_has_just_made() {
    let project = Project::new(indoc! {r"
        made: ${{ glob('out/*') }}
        steps:
        - matrix: {i: [1, 2, 3]}
          steps:
          - run: touch out/${{ i }}; sleep 0.1
          - run: echo ${{ made | last }}
    "});
    project.file("out/0", "").run("p.yml -j1").code(0).out("out/1\nout/2\nout/3\n");
}

#[test]
fn a_glob_in_a_large_folder_finds_the_sources_that_come_and_go_during_the_run() {
    let project = Project::new(indoc! {r#"
        steps:
        - matrix: {i: "${{ range(12) | list }}"}
          steps:
          - run: test ${{ i }} != 11 || sh change.sh
          - run: echo ${{ i }}
            sources: ["in/${{ i }}-*", "in/*_${{ i }}.txt"]
    "#})
    .file("change.sh", "");
    project.shell("mkdir in; cd in; touch {0..2999}-a x_{0..2999}.txt");
    project.run("p.yml -j1").code(0);
    project.run("p.yml -j1").code(0).out("");
    for change in ["touch in/11-b", "touch new; mv new in/y_11.txt", "rm in/11-a"] {
        project.write("change.sh", change);
        project.run("p.yml -j1").code(0).out("11\n");
    }
}
