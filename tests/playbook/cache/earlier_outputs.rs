//! Tasks that find a file where they generate one.

use super::{COPY, Team};

fn team_with(script: &str) -> Team {
    let team = Team::new(&COPY.replace("cp data model", script));
    team.with(|project| {
        project
            .file(
                "once.py",
                "import os\nif not os.path.exists('model'): print(1, file=open('model', 'w'))",
            )
            .executable("fit", "#!/bin/sh\neval \"$(cat how)\"\n")
    })
}

#[test]
fn a_task_that_tests_for_its_output_is_not_restored_over_one() {
    for script in [
        "test -e model || cp data model",
        "if [[ -s data && ! -f model ]]; then cp data model; fi",
        "cp --no-clobber data model || true",
        "python3 once.py",
    ] {
        let team = team_with(script);
        team.shell("ann", "echo 1 >data");
        team.runs(1, "ann", "");
        team.shell("bob", "echo 2 >data");
        team.runs(1, "bob", "");
        team.shell("bob", "echo 1 >data");
        team.runs(1, "bob", "").err_has(&["it may read model"]);
        team.shell("bob", "rm model");
        team.runs(0, "bob", "");
    }
}

#[test]
fn a_file_that_the_task_has_not_made_is_left_to_the_step() {
    let team = team_with("./fit");
    team.0.write("how", "test -e model || cp data model");
    team.runs(1, "ann", "");
    team.shell("bob", "echo mine >model");
    team.runs(1, "bob", "").err_has(&["model is not as it has made it"]);
    assert_eq!(team.shell("bob", "cat model"), "mine\n");
    team.shell("eve", "cp data model");
    team.runs(0, "eve", "");
}

#[test]
fn a_task_that_has_built_on_an_earlier_output_is_not_stored() {
    for (how, is_stored) in [
        ("old=$(cat model 2>/dev/null); echo $old new >model", false),
        ("cat model data >next 2>/dev/null; mv next model", false),
        ("cat data >>model", false),
        ("touch model", false),
        ("cat data >model; cat model", true),
        ("cp data next; mv next model", true),
    ] {
        let team = team_with("./fit");
        team.0.write("how", how);
        team.shell("ann", "echo checkpoint >model; touch -d yesterday model");
        team.runs(1, "ann", "");
        team.runs(usize::from(!is_stored), "bob", "");
        assert!(!team.shell("bob", "cat model").contains("checkpoint"), "{how}");
    }
}
