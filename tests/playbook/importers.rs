//! Tests of `--from` and `playbook import`. As an importer, the probe returns its input file as its
//! output.

use crate::support::Project;

fn with_importer_output(answer: &str) -> Result<Project, String> {
    Ok(Project::with_probe("")?.file("in.txt", answer))
}

const RUN: &str = "in.txt --from ./probe.wasm";

#[test]
fn an_imported_playbook_behaves_the_same_when_it_is_run_directly_or_printed_first() {
    let project = need!(with_importer_output(
        "playbook: {x: '3.10', no: NO, steps: [{run: \"cat $PLAYBOOK_CONTEXT\\necho '$${{'\"}]}\nwarnings: [\"mind\\e\"]"
    ));
    let expected = r#""x":"3.10","no":"NO"}${{"#;
    let ran = project.run(RUN).code(0).err_has(&["warning: in.txt: mind\\u{1b}"]);
    assert!(ran.out.contains(expected), "{}", ran.out);
    project.write("p.yml", project.run(&format!("import {RUN}")).code(0).out);
    assert!(project.ok().out.contains(expected));
    project.run("import p.yml").code(3).err_has(&["a playbook already"]);
}

#[test]
fn an_importer_gets_its_arguments_and_facts_and_nothing_else() {
    let project = need!(with_importer_output("print: \"text\\n\""));
    project.shell(
        "git init -qb trunk; git -c user.name=a -c user.email=a@b commit -qm a --allow-empty",
    );
    project.run(&format!("{RUN} -- context --flag")).code(0).out("text\n").err_has(&[
        r#""args":["context","--flag"]"#,
        r#""os":"linux""#,
        r#""branch":"trunk""#,
        r#""count":1"#,
        r#""modified":0,"name":"project""#,
    ]);
    project
        .run(&format!("{RUN} -- read in.txt"))
        .code(3)
        .out("")
        .err_has(&["cannot import in.txt"]);
    Project::new("steps: []").run("p.yml -- x").code(2).err_has(&["for an importer"]);
}

#[test]
fn errors_in_an_imported_playbook_point_into_the_original_file() {
    need!(with_importer_output(
        "playbook: {steps: [{run: touch ran}, {run: x, retry: soon}]}\nlines: [1, 3]\n# the third"
    ))
    .run(RUN)
    .code(3)
    .err_has(&["in.txt:3:1", "# the third", "`retry` must be"]);
}

#[test]
fn bundled_importers_name_characters_pasted_from_a_web_page() {
    for tool in ["pups", "habitus", "buildrunner", "pyats", "freight-forwarder"] {
        for (text, line, cause) in [
            ("```yaml\na: 1\n```\n", 1, "this is Markdown's fence"),
            ("a:\n  b:\u{a0}1\n  c: 2\n", 2, "a no-break space"),
        ] {
            // playbook's own YAML parser reads Habitus files, and it reports columns too.
            let place =
                if tool == "habitus" { format!("line {line},") } else { format!("in.yml:{line}:") };
            let project = Project::new("").file("in.yml", text).env("VCSINFO_ID", "a");
            let project = project.env("VCSINFO_BRANCH", "main").env("VCSINFO_NUMBER", "1");
            project.run(&format!("import in.yml --from {tool}")).code(3).err_has(&[&place, cause]);
        }
    }
}

#[test]
fn an_importer_can_pass_on_a_failed_steps_exit_code() {
    for (pass, code) in [(true, 77), (false, 4)] {
        need!(with_importer_output(&format!(
            "playbook: {{steps: [{{run: exit 77}}]}}\npass_exit_code: {pass}"
        )))
        .run(RUN)
        .code(code);
    }
}

#[test]
fn an_importers_output_is_validated_and_subject_to_the_policy() {
    let project = need!(with_importer_output(""));
    for answer in [
        "[1]",
        "{}",
        "{playbook: {steps: []}, print: a}",
        "{playbook: {steps: []}, lines: a}",
        "playbook: 1",
    ] {
        project.write("in.txt", answer);
        project.run(RUN).code(3).errors(1);
    }
    project.write("in.txt", "playbook: {steps: [{run: touch ran}]}");
    project.write("policy.yml", "host_steps: false");
    project.run(&format!("{RUN} --policy policy.yml")).code(5);
    assert!(!project.has("ran"));
    project.run("in.txt --from http").code(3).err_has(&["not an importer"]);
    project.run("in.txt --from nothing").code(3).err_has(&["no bundled importer `nothing`"]);
}

#[test]
fn an_importers_variables_are_secrets_and_are_not_printed() {
    let project = need!(with_importer_output(
        "playbook: {secrets: {s: {env: S}}, steps: [{run: 'echo ${{ secrets.s }} | tee got'}]}\nvariables: {S: hush-hush}"
    ));
    project.run(RUN).code(0).out("***\n");
    assert_eq!(project.read("got"), "hush-hush\n");
    let printed = project.run(&format!("import {RUN}")).code(0).err_has(&["set S"]).out;
    assert!(!printed.contains("hush"), "{printed}");
}

#[test]
fn an_importer_that_is_not_bundled_cannot_request_grants() {
    need!(with_importer_output("wants: {read: [.]}"))
        .run(RUN)
        .code(3)
        .err_has(&["either `playbook` or `print`"]);
}
