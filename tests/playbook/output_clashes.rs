//! Tests of tasks that list the same file under `generates`.

use crate::support::Project;

/// A project in which `MAKES` stands for the keys of a step that generates the file `out`.
fn project(steps: &str) -> Project {
    let steps = steps.replace("MAKES", "run: echo ran; touch out, generates: out");
    Project::new(&format!("steps: [{steps}]")).file(
        "sub/playbook.yml",
        "to: out\nsteps: [{id: make, run: 'echo ran; touch ${{ to }}', generates: '${{ to }}'}]",
    )
}

#[test]
fn tasks_that_may_run_at_once_are_refused_before_the_first_step() {
    for (steps, message) in [
        (
            "{id: a, include: sub}, {id: b, include: sub, needs: []}",
            "`a.make` and `b.make` both generate sub/out",
        ),
        ("{id: a, MAKES}, {needs: [], MAKES}", "`a` and `step 2` both generate out"),
        ("{MAKES}, {include: sub, needs: [], to: ../out}", "both generate out"),
        ("{MAKES}, {include: sub, needs: [], to: ../link/out}", "both generate out"),
        (
            "{matrix: {n: [1, 2]}, steps: [{id: a, when: n == 1, MAKES}, {id: b, when: n == 2, MAKES}]}",
            "n=2` both generate out",
        ),
    ] {
        let project = project(steps);
        project.shell("ln -s . link");
        project.fails(3).out("").errors(1).err_has(&[message, "`needs`"]);
    }
}

#[test]
fn a_path_that_only_the_run_knows_fails_the_later_task() {
    let project = project(
        "{id: pick, run: echo to=out >$PLAYBOOK_OUTPUT}, {id: a, include: sub}, \
        {id: b, include: sub, needs: [pick], to: '${{ steps.pick.to }}'}",
    );
    project.run("p.yml -j1").code(3).out("ran\n").err_has(&["both generate sub/out"]);
}

#[test]
fn tasks_that_take_turns_or_exclude_each_other_may_share_a_path() {
    for (steps, runs) in [
        ("{include: sub}, {include: sub}", 2),
        ("{needs: [b], MAKES}, {id: b, needs: [], MAKES}", 2),
        ("{MAKES}, {include: sub, needs: []}", 2),
        ("{steps: [{MAKES}], finally: [{MAKES}]}", 2),
        ("{MAKES}, {needs: [], when: false, MAKES}", 1),
        ("{MAKES}, {needs: [], tags: [never], MAKES}", 1),
        (
            "{matrix: {to: [x, y]}, steps: [{include: sub, to: '${{ to }}'}, {include: sub, to: '${{ to }}'}]}",
            4,
        ),
    ] {
        let project = project(steps);
        project.run("check p.yml").code(0);
        assert_eq!(project.run("p.yml -j1").code(0).out.matches("ran").count(), runs, "{steps}");
    }
}

#[test]
fn a_glob_clashes_by_the_paths_that_it_spells_out() {
    let beside = |glob: &str| {
        project(&format!("{{MAKES}}, {{needs: [], run: touch out, generates: '{glob}'}}"))
            .run("check p.yml")
    };
    for glob in ["ou[t]", "{in,out}", "o{*.x,u{t,s}}", r"ou\t", "./{a,b/../out}"] {
        beside(glob).code(3).err_has(&["both generate out"]);
    }
    for glob in ["ou[st]", "ou[!t]", "{in,outs}", "ou*", "out{.a,.b}"] {
        beside(glob).code(0);
    }
    project("{matrix: {n: [1, 2]}, run: 'touch ${{ n }}.pt', generates: '*.pt'}").ok();
}

#[test]
fn a_task_that_overwrites_another_s_file_under_a_wildcard_fails() {
    let writes = |text: &str, glob: &str| {
        format!("run: 'mkdir -p d; echo {text} >d/a.pt', generates: '{glob}'")
    };
    let pair = |one: &str, two: &str| {
        format!("{{{}}}, {{needs: [], {}}}", writes("1", one), writes("2", two))
    };
    for steps in [
        format!("{{matrix: {{n: [1, 2]}}, {}}}", writes("${{ n }}", "d/*")),
        pair("d/*.pt", "d/a.pt"),
        pair("d", "**/*.pt"),
        pair("d", "d/a.pt"),
        pair("d/a*", "*/*.pt"),
    ] {
        let project = project(&steps);
        for flags in ["-j1", "-j4", "-j4 --force"] {
            project.run(&format!("p.yml {flags}")).code(3).err_has(&["generate d/a.pt"]);
        }
    }
    project(&format!("{{{}}}, {{{}}}", writes("1", "d/*"), writes("2", "d/*"))).ok();

    let project = project(&format!("{{matrix: {{n: [1, 2]}}, {}}}", writes("${{ n }}", "d/*")));
    project.run("p.yml --set n=1").code(0);
    project.run("p.yml -j1").code(3).err_has(&["generate d/a.pt"]);
}

#[test]
fn tasks_take_turns_only_if_their_wildcards_match_the_same_files() {
    let sweep = |script: &str, glob: &str| {
        project(&format!("{{matrix: {{n: [1, 2, 3]}}, run: '{script}', generates: '{glob}'}}"))
    };
    let alone =
        "mkdir busy; sleep 0.05; echo ${{ n }} | tee ${{ n }}.pt; echo same >all.pt; rmdir busy";
    let shared = sweep(alone, "*.pt");
    assert_eq!(shared.run("p.yml -j3").code(0).out.lines().count(), 3);
    shared.run("p.yml -j3").code(0).out("");

    let together =
        "touch m${{ n }}.pt; until test -e m1.pt -a -e m2.pt -a -e m3.pt; do sleep 0.02; done";
    for glob in ["m${{ n }}.*", "*${{ n }}.pt", "*m${{ n }}*"] {
        sweep(together, glob).run("p.yml -j3").code(0).err_lacks("takes turns");
    }
}
