//! `sources` and `generates`.

use indoc::indoc;

use crate::support::Project;

#[test]
fn a_step_is_skipped_while_its_files_hold_what_they_held() {
    let project = Project::new(indoc! {"
        steps:
        - id: build
          sources: ['src/**/*.{c,h}', 'flag?.[ab]']
          generates: [out/*]
          run: echo built; mkdir -p out; cat src/a.c >out/a; echo 7 >$PLAYBOOK_OUTPUT
        - run: echo ${{ steps.build + 1 }}
    "})
    .file("src/a.c", "one")
    .file("src/deep/er/b.h", "")
    .file("flag1.a", "");
    project.ok().out("built\n8\n");
    for change in [
        "cp -p src/a.c old; printf two >src/a.c; touch -r old src/a.c",
        "echo >src/deep/er/b.h",
        "touch src/.new.c",
        "mv src/.new.c src/renamed.c",
        "rm src/deep/er/b.h",
        "echo >flag1.a",
        "rm out/a",
        "echo edited >out/a",
        "sed -i 's/echo built/echo  built/' p.yml",
    ] {
        project.shell("touch src/a.c src/other.txt; ln -sfn .. src/deep/loop");
        project.ok().out("8\n").err_has(&["it is up to date"]);
        project.shell(change);
        assert_eq!(project.ok().out, "built\n8\n", "{change}");
    }
    project.run("p.yml --force").code(0).out("built\n8\n");
}

#[test]
fn only_a_success_is_recorded_and_with_the_sources_as_they_were() {
    let project = Project::new("steps: [{sources: in, run: 'echo ran; . ./act'}]")
        .file("in", "1")
        .file("act", "");
    project.ok().out("ran\n");
    project.shell("echo 2 >in; echo exit 1 >act");
    project.fails(4);
    project.shell("printf 1 >in; echo 'echo 3 >in' >act");
    for expected in ["ran\n", "ran\n", ""] {
        project.ok().out(expected);
    }
}

#[test]
fn a_glob_that_matches_nothing_warns_and_the_step_runs() {
    for key in ["sources", "generates"] {
        let project =
            Project::new(&format!("steps: [{{{key}: [p.yml, '*.none'], run: echo ran}}]"));
        for _ in 0..2 {
            project.ok().out("ran\n").err_has(&["WARN", "`*.none`"]);
        }
    }
    Project::new("steps: [{sources: 'a[', run: x}]").fails(3).err_has(&["not a glob"]);
}

#[test]
fn each_run_of_a_matrix_is_up_to_date_by_itself() {
    let project =
        Project::new("steps: [{matrix: {n: [a, b]}, sources: '${{ n }}', run: 'echo ${{ n }}'}]")
            .file("a", "")
            .file("b", "");
    project.run("p.yml -j1").code(0).out("a\nb\n");
    project.write("b", "new");
    project.run("p.yml -j1").code(0).out("b\n");
}

#[test]
fn two_runs_take_turns_at_a_step() {
    let project = Project::new("steps: [{sources: in, generates: out, run: 'echo ran; until test -e go; do sleep 0.02; done; cp in out'}]").file("in", "");
    let mut first = project.start("p.yml");
    first.sees("ran");
    let second = project.start("p.yml");
    crate::support::eventually("the wait", || {
        second.so_far().err.contains("waits for another run")
    });
    project.write("go", "");
    first.wait().code(0);
    second.wait().code(0).out("").err_has(&["up to date"]);
}

#[test]
fn a_change_is_seen_however_it_hides_from_the_times() {
    let project = Project::new("steps: [{run: cat in, sources: [in]}]").file("in", "one");
    // Long enough for its digest to be kept.
    let settle = || {
        project.shell("sleep 0.2");
        project.ok().out("");
    };
    project.ok().out("one");
    settle();
    project.shell("cp -p in old; printf two >in; touch -r old in");
    project.ok().out("two");
    settle();
    project.shell("printf six >new; touch -r in new; mv new in");
    project.ok().out("six");
    let mapped = "import mmap, os, time
map = mmap.mmap(os.open('in', os.O_RDWR), 0)
for word in b'ten', b'all':
    map[:] = word
    time.sleep(0.2)
    os.system('$PLAYBOOK p.yml')";
    project.write("m.py", mapped);
    assert_eq!(project.shell("python3 m.py"), "tenall");
    settle();
    project.shell("for file in ../state/playbook/runs/*/digests; do printf x | dd of=$file bs=1 seek=45 conv=notrunc; done");
    project.ok().out("");
}
