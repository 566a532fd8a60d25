//! Tests of the Python SDK in the sandbox, and of how its plugins are built. Each new blank costs
//! half a minute, so one test does all that one blank allows.

use std::collections::BTreeSet;

use indoc::{formatdoc, indoc};

use crate::plugin_authoring::{KINDS, with_toolchains};
use crate::plugin_http::Servers;
use crate::support::{Finished, Project};

/// Builds and tests the plugin `a`, which must take neither componentize-py nor the compiler.
#[track_caller]
fn test_quickly(project: &Project) -> Finished {
    project.run("plugin test a").err_lacks("Building").err_lacks("Compiling")
}

#[test]
fn a_python_action_is_built_once_and_each_edit_is_only_filled_in() {
    let project = need!(with_toolchains());
    project.run("plugin new a --lang python").code(0);
    project.run("plugin test a").code(0).err_has(&["Building Python"]);
    edits_are_tested(&project);
    project.write("a/plugin.py", include_str!("features.py"));
    the_sdk_works(&project);
    types_become_schemas(&project);
    each_call_has_its_own_randomness(&project);
}

fn edits_are_tested(project: &Project) {
    project.shell("sed -i s/Hello/Goodbye/ a/plugin.py");
    test_quickly(project).code(4).err_has(&["does not print this", "Goodbye, Ada!"]);

    project.write("a/words/hello.py", "from .rest import END\nWORD = 'Hel' + END");
    project.write("a/words/rest.py", "END = 'lo'");
    project.write("a/notes.py", "UNRELATED_SECRET = 1");
    project.shell("sed -i '1i from words.hello import WORD\ns/Goodbye/{WORD}/' a/plugin.py");
    test_quickly(project).code(0);
    let built = std::fs::read(project.path("a/a.wasm")).unwrap();
    project.shell(
        "grep -q 'END = ' a/a.wasm; test $(grep -c -e Goodbye, -e UNRELATED_SECRET a/a.wasm) = 0",
    );

    for (code, message) in [
        ("\ndef broken(:", &["SyntaxError", "plugin.py, line 2"][..]),
        ("\n\n1 / 0", &["ZeroDivisionError", "at plugin.py:3"]),
        ("", &["no code for action"]),
    ] {
        project.write("a/plugin.py", code);
        test_quickly(project).code(3).err_has(&["does not load"]).err_has(message);
    }
    assert!(std::fs::read(project.path("a/a.wasm")).unwrap() == built);
}

fn the_sdk_works(project: &Project) {
    let servers = Servers::start(project);
    let url = format!("http://127.0.0.1:{}", servers.port);
    let allow = "allow: {net: [127.0.0.1], read: [big], write: [out.bin], memory: 64MiB}";
    project.shell("truncate -s 80M a/tests/big");
    project.write("a/tests/cases.yml", formatdoc! {r#"
        - {{name: config, action: year, config: {{day: 2020-01}}, output: 'a: looking', result: 2020}}
        - {{name: traceback, action: year, error: 'in year'}}
        - {{name: import, action: unnamed, error: only that is built in}}
        - {{name: nan, action: diverge, result: {{loss: .nan, range: [-.inf, .inf]}}}}
        - {{name: capture, action: shout, allow: {{exec: [sh]}}, result: [3, HI, "b\n"]}}
        - {{name: no exec, action: shout, error: 'allow: {{exec: [sh]}}'}}
        - {{name: chunks, action: post, {allow}, context: {{url: '{url}'}}, result: ['2', '2659403885', None]}}
        - {{name: upload, action: post, {allow}, context: {{url: '{url}', file: big}}, result: ['83886080']}}
        - {{name: full, action: post, {allow}, context: {{url: '{url}/full', file: big}}, error: '413: no room'}}
        - {{name: download, action: download, {allow}, context: {{url: '{url}/zeros/80', file: out.bin}}, result: 83886080}}
        - {{name: cut, action: download, {allow}, context: {{url: '{url}/cut', file: out.bin}}, error: broke off}}
        - {{name: echo, action: echo, allow: {{net: [127.0.0.1]}}, context: {{url: '{url}/echo'}}, result: 8388608}}
        - {{name: no net, action: post, context: {{url: '{url}'}}, error: 'allow: {{net:'}}
        - {{name: no url, action: post, context: {{url: a}}, error: not an HTTP URL}}
    "#});
    assert!(test_quickly(project).code(0).out.ends_with("14 passed, 0 failed\n"));
}

fn types_become_schemas(project: &Project) {
    assert!(project.run("plugin inspect a/a.wasm").code(0).out.contains("Where to send it."));
    project.write("p.yml", "plugins: {a: a/a.wasm}\nsteps: [{action: a.post, url: a, fiel: b}]");
    project.run("check p.yml").code(3).err_has(&["did you mean `file`"]);
    project.write(
        "p.yml",
        "plugins: {a: {src: a/a.wasm, config: {dy: a}}}\nsteps: [{action: a.year}]",
    );
    project.run("check p.yml").code(3).err_has(&["did you mean `day`"]);
}

fn each_call_has_its_own_randomness(project: &Project) {
    project.write("p.yml", "plugins: {a: a/a.wasm}\nsteps: [{action: a.draw}, {action: a.draw}]");
    let printed = project.ok().out + &project.ok().out;
    assert_eq!(printed.split_whitespace().collect::<BTreeSet<_>>().len(), 20, "{printed}");
}

/// The templates share one blank here, whose world exports every kind.
#[test]
fn the_code_of_every_python_template_passes_its_own_test() {
    let project = need!(with_toolchains());
    let exports = KINDS.map(|kind| format!("export playbook:plugin/{kind}@1.1.0;")).join(" ");
    for kind in KINDS {
        project.run(&format!("plugin new {kind} --kind {kind} --lang python")).code(0);
        project.write(&format!("{kind}/other_kinds.py"), include_str!("other_kinds.py"));
        project.shell(&format!(
            "cd {kind}; echo import other_kinds >>plugin.py
            sed -i 's|export playbook.*|{exports}|' wit/world.wit"
        ));
        let tested = project.run(&format!("plugin test {kind}")).code(0);
        assert_eq!(tested.err.contains("Building"), kind == KINDS[0], "{kind}: {}", tested.err);
    }
}

#[test]
#[ignore = "slow: scripts/test --all runs it"]
fn a_filled_blank_has_the_code_that_compiling_it_gives() {
    let project = need!(with_toolchains());
    project.run("plugin new a --lang python").code(0);
    project.run("plugin build a").code(0);
    let entry = "../cache/playbook/plugins/$(sha256sum <a/a.wasm | head -c 64)-*";
    project.shell(&format!("mv {entry} filled"));
    project.run("plugin test a --no-build").code(0).err_has(&["Compiling"]);
    project.shell(&format!("cmp {entry} filled"));
}

#[test]
#[ignore = "slow: scripts/test --all runs it"]
fn a_changed_package_or_a_data_file_leads_to_a_new_build() {
    let project = need!(with_toolchains());
    project.run("plugin new a --lang python").code(0);
    project.shell("python3 -m venv --without-pip a/.venv");
    let package = project.shell("echo a/.venv/lib/*/site-packages").trim().to_owned() + "/other.py";
    let plugin = |code: &str| {
        let action = indoc! {"
            from playbook_sdk import action
            @action
            def get(context):
                print(random.random())
                return VALUE
        "};
        project.write("a/plugin.py", format!("import random\n{code}\n{action}"));
    };
    let expect = |value: &str| {
        project.write("a/tests/cases.yml", format!("- {{name: a, action: get, result: {value}}}"));
    };
    project.write(&package, "VALUE = 1\nMORE = 2");
    plugin("from other import VALUE");
    expect("1");
    project.run("plugin test a").code(0);
    plugin("from other import MORE as VALUE");
    expect("2");
    test_quickly(&project).code(0);
    project.write(&package, "VALUE = 1\nMORE = 3");
    expect("3");
    project.run("plugin test a").code(0).err_has(&["Building Python"]);

    project.write(
        "a/dynamic.py",
        "import pathlib\nVALUE = pathlib.Path(__file__).with_name('data').read_text()",
    );
    project.write("a/data", "read");
    plugin("import other\nVALUE = __import__('dynamic').VALUE");
    expect("read");
    project.run("plugin test a").code(0).err_has(&["from scratch"]);
    project.write("p.yml", "plugins: {a: a/a.wasm}\nsteps: [{action: a.get}]");
    assert_ne!(project.ok().out, project.ok().out);
}
