//! Tests of how the summary, the live rows and `playbook plan` show groups with many items.

use indoc::indoc;

use crate::support::{Project, Terminal, eventually};

const PIPELINE: &str = indoc! {"
    size: 100
    steps:
    - id: each
      matrix: {n: '${{ range(size) | list }}'}
      steps:
      - {id: trim, run: 'true'}
      - {id: align, run: 'test ${{ n }} != 7 -a ${{ n }} != 42'}
      - {id: count, run: 'while [ -e hold${{ n }} ]; do sleep 0.05; done'}
    - {id: merge, run: 'true'}
"};

/// The summary's rows without the column of times, up to the first empty line.
fn rows(err: &str) -> Vec<String> {
    let rows = err.split_once("== Summary").unwrap().1.lines().skip(1);
    rows.take_while(|row| !row.is_empty())
        .map(|row| format!("{}{}", &row[..8], &row[18..]))
        .collect()
}

#[test]
fn a_large_stage_says_only_for_its_first_tasks_why_they_run_again() {
    let project = Project::new(indoc! {"
        steps:
        - {run: touch made, generates: [made]}
        - {matrix: {n: '${{ range(25) | list }}'}, run: 'true', sources: [made, in]}
    "});
    project.write("in", "1");
    let plan = project.run("plan p.yml").code(0).out;
    assert!(plan.contains("`made` of its `sources` matches nothing yet"), "{plan}");
    project.ok();
    for (contents, flag, lines) in [("22", "", 20), ("333", "-v", 25)] {
        project.write("in", contents);
        let log = project.run(&format!("p.yml {flag}")).code(0).err;
        assert_eq!(log.matches("runs again").count(), lines);
    }
}

#[test]
fn the_summary_has_one_row_for_each_stage_and_names_failed_items() {
    let project = Project::new(PIPELINE);
    assert_eq!(
        rows(&project.run("p.yml --keep-going -j1").code(4).err),
        [
            "        Step 1: each (100 items)",
            "ok        Step 2: each.trim (100 ok)",
            "failed    Step 3: each.align (98 ok, 2 failed)",
            "            failed: n=7, n=42",
            "ok        Step 4: each.count (98 ok, 2 not run)",
            "not run Step 5: merge",
        ]
    );
    project.run("p.yml -j1").code(4).err_has(&["each.align (7 ok, 1 failed, 92 not run)"]);
}

#[test]
fn the_summary_of_a_sweep_counts_the_tasks_that_never_ran() {
    let project = Project::new("steps: [{id: s, run: 'false', matrix: {n: [1, 2, 3]}}]");
    assert_eq!(rows(&project.run("p.yml -j1").code(4).err)[3], "not run   2 more tasks");
}

#[test]
fn live_rows_count_the_tasks_of_a_large_group_in_place_of_log_lines() {
    let project = Project::new(PIPELINE).file("hold99", "");
    let terminal = Terminal::start(&project, "p.yml --keep-going -j1 --color never");
    let rows = [
        "Step 1: each          100 items",
        "  Step 2: each.trim   100 of 100 done",
        "  Step 3: each.align  100 of 100 done, 2 failed: n=7, n=42",
        "  Step 4: each.count   97 of 100 done, 1 running",
    ];
    eventually("the rows", || terminal.screen().contains(&rows.join("\r\n")));
    assert!(!terminal.screen().contains("INFO Step"));
    project.shell("rm hold99");
    assert_eq!(terminal.wait(), Some(4));
}

#[test]
fn a_plan_has_one_row_for_each_outcome_of_a_stage() {
    let project = Project::new(PIPELINE);
    project.run("p.yml --keep-going").code(4);
    let plan = project.run("plan p.yml --resume").code(0).out;
    let width = plan.find("Because").unwrap();
    assert_eq!(
        plan.lines().map(|row| row[..width.min(row.len())].trim_end()).collect::<Vec<_>>(),
        [
            "   Step                     Where  After  Would",
            "1  each",
            "2    each.trim (100 tasks)  host          skip",
            "3    each.align (98 tasks)  host   2      skip",
            "3    each.align n=7         host   2      run",
            "3    each.align n=42        host   2      run",
            "4    each.count (98 tasks)  host   3      skip",
            "4    each.count n=7         host   3      run",
            "4    each.count n=42        host   3      run",
            "5  merge                    host   1      run",
        ]
    );
    assert_eq!(project.run("plan p.yml -v").code(0).out.lines().count(), 303);
}

#[test]
fn the_graph_draws_a_box_around_each_group() {
    let project = Project::new(indoc! {"
        steps:
        - id: g
          matrix: {n: [1, 2]}
          steps: [{id: a, run: x}, {id: h, steps: [{id: b, run: x}]}]
          finally: [{id: c, run: x}]
        - {id: d, run: x}
    "});
    project.run("plan p.yml --graph").code(0).out(indoc! {r#"
        flowchart TD
          subgraph s1 ["1#58; g, for each item"]
            s2["2#58; g.a"]
            subgraph s3 ["3#58; g.h"]
              s4["4#58; g.h.b"]
            end
            subgraph finally1 [finally]
            s5["5#58; g.c"]
            end
            s2 --> s3
            s3 -.-> finally1
          end
          s6["6#58; d"]
          s1 --> s6
    "#});
}
