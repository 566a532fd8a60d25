//! Tests of `playbook diff`.

use indoc::indoc;

use crate::support::Project;

const COMMIT: &str = "git add .; git -c user.name=t -c user.email=t@example.invalid commit -qm";

/// The difference of the last two runs, without the lines that name the runs, and with `#` in place
/// of each digest.
#[track_caller]
fn diff(project: &Project) -> String {
    project.shell(
        r#"first=$($PLAYBOOK runs --format json | sed -n 2p | grep -oP '"id":"\K[^"]+')
        $PLAYBOOK diff $first last >../diff
        tail -n +4 ../diff | sed -E 's/[0-9a-f]{8,}/#/g'"#,
    )
}

#[test]
fn values_files_and_results_that_differ_are_listed() {
    let project = Project::new(indoc! {"
        model: {depth: 2, width: 8}
        steps:
        - id: fit
          matrix: {lr: [1, 2]}
          run: echo score=${{ lr * model.depth }} | tee $PLAYBOOK_OUTPUT >m${{ lr }}
          sources: data
          generates: m${{ lr }}
        - {id: check, run: 'test ${{ model.depth }} = 2', env: {MODE: 'd${{ model.depth }}'}}
    "})
    .file("data", "1");
    project.run("p.yml -j1").code(0);
    project.run("p.yml -j1").code(0);
    assert!(diff(&project).starts_with("The records do not differ"));
    project.write("data", "2");
    project.run("p.yml --set model.depth=3 --set lr=2").code(4);
    assert_eq!(
        diff(&project),
        indoc! {r#"
            Values
              model.depth  2 → 3       in fit, check
              lr           1, 2 → 2    in fit
              lr           (none) → 2  in check

            Settings
              generates  "m1", "m2" → "m2"  in fit
              env.MODE   "d2" → "d3"        in check

            Input files
              data  # → #  in fit

            Output files
              m1  # → (none)        in fit
              m2  # → #  in fit

            Results
              fit lr=1  status  ok (score="2") → not run
              fit lr=2  score   "4" → "6"
              check     status  ok → failed
        "#}
    );
}

#[test]
fn the_playbook_and_uncommitted_code_are_shown_line_by_line() {
    let lines = |edit: &str| {
        format!("#[playbook(f)]\ndef f(ctx):\n{}    return {edit}\n", "    pass\n".repeat(20))
    };
    let project = Project::python(&lines("1"), "steps:\n- {id: f, action: f}\n- run: echo a\n")
        .file(".gitignore", "__pycache__");
    project.shell(&format!("git init -q; {COMMIT} one"));
    project.write("f.py", lines("2"));
    project.ok();
    project.write("f.py", lines("3"));
    project.shell("sed -i 's/echo a/echo b/' p.yml");
    project.ok();
    assert_eq!(
        diff(&project),
        indoc! {"
            Code
              f.py  # → #  in f
            --- A p.yml
            +++ B p.yml
            @@ -1,4 +1,4 @@
             whitelist: [f.py]
             steps:
             - {id: f, action: f}
            -- run: echo a
            +- run: echo b
            --- A f.py
            +++ B f.py
            @@ -20,4 +20,4 @@
                 pass
                 pass
                 pass
            -    return 2
            +    return 3

            Results
              f  result  2 → 3
        "}
    );
    project.shell(&format!("{COMMIT} two"));
    project.ok();
    let text = diff(&project);
    assert!(text.contains("see `git diff # #`\n  uncommitted in A:\n"), "{text}");
    assert!(!text.contains("Results"), "{text}");
}

#[test]
fn a_package_of_another_version_is_listed() {
    let project = Project::python(
        "import tiny\n#[playbook(f)]\ndef f(ctx): pass",
        "python: env\nsteps: [{id: f, action: f}]",
    );
    project.shell(
        "python3 -m venv --without-pip env; cd env/lib/*/site-packages
        touch tiny.py; mkdir tiny-1.0.dist-info; echo tiny.py,, >tiny-1.0.dist-info/RECORD",
    );
    project.ok();
    project.shell("cd env/lib/*/site-packages; mv tiny-1.0.dist-info tiny-2.0.dist-info");
    project.ok();
    let text = diff(&project);
    assert!(text.starts_with("Packages\n  tiny  1.0") && text.contains("→ 2.0"), "{text}");
}

#[test]
fn a_difference_shows_no_secret_and_no_control_character() {
    let project = Project::new(indoc! {"
        secrets: {token: {file: token}}
        note: a
        steps: [{id: a, key: '${{ secrets.token }}', run: 'echo k=${{ key }} >$PLAYBOOK_OUTPUT'}]
    "})
    .file("token", "hunter2-first")
    .file("notes", "");
    project.shell(&format!("git init -q; {COMMIT} one"));
    project.ok();
    project.write("token", "hunter2-second");
    project.write("notes", "hunter2-second \x1b[2J\n");
    project.run("p.yml --set note=\x1b[2J").code(0);
    let text = diff(&project);
    assert!(text.contains("token has uncommitted changes that are not recorded"), "{text}");
    assert!(text.contains("+***") && !text.contains("hunter") && !text.contains('\x1b'), "{text}");
    project.run("diff last 1999").code(2).err_has(&["no run `1999`"]);
}

#[test]
fn the_last_two_runs_are_the_default_and_long_lists_show_where_they_differ() {
    let project = Project::new("steps: [{id: a, matrix: {n: [1, 2, 3, 4, 5, 6, 7]}, run: 'true'}]");
    project.ok();
    project.run("diff").code(2).err_has(&["only one run"]);
    project.run("p.yml --set n=[1,2,3,4,5,6,7,8]").code(0);
    project.run("diff last").code(2).err_has(&["both runs to compare are"]);
    let text = project.run("diff").code(0).out;
    assert!(text.contains("n  7 in common → 8, besides 7 in common"), "{text}");
    assert!(text.contains("a n=8  status  not run → ok\n"), "{text}");
}
