//! Tests of `sources` and `generates`, which skip a step that is up to date.

use indoc::indoc;

use crate::support::Project;
use crate::support::docker::PYTHON;
use crate::support::docker_project::DockerProject;

#[test]
fn a_step_is_skipped_while_its_sources_and_outputs_have_the_same_contents() {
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
fn only_a_success_is_recorded_with_the_sources_as_they_were_at_its_start() {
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
fn each_task_of_a_matrix_is_up_to_date_independently() {
    let project =
        Project::new("steps: [{matrix: {n: [a, b]}, sources: '${{ n }}', run: 'echo ${{ n }}'}]")
            .file("a", "")
            .file("b", "");
    project.run("p.yml -j1").code(0).out("a\nb\n");
    project.write("b", "new");
    project.run("p.yml -j1").code(0).out("b\n");
}

#[test]
fn a_run_waits_for_another_run_that_is_executing_the_same_step() {
    let project = Project::new("steps: [{sources: in, generates: out, run: 'echo ran; until test -e go; do sleep 0.02; done; cp in out'}]").file("in", "");
    let mut first = project.start("p.yml");
    first.wait_for("ran");
    let second = project.start("p.yml");
    crate::support::eventually("the wait", || {
        second.so_far().err.contains("waits for another run")
    });
    project.write("go", "");
    first.wait().code(0);
    second.wait().code(0).out("").err_has(&["up to date"]);
}

#[test]
fn a_changed_source_is_detected_even_if_its_times_are_unchanged() {
    let project = Project::new("steps: [{run: cat in, sources: [in]}]").file("in", "one");
    // The file must be this old for its digest to be cached.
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

#[test]
fn a_step_with_sources_is_out_of_date_once_its_imports_context_or_env_change() {
    let code = "import helper\n#[playbook(f)]\ndef f(ctx): print('ran' if ctx.n else '')";
    let project = Project::python(code, "n: 1\nsteps: [{action: f, sources: in, env: {A: a}}]")
        .file("helper.py", "")
        .file("in", "");
    project.ok().out("ran\n");
    for change in ["echo >>helper.py", "sed -i 's/n: 1/n: 2/' p.yml", "sed -i 's/A: a/A: b/' p.yml"]
    {
        project.ok().out("");
        project.shell(change);
        assert_eq!(project.ok().out, "ran\n", "{change}");
    }
}

#[test]
fn a_step_with_sources_is_out_of_date_once_its_image_changes() {
    let project = need!(DockerProject::new());
    project.sh("docker tag BASE NAME");
    project.step("run: echo ran, sources: p.yml, docker: NAME", 0).out("ran\n");
    project.ok().out("");
    project.sh(&format!("docker tag {PYTHON} NAME"));
    project.ok().out("ran\n");
}

#[test]
fn an_empty_generates_does_not_make_a_step_up_to_date_and_plan_says_so() {
    let project = Project::new("steps: [{run: echo ran, generates: []}]");
    project.ok().out("ran\n");
    project.ok().out("ran\n");
    assert!(project.run("plan p.yml").code(0).out.contains("its `generates` lists no file"));
}
