//! Tests of `--resume`, and of the journal that it reads.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::docker::{Image, SHELL, engine};
use crate::support::{Project, eventually};

#[track_caller]
fn resume(project: &Project, flags: &str) -> String {
    project.run(&format!("p.yml --resume -j1 {flags}")).code(0).out
}

#[test]
fn resume_continues_where_the_last_run_failed() {
    let project = Project::new(indoc! {"
        steps:
        - {id: a, run: echo a; echo 5 >$PLAYBOOK_OUTPUT}
        - {matrix: {n: [1, 2]}, run: 'echo m${{ n }}; test ${{ n }} = 1 -o -e fixed'}
        - run: echo ${{ steps.a + 1 }}
        finally: [{run: echo end}]
    "});
    project.run("p.yml -j1").code(4).out("a\nm1\nm2\nend\n");
    project.write("fixed", "");
    assert_eq!(resume(&project, ""), "m2\n6\nend\n");
    assert_eq!(resume(&project, ""), "end\n");
    project.run("p.yml -j1").code(0).out("a\nm1\nm2\n6\nend\n");
    assert_eq!(
        project.shell("mkdir other; cd other; touch fixed; $PLAYBOOK ../p.yml --resume | head -n1"),
        "a\n"
    );
}

#[test]
fn resume_repeats_the_steps_whose_work_finally_may_have_undone() {
    for (cleanup, repeated) in [
        ("run: 'rm -rf ${{ tmp }}'", "make\n"),
        ("run: ./tidy.sh", "make\n"),
        ("run: find scratch -delete", "early\nmake\nlate\n"),
        ("run: echo scratch | xargs rm -r", "early\nmake\nlate\n"),
        ("action: tidy", "early\nmake\nlate\n"),
        ("run: rm -f absent; echo done >>log", ""),
        ("action: sys_file, path: log, contents: done", ""),
    ] {
        let code = "import shutil\n#[playbook(tidy)]\ndef tidy(ctx): shutil.rmtree('scratch')";
        let steps = indoc! {"
            tmp: scratch
            steps:
            - {run: echo early; sleep 0.03}
            - {run: echo kept; touch kept, generates: kept}
            - {run: echo make; mkdir -p scratch; echo 1 >scratch/a; sleep 0.03}
            - {run: echo late}
            - {matrix: {n: [1, 2]}, run: 'cat scratch/a; test ${{ n }} = 1 -o -e fixed'}
        "};
        let project = Project::python(code, &format!("{steps}finally: [{{{cleanup}}}]"))
            .executable("tidy.sh", "#!/bin/sh\nrm scratch/*\n");
        project.run("p.yml -j1").code(4);
        project.write("fixed", "");
        // On other file systems, the times of files do not show which step has written them.
        let has_times = project.shell("stat -fc %T .").starts_with("ext");
        let out = resume(&project, "");
        let is_right = out == format!("{repeated}1\n")
            || !has_times && repeated == "make\n" && out == "early\nmake\nlate\n1\n";
        assert!(is_right, "{cleanup}: {out}");
    }
}

#[test]
fn a_step_that_has_changed_in_any_way_runs_again() {
    let code = indoc! {"
        import helper
        #[playbook(f)]
        def f(ctx):
            from package import late
            print('ran' if ctx.n else '')
    "};
    let project = Project::python(code, "n: 1\nsteps:\n- {action: f, env: {A: a}, cwd: .}")
        .file("helper.py", "import deep")
        .file("deep.py", "")
        .file("package/late.py", "")
        .file("unrelated.py", "");
    project.ok();
    for (change, why) in [
        ("echo >>f.py", "f.py has changed"),
        ("echo >>helper.py", "helper.py"),
        ("echo >>deep.py", "deep.py"),
        ("echo >>package/late.py", "late.py"),
        ("sed -i 's/n: 1/n: 1.0/' p.yml", "`n` has changed from 1 to 1.0"),
        ("sed -i 's/A: a/A: b/' p.yml", r#"`env.A` has changed from "a" to "b""#),
        ("sed -i 's/cwd: ./cwd: package/' p.yml", "`cwd` has changed"),
    ] {
        assert_eq!(resume(&project, ""), "", "before {change}");
        project.shell(change);
        let plan = project.run("plan p.yml --resume").code(0).out;
        assert!(plan.contains(why), "{plan}");
        assert_eq!(resume(&project, ""), "ran\n", "{change}");
    }
    project.shell("echo >>unrelated.py; sed -i '1i# a comment' p.yml; echo >>p.yml; echo '- run: echo new' >>p.yml");
    assert_eq!(resume(&project, ""), "new\n");
    assert_eq!(resume(&project, "-s n=2"), "ran\nnew\n");
}

#[test]
fn a_changed_module_reruns_each_step_that_imports_it() {
    let code = "#[playbook(f)]\ndef f(ctx):\n    import helper\n    print(ctx.name)";
    let project = Project::python(code, "steps: [{name: a, action: f}, {name: b, action: f}]")
        .file("helper.py", "");
    project.ok();
    project.write("helper.py", "x = 1");
    assert_eq!(resume(&project, ""), "a\nb\n");
}

#[test]
fn a_changed_file_of_another_language_or_a_changed_plugin_config_reruns_the_step() {
    let project = need!(Project::with_probe(indoc! {"
        whitelist: [f.sh]
        plugins: {probe: {src: probe.wasm, config: {a: 1}}}
        steps: [{action: f, generates: []}, {action: probe.say, text: plugin}]
    "}))
    .file("f.sh", "source \"$(dirname \"$0\")/lib.sh\"\n#[playbook(f)]\nf() { echo $WORD; }")
    .file("lib.sh", "WORD=old");
    project.ok();
    project.write("lib.sh", "WORD=new");
    assert_eq!(resume(&project, ""), "new\n");
    project.shell("sed -i 's/a: 1/a: 2/' p.yml");
    assert_eq!(resume(&project, ""), "plugin\n");
}

#[test]
fn a_step_runs_again_if_its_image_has_changed_or_its_container_is_reused() {
    need!(engine());
    let project = Project::new("");
    let image = Image::shell_with(&project, &[]);
    project.write("p.yml", format!(
        "steps: [{{run: echo fresh, docker: {}}}, {{run: echo reused, docker: {{image: {SHELL}, reuse: true}}}}]",
        image.name
    ));
    project.ok();
    assert_eq!(resume(&project, ""), "reused\n");
    project.shell(&format!("docker rmi {}; rm -r root", image.name));
    let _rebuilt = Image::shell_with(&project, &["ENV A=1"]);
    assert_eq!(resume(&project, ""), "fresh\nreused\n");
}

#[test]
fn sys_vars_and_background_steps_always_run_again() {
    let project = Project::new(indoc! {"
        steps:
        - {action: sys_vars, states: {from: state.yml}}
        - {run: echo x >>started; touch up; sleep 600, background: {ready: {run: rm up}}}
        - run: echo ${{ n }} >>used
    "})
    .file("state.yml", "n: 1");
    project.ok();
    resume(&project, "");
    project.write("state.yml", "n: 2");
    resume(&project, "");
    assert_eq!([project.read("started"), project.read("used")], ["x\nx\nx\n", "1\n2\n"]);
}

fn with_logging_steps(steps: usize) -> Project {
    let steps: Vec<_> = (0..steps).map(|n| format!("- run: echo {n} >>log")).collect();
    Project::new(&format!("steps:\n{}", steps.join("\n")))
}

#[test]
fn a_success_is_not_reused_while_another_run_attempts_that_task() {
    let project = Project::new(
        "steps: [{run: 'echo ran; ! rm hold || until test -e go; do sleep 0.05; done'}]",
    );
    project.ok();
    project.write("hold", "");
    let live = project.start("p.yml");
    eventually("its start", || !project.has("hold"));
    assert_eq!(resume(&project, ""), "ran\n");
    project.write("go", "");
    live.wait().code(0);
}

/// A step's process inherits all of playbook's descriptors between its fork and its exec.
#[test]
fn a_killed_run_counts_as_ended_even_if_a_child_still_has_its_journal_open() {
    let project = Project::new("steps: [{run: echo a}, {run: test -e fixed || sleep 60}]").file(
        "child.py",
        indoc! {"
            import ctypes, os, select, sys, time
            PIDFD_GETFD, pid = 438, int(sys.argv[1])
            folder, process = f'/proc/{pid}/fd/', os.pidfd_open(pid)
            while not os.popen(f'pgrep -P {pid} -f sleep').read():
                time.sleep(0.01)
            [journal] = [n for n in os.listdir(folder) if os.readlink(folder + n).endswith('.journal')]
            if ctypes.CDLL(None).syscall(PIDFD_GETFD, process, int(journal), 0) < 0:
                sys.exit(print('refused'))
            os.kill(pid, 9)
            select.select([process], [], [])
            os.system('touch fixed; $PLAYBOOK p.yml --resume; echo exit $?')
        "},
    );
    let mut running = project.start("p.yml");
    running.wait_for("a\n");
    let printed = project.shell(&format!("python3 child.py {}", running.id()));
    need!(
        (printed != "refused\n").then_some(()).ok_or("the kernel lends no descriptors".to_owned())
    );
    assert_eq!(printed, "exit 0\n");
}

#[test]
fn many_runs_at_once_leave_a_bounded_readable_history() {
    let project = with_logging_steps(5);
    project.shell("seq 100 | xargs -P8 -I@ $PLAYBOOK -q p.yml 2>errors");
    assert_eq!(project.read("errors"), "");
    // The first resume may run steps again, since overlapping attempts are never reused.
    project.run("p.yml --resume").code(0).err_lacks("WARN");
    project.run("p.yml --resume").code(0).err_has(&["5 reused"]);
    let kept: usize =
        project.shell("find ../state/playbook/runs -type f | wc -l").trim().parse().unwrap();
    assert!(kept <= 50, "{kept}");
}

#[test]
fn a_damaged_or_newer_journal_only_makes_steps_run_again() {
    let newest = "$(ls ../state/playbook/runs/*/*.journal | tail -n1)";
    for (damage, reused, warns) in [
        ("truncate -s -9", "2 reused", false),
        ("sed -i '$s/code/edoc/'", "3 ok", true),
        ("sed -i '4s/code/edoc/'", "2 reused", true),
        ("sed -i '1s/2/999/'", "3 ok", true),
    ] {
        let project = with_logging_steps(3);
        project.ok();
        assert_eq!(
            project.shell(&format!("head -n1 {newest}; {damage} {newest}")),
            "playbook journal 2\n"
        );
        let err = project.run("p.yml --resume").code(0).err_has(&[reused]).err;
        assert_eq!(err.contains("WARN"), warns, "{err}");
    }
}

#[test]
fn a_step_that_exits_with_zero_on_a_signal_is_not_reused() {
    let project = Project::new(
        "steps: [{run: 'trap \"exit 0\" TERM; echo x >>log; until test -e go; do sleep 0.05; done'}]",
    );
    let running = project.start("p.yml");
    eventually("its start", || project.has("log"));
    running.signal(Signal::SIGINT);
    running.wait().code(130);
    project.write("go", "");
    resume(&project, "");
    assert_eq!(project.read("log"), "x\nx\n");
}

#[test]
fn an_unwritable_state_folder_causes_one_warning() {
    let project = with_logging_steps(3).file("file", "");
    let state = project.path("file/state");
    assert_eq!(project.env("XDG_STATE_HOME", state).ok().err.matches("WARN").count(), 1);
}

#[test]
fn code_that_only_a_forked_child_loads_or_that_is_in_the_working_directory_is_tracked() {
    let code = indoc! {"
        import os
        #[playbook(f)]
        def f(ctx):
            if not os.fork():
                import in_child
                os._exit(0)
            os.wait()
            print('f')  # unrelated
    "};
    let project = Project::new(
        "whitelist: [f.py, code/g.sh]\nsteps: [{action: f, generates: []}, {action: g}]",
    )
    .file("f.py", code)
    .file("in_child.py", "")
    .file("code/g.sh", "source ./lib/x.sh\n#[playbook(g)]\ng() { echo g; }")
    .file("lib/x.sh", "")
    .file("unrelated.py", "");
    project.ok();
    for (file, expected) in [("unrelated.py", ""), ("in_child.py", "f\n"), ("lib/x.sh", "g\n")] {
        project.write(file, "# changed");
        assert_eq!(resume(&project, ""), expected, "{file}");
    }
}

#[test]
fn an_expected_failure_is_not_reused_once_it_is_not_expected() {
    let project = Project::new("steps: [{run: exit 1, on_failure: expect}]");
    project.ok();
    project.shell("sed -i s/expect/stop/ p.yml");
    project.run("p.yml --resume").code(4);
}

#[test]
fn sys_replace_runs_again_when_sys_file_rewrites_its_file() {
    let project = Project::new(indoc! {"
        steps:
        - {action: sys_file, path: f, contents: a1}
        - {action: sys_replace, path: ./f, from: a, to: aa}
    "});
    project.ok();
    resume(&project, "");
    assert_eq!(project.read("f"), "aa1");
    project.shell("sed -i s/a1/a2/ p.yml");
    resume(&project, "");
    assert_eq!(project.read("f"), "aa2");
}

#[test]
fn results_stay_reusable_after_a_run_with_tags_or_another_spelling_of_the_path() {
    let project = Project::new("steps: [{run: echo a, tags: a, generates: []}, {run: echo b}]");
    project.ok();
    project.run("./p.yml --tags a").code(0).out("a\n");
    project.run("../project/p.yml --resume").code(0).out("");
}

#[test]
fn equal_items_of_a_sweep_are_separate_tasks() {
    for sweep in ["{matrix: {n: [1, 1]}, ", "{action: sys_fork, grid: [{n: [1, 1]}]}, {"] {
        let project = Project::new(&format!("steps: [{sweep}run: 'echo ran; mkdir once'}}]"));
        project.run("p.yml -j1").code(4).out("ran\nran\n");
        project.shell("rmdir once");
        assert_eq!(resume(&project, ""), "ran\n");
    }
}

/// The files in `tests/stored` are as an earlier version wrote them. Never regenerate them.
#[test]
fn journals_and_stamps_of_version_1_supply_results_but_skip_no_step() {
    let project = Project::new(indoc! {"
        steps:
        - {id: a, matrix: {m: [1.5]}, run: 'echo a; echo [8] >$PLAYBOOK_OUTPUT'}
        - {id: stamped, sources: p.yml, run: 'echo stamped; echo accuracy=1 >$PLAYBOOK_OUTPUT'}
        - {id: use, run: 'echo ${{ steps.a[0].result[0] }} ${{ steps.stamped.accuracy }}'}
        - {id: other, run: 'true'}
    "})
    .file("1.journal", include_str!("../stored/1.journal"))
    .file("b57e2ad520766d11b34eea3378b8aa51.stamp", include_str!("../stored/1.stamp"));
    project.shell("$PLAYBOOK p.yml --step other; cp 1.journal *.stamp ../state/playbook/runs/*");
    // Five runs are enough to trigger the compaction of journals.
    for _ in 0..5 {
        project
            .run("p.yml --step use")
            .code(0)
            .out("7 0.5\n")
            .err_has(&["an older playbook made it"]);
    }
    assert_eq!(resume(&project, ""), "a\nstamped\n8 1\n");
    project.shell("cmp 1.journal ../state/playbook/runs/*/version-1/1.journal");
}

#[test]
fn state_files_of_a_newer_version_are_reported_and_left_unchanged() {
    let project = Project::new("steps: [{run: echo ran, sources: [in]}]").file("in", "x");
    project.shell("sleep 0.2; $PLAYBOOK p.yml; cd ../state/playbook/runs/*; sed -i '1s/ 2$/ 3/' *.journal digests; sha256sum *.journal digests >$OLDPWD/sums");
    project.run("p.yml --resume").code(0).out("ran\n").err_has(&[".journal is from a newer"]);
    project.shell("for n in $(seq 20); do echo $n >in; $PLAYBOOK p.yml; done; cd ../state/playbook/runs/*; sha256sum -c $OLDPWD/sums");
}

#[test]
fn a_file_that_appears_between_two_calls_of_a_function_is_tracked_for_the_second() {
    let project = Project::new(indoc! {"
        whitelist: [f.sh]
        steps:
        - run: sleep 0.2
        - {action: f, generates: []}
        - run: echo WORD=old >lib.sh; sleep 0.2
        - {action: f, name: second}
    "})
    .file("f.sh", "#[playbook(f)]\nf() { [ ! -e lib.sh ] || source ./lib.sh; echo ${WORD-none}; }");
    project.ok().out("none\nold\n");
    project.write("lib.sh", "WORD=new");
    assert_eq!(resume(&project, ""), "new\nnew\n");
}

#[test]
fn resume_does_not_reuse_the_results_of_another_playbook() {
    let playbook = "steps: [{run: echo ran}]";
    let project = Project::new(playbook).file("twin.yml", playbook);
    project.ok();
    project.run("twin.yml --resume").code(0).out("ran\n");
    project.run("p.yml --resume").code(0).out("");
}

#[test]
fn sys_file_runs_again_when_its_file_is_gone_or_changed() {
    let project = Project::new(indoc! {"
        steps:
        - {action: sys_file, path: f, contents: a}
        - run: cat f
    "});
    project.ok().out("a");
    project.run("p.yml --resume").code(0).out("").err_lacks("runs again");
    for (damage, why) in [("rm f", "f is gone"), ("echo b >f", "f has changed")] {
        project.shell(damage);
        project.run("p.yml --resume").code(0).out("").err_has(&[why]);
        assert_eq!(project.read("f"), "a");
    }
}

#[test]
fn a_script_repeats_its_edit_when_sys_file_writes_the_file_again() {
    let project = Project::new(indoc! {"
        steps:
        - {action: sys_file, path: f, contents: a}
        - run: printf b >>f
    "});
    for _ in 0..3 {
        resume(&project, "");
        assert_eq!(project.read("f"), "ab");
    }
}
