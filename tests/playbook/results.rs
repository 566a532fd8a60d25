//! Tests that a step's result keeps its type across languages, plugins, containers and runs.

use indoc::{formatdoc, indoc};

use crate::support::docker::{PYTHON, SHELL, engine};
use crate::support::{Project, installed};

const DATA: &str = r#"{"int":3,"float":0.5,"text":"007","yes":true,"none":null,"list":[1,"é\n"],"map":{"z":1,"a":{}}}"#;

const CODE: &str = indoc! {r#"
    import json, pathlib
    #[playbook(make)]
    def make(ctx): return json.loads(ctx.text)
    #[playbook(pass_on)]
    def pass_on(ctx): return ctx.got
    #[playbook(show)]
    def show(ctx): print(json.dumps(ctx.got, separators=(",", ":"), ensure_ascii=False))
    #[playbook(evaluate)]
    def evaluate(ctx): return eval(ctx.text)
    #[playbook(describe)]
    def describe(ctx): print(repr(dict(ctx)["got"]))
"#};

/// Passes `DATA` through `steps`. Each step gets the previous result as `got`, and must return it.
fn assert_result_passes_through(project: &Project, top: &str, steps: &[&str]) {
    let steps: Vec<_> = (1..)
        .zip(steps.iter().chain(&["action: show"]))
        .map(|(n, keys)| format!("- {{id: s{n}, got: '${{{{ steps.s{} }}}}', {keys}}}", n - 1))
        .collect();
    let first = format!("- {{id: s0, action: make, text: '{DATA}'}}");
    project.write("p.yml", format!("{top}\nsteps:\n{first}\n{}", steps.join("\n")));
    project.ok().out(&format!("{DATA}\n"));
}

const BY_SHELL: &str = "run: 'printf %s ${{ got }} >$PLAYBOOK_OUTPUT'";
const BY_PLUGIN: &str = "action: probe.return, text: '${{ got | tojson }}'";

#[test]
fn a_result_keeps_its_type_between_languages_and_plugins() {
    need!(installed("node").and(installed("ruby")));
    let project = need!(Project::with_probe(""))
        .file("f.py", CODE)
        .file("f.js", "//[playbook(js)]\nfunction js(ctx) { return ctx.got }")
        .file("f.rb", "#[playbook(rb)]\ndef rb(ctx) = ctx['got']");
    assert_result_passes_through(
        &project,
        "whitelist: [f.py, f.js, f.rb]\nplugins: {probe: probe.wasm}",
        &[BY_SHELL, "action: js", BY_PLUGIN, "action: rb", "action: pass_on"],
    );
}

#[test]
fn a_result_keeps_its_type_across_containers() {
    need!(engine());
    let project = need!(Project::with_probe("")).file("f.py", CODE);
    assert_result_passes_through(
        &project,
        "whitelist: [f.py]\nplugins: {probe: probe.wasm}",
        &[
            &format!("action: pass_on, docker: {PYTHON}"),
            &format!("{BY_SHELL}, docker: {SHELL}"),
            &format!("{BY_PLUGIN}, docker: scratch"),
        ],
    );
    project.left_nothing();
}

fn returning(python: &str, second: &str) -> Project {
    let playbook = formatdoc! {r#"
        steps:
        - {{id: a, action: evaluate, text: "{python}"}}
        - {second}
    "#};
    Project::python(CODE, &playbook)
}

#[test]
fn values_that_json_would_lose_survive_in_a_result_and_in_the_journal() {
    let python = "[(1, 2.0), pathlib.Path('a'), float('nan'), {1: 2**70}, 'NO', '1e3', '~', '']";
    let project = returning(python, "{id: b, action: describe, got: '${{ steps.a }}'}");
    let expected = "[[1, 2.0], 'a', nan, {1: 1180591620717411303424}, 'NO', '1e3', '~', '']\n";
    project.ok().out(expected);
    project.run("p.yml --step b").code(0).out(expected).err_lacks("Step 1");
}

#[test]
fn a_result_that_is_not_data_fails_only_the_step_that_uses_it() {
    returning("object()", "run: echo ${{ status.a }}").ok().out("ok\n");
    returning("object()", "run: echo ${{ steps.a }}")
        .fails(4)
        .err_has(&["step 2", "`steps.a` is not data"]);
}

#[test]
fn a_key_that_a_result_lacks_fails_the_step_that_uses_it_with_its_line() {
    returning("{'loss': 1}", "run: echo ${{ steps.a.los }}")
        .fails(4)
        .errors(1)
        .err_has(&["p.yml:4", "did you mean `loss`?"]);
}
