//! Tests of `playbook run`, `playbook list`, `args` and a playbook's own `--help`.

use indoc::indoc;

use crate::support::{Project, repository};

const TASKS: &str = indoc! {r#"
    mode: slow
    steps:
    - {id: build, run: "echo build in ${PWD##*/}"}
    - {id: lint, run: echo lint}
    - id: test
      needs: [build]
      run: echo test ${{ mode }}; printf '[%s]' ${{ args | words }}; echo
"#};

fn project(playbook: &str) -> Project {
    Project::new("").file("playbook.yml", playbook)
}

#[test]
fn run_finds_the_nearest_playbook_and_runs_in_its_folder() {
    let project = project(TASKS).file("../playbook.yml", "steps: [{run: echo outer}]");
    assert_eq!(
        project.shell("mkdir -p a/b; cd a/b; $PLAYBOOK run test mode=fast -- -k 'a b' '$(id)' x=1"),
        "build in project\ntest fast\n[-k][a b][$(id)][x=1]\n"
    );
    project.run("run -j1").code(0).out("build in project\nlint\ntest slow\n[]\n");
    project.write("a/playbook.yaml", "steps: [{run: [printenv, PWD]}]");
    let folder = format!("{}\n", project.path("a").display());
    assert_eq!(project.shell("cd a/b; $PLAYBOOK run"), folder);
    project.run("run -f a/playbook.yaml").code(0).out(&folder);
}

#[test]
fn a_folder_without_runs_shows_those_of_the_nearest_playbook() {
    let script = "mkdir a; cd a; $PLAYBOOK run build >/dev/null; \
        $PLAYBOOK logs last build; $PLAYBOOK runs --format json | wc -l";
    assert_eq!(project(TASKS).shell(script), "build in project\n1\n");
}

#[test]
fn the_steps_of_a_sub_workflow_are_listed_and_can_be_named() {
    let project = project("steps: [{id: docs, include: docs/p.yml}, {run: echo last}]").file(
        "docs/p.yml",
        indoc! {"
            hooks: {after_html: [{id: index, run: echo index}]}
            steps:
            - {id: html, run: echo html}
            - {id: pdf, needs: [], run: echo pdf}
            - {id: upload, tags: [never], needs: [html], run: echo upload}
        "},
    );
    let listed = project.run("list").code(0).out;
    let ids: Vec<_> = listed.split_whitespace().filter(|word| word.starts_with("docs")).collect();
    assert_eq!(ids, ["docs", "docs.html", "docs.index", "docs.pdf", "docs.upload"]);
    project.run("run -j1 docs.upload").code(0).out("html\nindex\nupload\n");
    project.run("run -j1").code(0).out("html\nindex\npdf\nlast\n");
    project.write("docs/p.yml", "steps: [{id: again, include: p.yml}]");
    assert!(project.run("list").code(0).out.contains("docs.again\n"));
}

#[test]
fn the_paths_of_flags_start_from_where_they_were_typed() {
    let project = project(TASKS).file("a/v.yml", "mode: mine");
    let printed =
        project.shell("cd a; $PLAYBOOK run test --vars v.yml --json e.json --report r.html");
    assert!(printed.contains("test mine"), "{printed}");
    assert!(project.has("a/e.json") && project.has("a/r.html") && !project.has("e.json"));
}

#[test]
fn run_explains_an_unknown_id_or_key_and_a_missing_playbook() {
    let tasks = project(TASKS);
    tasks.run("run tset").code(2).out("").errors(1).err_has(&["did you mean `test`?"]);
    tasks.run("run test mdoe=fast").code(2).out("").err_has(&["did you mean `mode`?"]);
    tasks.run("run test --step lint").code(2).out("");
    for command in ["run", "list"] {
        Project::new("").run(command).code(1).errors(1).err_has(&["there is no playbook.yml in"]);
    }
}

#[test]
fn a_strangers_playbook_in_a_folder_above_is_refused() {
    need!(nix::unistd::geteuid().is_root().then_some(()).ok_or("only root can give a file away"));
    let project = Project::new("").file("../playbook.yml", "steps: [{run: echo ran}]");
    project.shell("chown 4321 ../playbook.yml");
    project.run("run").code(5).out("").err_has(&["belongs to another user"]);
    project.run("run -f ../playbook.yml").code(0).out("ran\n");
}

#[test]
fn a_playbook_that_is_named_like_a_command_still_runs() {
    let project = project(TASKS).file("run", "steps: [{run: 'echo the file ${{ playbook }}'}]");
    project.run("run").code(0).out("the file run\n");
    project.run("-q run --keep-going").code(0).out("the file run\n");
    project.run("run build").code(0).out("build in project\n");
    project.write("run", "steps: [{run: ");
    project.run("run").code(3).out("");
    project.write("run", "#!/bin/sh\necho a script\n");
    project.write("list/file", "");
    assert!(project.run("run").code(0).out.contains("lint"));
    assert!(project.run("list").code(0).out.contains("lint"));
}

#[test]
fn args_are_no_context_and_a_context_key_hides_them() {
    let project = project(indoc! {"
        rate: ${{ args.rate }}
        steps:
        - {id: own, args: {rate: 2}, run: 'echo ${{ rate }}'}
        - {id: words, needs: [], run: 'echo ${{ args }}; ! grep args $PLAYBOOK_CONTEXT'}
    "});
    project
        .run("run -j1 -- 1 '${{ 1 + 1 }}'")
        .code(0)
        .out("2\n[\"1\",\"${{ 1 + 1 }}\"]\n")
        .err_lacks("warning");
    project.run("playbook.yml -j1").code(0).out("2\n[]\n");
    project.run("playbook.yml -- a").code(2).out("").err_has(&["playbook run -f FILE"]);
}

#[test]
fn words_that_no_step_reads_get_a_warning() {
    project(TASKS).run("run lint -- -k").code(0).err_has(&["no step that runs reads the words"]);
    project("args: [own]\nsteps: [{run: 'echo ${{ args[0] }}'}]")
        .run("run -- other")
        .code(0)
        .out("own\n")
        .err_has(&["own key `args` hides them"]);
}

#[test]
fn args_count_for_the_reuse_of_the_steps_that_use_them() {
    let project = project(indoc! {"
        whitelist: [f.py]
        steps:
        - {sources: [in], run: echo unaffected}
        - {sources: [in], run: 'echo script ${{ args | words }}'}
        - {sources: [in], env: {A: '${{ args | join }}'}, run: echo env $A}
        - {sources: [in], extra: '${{ args }}', action: f}
    "})
    .file("f.py", "#[playbook(f)]\ndef f(ctx): print('function', *ctx['extra'])\n")
    .file("in", "");
    project.run("run -- a").code(0).out("unaffected\nscript a\nenv a\nfunction a\n");
    project.run("run -- a").code(0).out("");
    project.run("run -- b").code(0).out("script b\nenv b\nfunction b\n");
}

#[test]
fn list_shows_ids_names_and_profiles_without_the_values_that_steps_need() {
    let project = project(indoc! {"
        include: [more.yml]
        profiles:
          # For the server
          ci: {}
        hooks: {after_ship: [{id: tell, run: touch ran}]}
        steps:
        - {id: ship, name: Ship it, tags: [never], run: 'echo ${{ required }}'}
        - {run: touch ran}
        - id: each
          steps: [{id: trim, name: \"a\\e[2Jb\", run: touch ran}]
        finally: [{name: Tidy, run: touch ran}]
    "})
    .file("more.yml", "steps: [{id: first, run: touch ran}]");
    let expected = indoc! {r"
        Steps:
          first
          ship       Ship it  [never]
          tell       [never]
          each
          each.trim  a\u{1b}[2Jb
          -          Tidy  (finally)
          (1 step with no id or name)

        Profiles:
          ci  For the server
    "};
    assert_eq!(project.shell("mkdir a; cd a; $PLAYBOOK list"), expected);
    project.run("list playbook.yml").code(0).out(expected);
    project.run("list p.yml").code(3).out("").errors(1);
    assert!(!project.has("ran"));
}

#[test]
fn help_lists_the_values_with_their_defaults_and_comments() {
    let project = project(indoc! {r#"
        # playbook.yml
        epochs: 100
        include: [more.yml]
        # The step size,
        # at the start
        rate: 0.10
        color: "red # not a comment" # It's the line's colour
        note: it's a#b  # An apostrophe
        model:  # The network
          # Not about `later`
          layers: [1, 2]
        later: ${{ epochs * 2 }}
        empty: ""
        vars:
          env: prod # A reserved name
        steps: [{run: touch ran}]
    "#})
    .file("more.yml", "seed: 1 # From another file");
    let values = indoc! {r#"
        of playbook.yml, which --set KEY=VALUE changes:
          seed    1                    From another file
          epochs  100
          rate    0.10                 The step size, at the start
          color   red # not a comment  It's the line's colour
          note    it's a#b             An apostrophe
          model   {"layers":[1,2]}     The network
          later   ${{ epochs * 2 }}
          empty   ""
          env     prod                 A reserved name
    "#};
    for line in ["playbook.yml --help", "-h -s a=1 playbook.yml", "run build --help"] {
        let help = project.run(line).code(0).out;
        let (usage, own) = help.split_once("\nValues ").unwrap();
        assert!(usage.contains("--keep-going"), "{usage}");
        assert_eq!(own, values, "{line}");
    }
    assert!(!project.run("--help").code(0).out.contains("epochs") && !project.has("ran"));
    project.run("absent.yml --help").code(0).err_has(&["cannot read absent.yml"]);
}

#[test]
fn plan_shows_the_ids_that_step_takes() {
    let project = Project::new("steps: [{id: unit_tests, name: Check the code, run: 'true'}]");
    assert!(project.run("plan p.yml").code(0).out.contains("unit_tests: Check the code"));
}

#[test]
fn this_projects_own_playbook_runs_its_scripts() {
    let mut project = project(&std::fs::read_to_string(repository("playbook.yml")).unwrap());
    let checks = ["check-static", "check-install"];
    for name in ["install-test-tools", "lint", "manual", "test", "package"].iter().chain(&checks) {
        let path = format!("scripts/{name}");
        assert!(repository(&path).is_file(), "{path}");
        project = project.executable(&path, &format!("#!/bin/sh\necho {name} \"$@\"\n"));
    }
    project.run("check playbook.yml").code(0).err_lacks("warning");
    project.run("run -j1").code(0).out("install-test-tools\nlint\nmanual\ntest\n");
    project.run("run test -- --unit yaml").code(0).out("install-test-tools\ntest --unit yaml\n");
    project.run("run package").code(0).out("package\n");
    let all = "install-test-tools\nlint\nmanual\ntest\npackage\ncheck-static\ncheck-install\n";
    project.run("run release -j1").code(0).out(all);
}

#[test]
fn list_and_completion_go_into_a_folder_that_a_step_includes() {
    let project = project("steps: [{id: docs, include: docs, theme: dark}]")
        .file("docs/playbook.yml", "steps: [{id: api, include: api, inner: 1}]")
        .file("docs/api/playbook.yml", "steps: [{id: html, run: echo}]");
    project.run("list").code(0).out("Steps:\n  docs\n  docs.api\n  docs.api.html\n");
    let offered = project.run("__complete -- playbook run ''").code(0).out;
    let offered: Vec<_> = offered.split_whitespace().collect();
    assert_eq!(offered, ["docs", "docs.api", "docs.api.html", "theme="]);
}

#[test]
fn flags_may_come_before_a_command_and_list_takes_the_file_as_run_does() {
    let project = project(TASKS).file("other.yml", "steps: [{id: run, run: echo other}]");
    for flags in ["-j1", "-qj 1", "--jobs=1 --keep-going", "--skip-tags list -f playbook.yml"] {
        project.run(&format!("{flags} run build")).code(0).out("build in project\n");
    }
    project.run("--step run other.yml").code(0).out("other\n");
    for line in ["list -f other.yml", "-f other.yml list", "list --file=other.yml"] {
        project.run(line).code(0).out("Steps:\n  run\n");
    }
    project.run("-j1 list").code(2).err_has(&["'-j'", "playbook list"]);
}
