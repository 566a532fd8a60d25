//! Tests of `playbook why`.

use indoc::indoc;

use crate::support::Project;

const PIPELINE: &str = indoc! {"
    depth: 1
    steps:
    - {id: prepare, run: sh prepare.sh, sources: raw, generates: data}
    - {id: fit, run: 'echo ${{ depth }} | tee $PLAYBOOK_OUTPUT >model', sources: data, generates: model}
"};

fn pipeline() -> Project {
    Project::new(PIPELINE).file("prepare.sh", "sort raw >data").file("raw", "b\na\n")
}

/// What `playbook why` prints, with `RUN1` for the id of the first run, and so on.
#[track_caller]
fn why(project: &Project, arguments: &str) -> String {
    let runs = project.run("runs --format json").code(0).out;
    let text = project.run(&format!("why {arguments}")).code(0).out;
    runs.lines().rev().zip(1..).fold(text, |text, (line, number)| {
        let run: serde_json::Value = serde_json::from_str(line).unwrap();
        text.replace(run["id"].as_str().unwrap(), &format!("RUN{number}"))
    })
}

#[test]
fn a_file_is_traced_to_the_runs_that_did_the_work() {
    let project = pipeline();
    project.ok();
    project.run("p.yml --set depth=7").code(0);
    project.run("p.yml --set depth=7").code(0);
    assert_eq!(
        why(&project, "model"),
        indoc! {"
            model was made by fit [1], and is unchanged

            [1] fit: step 2 of the run RUN2
                Command  playbook p.yml --set depth=7
                Values   depth = 7
                Result   result = 7
                Inputs   data, made by prepare [2], is unchanged

            [2] prepare: step 1 of the run RUN1
                Command  playbook p.yml
                Values   depth = 1
                Code     prepare.sh is unchanged
                Inputs   raw is unchanged
        "}
    );
}

#[test]
fn a_file_or_an_input_that_has_changed_is_pointed_out() {
    let project = pipeline();
    project.ok();
    project.run("p.yml --set depth=2").code(0);
    project.shell("echo c >>raw; rm prepare.sh; echo 1 >model");
    let text = why(&project, "model");
    // The contents are those of the first run again, as after a copy has been put back.
    for part in ["fit: step 2 of the run RUN1", "raw has changed since", "prepare.sh is gone"] {
        assert!(text.contains(part), "{text}");
    }
    project.write("model", "edited");
    let text = why(&project, "model");
    assert!(text.contains("and has changed since\n\n[1] fit: step 2 of the run RUN2"), "{text}");
    project.shell("rm model");
    assert!(why(&project, "model").contains("and is gone"));
    project.run("why raw").code(2).err_has(&["no recorded run has made raw", "`generates`"]);
    project.run("why absent").code(2).err_has(&["no such file"]);
}

#[test]
fn artifacts_folders_and_written_files_are_found_from_any_folder() {
    let project = Project::new(indoc! {"
        steps:
        - {id: config, action: sys_file, path: conf/a.ini, contents: x}
        - {id: pick, run: echo 5 >$PLAYBOOK_OUTPUT}
        - {run: 'true', when: false}
        - {id: fit, matrix: {lr: [1, 2]}, run: 'echo ${{ steps.pick }} >m${{ lr }}', artifacts: 'm${{ lr }}'}
    "});
    project.run("p.yml -j1").code(0);
    project.shell("touch artifacts/fit/mine; ln -s artifacts/fit/lr=2/m2 link");
    let text = why(&project, "artifacts/fit");
    for part in [
        "artifacts/fit/mine was made by no recorded run\n",
        "artifacts/fit/lr=2/m2 was made by fit lr=2 [2], and is unchanged\n",
        "steps.pick = 5",
        "After    pick [3]",
        "[4] config",
    ] {
        assert!(text.contains(part), "{part}: {text}");
    }
    assert!(why(&project, "link").contains("by fit lr=2 [1]"));
    assert!(project.shell("cd conf; $PLAYBOOK why a.ini").starts_with("a.ini was made by config"));
    assert!(project.shell("cd ..; $PLAYBOOK why project/conf/a.ini").contains("by config"));
}

#[test]
fn a_long_chain_is_cut_unless_all_of_it_is_asked_for() {
    let steps = "- run: 'true'\n".repeat(50);
    let project = Project::new(&format!("steps:\n{steps}- {{run: touch f, generates: f}}"));
    project.ok();
    let text = why(&project, "f");
    assert!(text.contains("\n[30] ") && !text.contains("\n[31] ") && text.contains("--all"));
    assert!(why(&project, "f --all").contains("\n[51] "));
}

#[test]
fn in_a_group_only_the_tasks_of_the_same_item_are_upstream() {
    let project = Project::new(indoc! {"
        steps:
        - {id: first, run: 'true'}
        - id: each
          matrix: {s: [a, b]}
          steps:
          - {id: trim, run: 'true'}
          - {id: align, run: 'touch ${{ s }}.bam', generates: '${{ s }}.bam'}
        - {id: merge, run: touch all, generates: all}
    "});
    project.ok();
    let text = why(&project, "b.bam");
    assert!(text.contains("[2] each.trim s=b") && text.contains("[3] first"), "{text}");
    assert!(!text.contains("s=a"), "{text}");
    let text = why(&project, "all");
    assert!(text.contains("each.align s=a") && text.contains("each.align s=b"), "{text}");
}

#[test]
fn the_files_of_a_sub_workflow_are_found_in_its_folder() {
    let project =
        Project::new("steps: [{id: lib, include: sub}]").file("sub/make.sh", "cp in out").file(
            "sub/playbook.yml",
            indoc! {"
            steps:
            - {id: write, action: sys_file, path: in, contents: a}
            - {id: copy, run: sh make.sh, sources: in, generates: out}
        "},
        );
    project.ok();
    let text = why(&project, "sub/out");
    for part in ["sub/make.sh is unchanged", "sub/in, made by lib.write [2], is unchanged"] {
        assert!(text.contains(part), "{part}: {text}");
    }
    project.shell("rm sub/in");
    project.run("p.yml --resume").code(0).err_has(&["sub/in is gone"]);
}

#[test]
fn a_file_that_only_stood_in_a_generated_folder_is_not_the_tasks() {
    let project = Project::new(indoc! {"
        steps:
        - {id: first, run: 'echo 1 | tee out/kept out/replaced', sources: p.yml, generates: out/kept}
        - {id: second, run: 'echo 2 | tee out/new out/replaced out/same', sources: p.yml, generates: out}
    "})
    .file("out/by-hand", "")
    .file("out/same", "2\n");
    // The second run reuses both tasks.
    for _ in 0..2 {
        project.ok();
        project.run("why out/by-hand").code(2).err_has(&["no recorded run has made"]);
        let text = why(&project, "out");
        for line in [
            "out/kept was made by first",
            "out/new was made by second",
            "out/replaced was made by second",
            "out/same was made by second",
            "out/by-hand was made by no recorded run",
        ] {
            assert!(text.contains(line), "{line}:\n{text}");
        }
    }
}
