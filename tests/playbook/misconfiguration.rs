//! Tests that playbook rejects keys and flags that would silently do nothing, or the wrong thing.

use indoc::{formatdoc, indoc};

use crate::support::Project;

#[track_caller]
fn assert_refused(project: &Project, message: &[&str]) {
    project.fails(3).err_has(message);
    assert!(!project.has("ran"));
}

fn with_key(key: &str) -> Project {
    Project::new(&format!("steps:\n- run: touch ran\n  {key}"))
}

#[test]
fn another_tools_key_is_an_error_with_the_right_spelling() {
    for (key, fix) in [
        ("if: false", "`when`"),
        ("depends_on: [a]", "`needs`"),
        ("continue-on-error: true", "`on_failure: continue`"),
        ("working-directory: a", "`cwd`"),
        ("uses: actions/checkout@v4", "`action`"),
        ("image: debian", "`docker: IMAGE`"),
        ("environment: {A: b}", "`env`"),
        ("retries: 2", "`retry`"),
        ("gpus: 1", "`resources"),
        ("dokcer: debian", "did you mean `docker`?"),
        ("Timeout: 1s", "did you mean `timeout`?"),
    ] {
        assert_refused(&with_key(key), &["p.yml:3", fix, "`vars:`"]);
        with_key(&format!("vars: {{{key}}}")).ok().err_lacks("warning");
    }
    for key in ["image: debian", "timeout: 1s", "before_script: [a]"] {
        assert_refused(&Project::new(&format!("{key}\nsteps: [{{run: touch ran}}]")), &["p.yml:1"]);
    }
}

#[test]
fn another_tools_key_is_ordinary_context_if_something_reads_it() {
    for playbook in [
        "steps: [{run: 'echo ${{ image }}', image: a}]",
        "steps: [{run: 'true', when: runs > 1, runs: 2}]",
        "out: ${{ dir }}/a\nsteps: [{run: 'true', dir: a}]",
        "dir: sub\ninclude: ${{ dir }}/base.yml\nsteps: []",
        "image: &image a\nsteps: [{run: 'true', name: *image}]",
        "steps: [{run: cat $PLAYBOOK_CONTEXT, image: a}]",
        "steps: [{run: sh sub/reads.sh, image: a}]",
        "whitelist: [f.py]\nsteps: [{action: f, image: a}]",
        "whitelist: [g.py]\nretries: 1\nsteps: [{action: g, dir: a}]",
    ] {
        Project::new(playbook)
            .file("sub/base.yml", "a: 1")
            .file("sub/reads.sh", "cat $PLAYBOOK_CONTEXT")
            .file("f.py", "#[playbook(f)]\ndef f(ctx): return ctx.image")
            .file("g.py", "#[playbook(g)]\ndef g(ctx): return dict(ctx)")
            .ok()
            .err_lacks("warning");
    }
    let code = "#[playbook(f)]\ndef f(ctx):\n    image = open('ran', ctx.mode)";
    assert_refused(
        &Project::python(code, "steps: [{action: f, mode: w, image: debian}]"),
        &["`image`"],
    );
}

#[test]
fn unindented_keys_after_an_empty_reserved_mapping_are_an_error() {
    assert_refused(&with_key("env:\n  MODE: live"), &["p.yml:4", "indent it under `env`"]);
    assert_refused(&with_key("docker:\n  network: none"), &["p.yml:4", "indent it under `docker`"]);
    assert_refused(&with_key("matrix:\n  seed: [1, 2]"), &["p.yml:4", "indent it under `matrix`"]);
    with_key("docker: null\n  network: none").ok();
    with_key("docker:\n  epochs: 3").ok();
}

#[test]
fn a_conflict_between_values_of_two_included_files_is_an_error() {
    let project = |top: &str, key: &str, script: &str| {
        let part = |name: &str| format!("{}\nsteps:\n- run: {script}", key.replace("NAME", name));
        Project::new(&format!("include: [api.yml, web.yml]\n{top}"))
            .file("api.yml", part("api"))
            .file("web.yml", part("web"))
    };
    assert_refused(
        &project("", "part: NAME", "touch ran ${{ part }}"),
        &["api.yml:1", "web.yml:1"],
    );
    assert_refused(&project("", "env: {PART: NAME}", "touch ran $PART"), &["`PART`"]);
    assert_refused(&project("", "docker: NAME", "touch ran"), &["`docker`"]);
    project("part: both", "part: NAME", "echo ${{ part }}").ok().out("both\nboth\n");
    project("", "part: NAME", "echo ${{ part }}")
        .run("p.yml -s part=set")
        .code(0)
        .out("set\nset\n");
    project("", "about: NAME", "echo unread").ok();
    project("", "part: NAME", "echo ${{ part }}")
        .file("web.yml", "part: settings")
        .ok()
        .out("settings\n");
}

#[test]
fn a_shell_variable_in_a_path_is_an_error() {
    for (key, name) in [
        ("cwd: $HOME/a", "HOME"),
        ("generates: ['${OUT}/a']", "OUT"),
        ("env: {PATH: './bin:$PATH'}", "PATH"),
        ("env: {FLAGS: '$FLAGS -g'}", "FLAGS"),
        ("docker: {image: a, volumes: ['$PWD:/a']}", "PWD"),
        ("cwd: ${{ out }}/a\n  out: $SCRATCH/runs", "SCRATCH"),
    ] {
        assert_refused(&with_key(key), &[&format!("${{{{ env.{name} }}}}"), "${{ '$' }}"]);
    }
    let deploy = "steps: [{action: sys_deploy, services: \
        [{service: a, container: {image: a, volumes: ['/$DATA:/a']}}]}]";
    assert_refused(&Project::new(deploy), &["${{ env.DATA }}"]);
    let project = Project::new(indoc! {r#"
        steps:
        - {action: sys_file, path: "${{ '$' }}HOME", contents: $HOME}
        - {run: echo $PRICE, env: {PRICE: $5 or $MORE}}
    "#});
    project.ok().out("$5 or $MORE\n");
    assert_eq!(project.read("$HOME"), "$HOME");
}

#[test]
fn another_tools_file_gets_advice_about_playbooks() {
    for (file, message) in [
        (
            "on: push\njobs:\n  a:\n    runs-on: x\n    steps: [{run: 'echo ${{ github.sha }}'}]",
            "GitHub Actions",
        ),
        ("version: '3'\nrun: once\ntasks:\n  a: {cmds: [make]}", "Task"),
        ("services:\n  db: {image: postgres}", "Docker Compose"),
        ("stages: [build]\nbuild:\n  script: [make]", "GitLab CI"),
        ("steps:\n  greet:\n    run: echo hello", "must be a list"),
    ] {
        Project::new(file).fails(3).errors(1).err_has(&["p.yml:", message, "list"]);
    }
}

#[test]
fn text_that_yaml_would_misread_is_an_error() {
    assert_refused(&Project::new("steps:\n- run: ! touch ran"), &["p.yml:2", "`!`"]);
    assert_refused(&with_key("model:\n    depth:\u{a0}3"), &["p.yml:4", "no-break space"]);
}

const SHOW: &str = "#[playbook(f)]\ndef f(ctx): print(repr(ctx.x))";

#[test]
fn a_value_of_the_set_flag_takes_the_type_of_the_value_that_it_replaces() {
    for (old, typed, expected) in [
        ("x: a", "fixes #12", Ok("'fixes #12'")),
        ("x: a", "83e20", Ok("'83e20'")),
        ("x: a", "007", Ok("'007'")),
        ("x: a", "[WIP] a: b", Ok("'[WIP] a: b'")),
        ("x: a", "", Ok("''")),
        ("x: a", "null", Ok("None")),
        ("x: a", "[1, b]", Ok("[1, 'b']")),
        ("x: ${{ env.UNSET | default('a') }}", "1.10", Ok("'1.10'")),
        ("x: true", "No", Ok("False")),
        ("x: true", "maybe", Err("true or false")),
        ("x: 3", "0.5", Ok("0.5")),
        ("x: 0.1", "1", Ok("1.0")),
        ("x: 3", "'ten'", Ok("'ten'")),
        ("x: 3", "ten", Err("must be a number")),
        ("x: 3", "", Err("must be a number")),
        ("x: 3", "12e4567", Err("must be a number")),
        ("x: [1]", "2", Err("must be a list")),
        ("", "a #b", Ok("'a #b'")),
        ("", "12e4567", Ok("'12e4567'")),
        ("", "3", Ok("3")),
        ("", "[1, 2", Err("brackets closed")),
    ] {
        let project = Project::python(SHOW, &format!("{old}\nsteps: [{{action: f}}]"));
        let run =
            project.run(&format!("p.yml -s {}", shlex::try_quote(&format!("x={typed}")).unwrap()));
        match expected {
            Ok(shown) => run.code(0).out(&format!("{shown}\n")),
            Err(message) => run.code(2).err_has(&[message]),
        };
    }
}

#[test]
fn setting_a_key_that_no_step_reads_is_a_usage_error() {
    let script = Project::new(
        "stage: a\nmodel: {depth: 1}\nsteps: [{run: 'echo ${{ stage }} ${{ model.depth }} ${{ opt | default(0) }}'}]",
    );
    script
        .run("p.yml -s stgae=b")
        .code(2)
        .out("")
        .err_has(&["did you mean `stage`?", "--set +stgae"]);
    script.run("p.yml -s model.dpeth=2").code(2).err_has(&["did you mean `depth`?"]);
    script.run("p.yml -s unrelated=1").code(2).err_has(&["read by no step"]);
    script.run("p.yml -s +unrelated=1 -s opt=2").code(0).out("a 1 2\n");
    let function = Project::python(SHOW, "epochs: 1\nx: {depth: 1}\nsteps: [{action: f}]");
    function.run("p.yml -s epocs=2").code(2).err_has(&["did you mean `epochs`?"]);
    function.run("p.yml -s unrelated=1 -s x.width=2").code(0).out("{'depth': 1, 'width': 2}\n");
}

fn sweep(before: &str, axis: &str) -> Project {
    Project::python(
        "#[playbook(f)]\ndef f(ctx): return repr(ctx.x)",
        &formatdoc! {"
        steps:
        {before}
        - {{id: a, action: f, matrix: {{x: {axis}}}}}
        - run: echo ${{{{ steps.a | map(attribute='matrix.x') | list }}}} ${{{{ steps.a | map(attribute='result') | join(' ') }}}}
    "},
    )
}

#[test]
fn narrowing_an_axis_keeps_the_type_of_its_values() {
    let versions = sweep("", "['3.9', '3.11']").file("v.yml", "x: 3.10");
    versions.run("p.yml -s x=3.10").code(0).out("[\"3.10\"] '3.10'\n");
    versions.run("p.yml --vars v.yml").code(0).out("[\"3.10\"] '3.10'\n");
    let numbers = sweep("", "[1, 2]");
    numbers.run("p.yml -s 'x=[3, 4]'").code(0).out("[3,4] 3 4\n");
    numbers.run("p.yml -s 'x=${{ 2 + 3 }}'").code(0).out("[5] 5\n");
    numbers.run("p.yml -s x=ten").code(2).err_has(&["must be a number"]);
}

#[test]
fn a_layer_that_replaces_an_axis_is_an_error() {
    let message = ["labels of the runs would be wrong"];
    sweep("", "[{a: 1}, {a: 2}]").run("p.yml -s x.a=5").code(3).err_has(&message);
    sweep("- {action: sys_fork, grid: [{x: [7]}]}", "[1, 2]").fails(3).err_has(&message);
    sweep("- {action: sys_vars, states: {from: v.yml}}", "[1, 2]")
        .file("v.yml", "x: 5")
        .fails(4)
        .err_has(&message);
}

#[test]
fn exclude_leaves_out_the_combinations_that_match() {
    let project = |rules: &str| {
        Project::new(&format!(
            "steps: [{{run: 'echo ${{{{ n }}}}${{{{ os.name }}}}', matrix: {{n: [1, 2], os: [{{name: a, bits: 64}}, {{name: b}}], exclude: {rules}}}}}]"
        ))
    };
    project("[{n: 1, os: {name: b}}]").run("p.yml -j1").code(0).out("1a\n2a\n2b\n");
    project("[{os: {bits: 64}}, {n: 2}]").ok().out("1b\n");
    project("[]").run("p.yml -j1").code(0).out("1a\n1b\n2a\n2b\n");
    project("[{n: 1}, {n: 2}]").ok().out("").err_has(&["its matrix is empty"]);
    project("[{n: 1, so: b}]").fails(3).err_has(&["`so`, which is no axis"]);
    project("[{other: 1}]").fails(3).err_has(&["one more axis"]);
    Project::new("steps: [{run: 'echo ${{ exclude }}', matrix: {n: [1], exclude: [a]}}]")
        .ok()
        .out("a\n");
}

#[test]
fn two_tasks_of_a_sweep_cannot_generate_the_same_path() {
    let message = ["two runs of this step generate model", "`seed=0` and `seed=1`"];
    assert_refused(&with_key("matrix: {seed: [0, 1]}\n  generates: ./model"), &message);
    let fork = "steps:\n- {action: sys_fork, grid: [{seed: [0, 1]}]}\n- {run: touch ran model, generates: model}";
    assert_refused(&Project::new(fork), &message);
    Project::new(indoc! {"
        steps:
        - {id: a, run: 'echo [0,1] >$PLAYBOOK_OUTPUT'}
        - {run: touch model, generates: model, matrix: {seed: '${{ steps.a }}'}}
    "})
    .run("p.yml -j1")
    .code(3)
    .err_has(&message);
    with_key("matrix: {seed: [0, 1]}\n  generates: ran\n  when: seed == 0").ok();
}

#[test]
fn a_misspelt_key_in_a_profile_or_a_file_of_variables_is_an_error() {
    let project = Project::new("epochs: 1\nsteps: [{run: 'echo ${{ epochs }}'}]")
        .file("typo.yml", "epoch: 9")
        .file("other.yml", "seed: 9");
    project.run("p.yml --vars typo.yml").code(3).err_has(&["typo.yml:1", "did you mean `epochs`"]);
    project.run("p.yml --vars other.yml").code(0).out("1\n");
    project.write("p.yml", project.read("p.yml") + "\nprofiles: {big: {epoch: 9}}");
    project.run("p.yml -p big").code(3).err_has(&["did you mean `epochs`"]);
}

#[test]
fn a_misspelt_tag_to_skip_is_a_usage_error() {
    let project = Project::new("steps: [{tags: deploy, run: echo deployed}]");
    project.run("p.yml --skip-tags deplyo").code(2).out("").err_has(&["`deploy`"]);
}

#[test]
fn narrowing_a_sweep_to_what_it_excludes_is_an_error() {
    Project::new("steps: [{matrix: {n: [1, 2], exclude: [{n: 1}]}, run: 'echo ${{ n }}'}]")
        .run("p.yml --set n=1")
        .code(3)
        .err_has(&["leaves out every run"]);
}
