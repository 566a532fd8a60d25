//! Tests of the commands `plan`, `context` and `schema`, and of the live display on a terminal.

use indoc::indoc;

use crate::support::{Project, Terminal, repository};

fn pipeline() -> Project {
    Project::new(indoc! {r#"
        steps:
        - {id: data, sources: in, run: echo 2 >$PLAYBOOK_OUTPUT}
        - {id: fit, matrix: {lr: [1, 2]}, run: 'touch ran${{ lr }}', size: '${{ steps.data }}'}
        - {name: 'Say "<b>" | x', needs: data, when: false, run: x, docker: some/image}
        - {id: pick, run: 'echo ${{ steps.fit }}'}
        finally: [{id: tidy, run: 'true'}]
    "#})
    .file("in", "")
    .env("DOCKER_HOST", "unix:///nowhere")
}

fn plan_rows(project: &Project, flags: &str) -> Vec<String> {
    let out = project.run(&format!("plan p.yml {flags}")).code(0).out;
    out.lines().skip(1).map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn plan_prints_what_would_run_where_and_why() {
    let project = pipeline();
    assert_eq!(
        plan_rows(&project, ""),
        [
            "1 data host run it has not succeeded yet",
            "2 fit lr=1 host 1 run it depends on what is known only in the run",
            "2 fit lr=2 host 1 run it depends on what is known only in the run",
            "3 Say \"<b>\" | x some/image 1 skip its `when` does not hold",
            "4 pick host 2,3 run it depends on what is known only in the run",
            "5 tidy host all run it is a step of `finally`",
        ]
    );
    assert!(!project.has("ran1") && !project.has("../state"));
    project.ok();
    assert_eq!(plan_rows(&project, "")[0], "1 data host skip it is up to date");
    assert_eq!(
        plan_rows(&project, "--resume")[1],
        "2 fit lr=1 host 1 skip it succeeded in an earlier run"
    );
    project.write("in", "new");
    assert_eq!(plan_rows(&project, "")[0], "1 data host run its source in has changed");
}

#[test]
fn plan_graph_prints_mermaid_with_escaped_labels() {
    pipeline().run("plan p.yml --graph").code(0).out(indoc! {r#"
        flowchart TD
          s1["1#58; data"]
          s2[["2#58; fit"]]
          s3["3#58; Say #34;#60;b#62;#34; #124; x"]
          s4["4#58; pick"]
          subgraph finally
          s5["5#58; tidy"]
          end
          s1 --> s2
          s1 --> s3
          s2 --> s4
          s3 --> s4
          s4 -.-> finally
    "#});
}

#[test]
fn context_prints_each_task_and_fills_in_results_once_they_exist() {
    let project = pipeline();
    let context = || project.run("context p.yml fit").code(0).out;
    assert!(
        context().contains("${{ steps.data }}") && context().contains("---\n"),
        "{}",
        context()
    );
    project.ok();
    assert!(
        context().contains("lr: 2  # p.yml:3") && context().contains("size: 2  # p.yml:3"),
        "{}",
        context()
    );
}

#[test]
fn the_schema_accepts_the_examples_and_rejects_invalid_playbooks() {
    let project = Project::new("").file(
        "valid.py",
        indoc! {r#"
        import json, sys, jsonschema, yaml
        schema = json.load(open("schema.json"))
        jsonschema.Draft7Validator.check_schema(schema)
        for name in sys.argv[1:]:
            print(jsonschema.Draft7Validator(schema).is_valid(yaml.safe_load(open(name))))
    "#},
    );
    project.write("schema.json", project.run("schema").code(0).out);
    let examples =
        format!("$(grep -rl --include=*.yml ^steps: '{}')", repository("examples").display());
    assert_eq!(project.shell(&format!("/usr/bin/python3 valid.py {examples} | sort -u")), "True\n");
    for (playbook, is_valid) in [
        ("steps: [{run: a, retry: '${{ n }}', timeout: 5m, mine: 1}]", true),
        ("steps: [{run: a, retry: often}]", false),
        ("steps: [{run: a, docker: {imgae: a}}]", false),
        ("steps: [{name: idle}]", false),
        ("finally: [{action: sys_file, contents: a}]", false),
        ("hooks: {during_a: []}", false),
    ] {
        project.write("p.yml", playbook);
        assert_eq!(
            project.shell("/usr/bin/python3 valid.py p.yml") == "True\n",
            is_valid,
            "{playbook}"
        );
    }
}

#[test]
fn the_live_display_appears_on_a_terminal_but_not_in_a_pipe() {
    let project = Project::new(
        "steps: [{id: fit, matrix: {n: [1, 2]}, run: until test -e go; do sleep 0.05; done; sleep 0.5}]",
    );
    let mut terminal = Terminal::start(&project, "p.yml -j2");
    terminal.type_and_expect("", "2 steps running, 0 done");
    project.write("go", "");
    terminal.type_and_expect("", "2 ok in");
    assert_eq!(terminal.wait(), Some(0));
    project.ok().err_lacks("running").err_lacks("\x1b");
}
