//! Tests of context transformers: `transform`, and the bundled `dotenv` and `require`.

use crate::support::Project;

const SHOW: &str = "run: cat $PLAYBOOK_CONTEXT";

fn bundled(name: &str, keys: &str, context: &str) -> Project {
    Project::new(&format!(
        "plugins: {{t: {{src: 'bundled:{name}', {keys}}}}}\ntransform: t\n{context}\nsteps:\n- {SHOW}"
    ))
}

#[test]
fn transformers_run_in_order_on_the_layered_context() {
    let project = need!(Project::with_probe(&format!(
        "plugins:
  a: {{src: probe.wasm, config: {{set: {{x: a, new: [1.5]}}, remove: [gone, absent]}}}}
  b: {{src: probe.wasm, config: {{do: context, set: {{x: b}}}}}}
transform: [a, b]
x: old
gone: 1
steps:
- {SHOW}
- {SHOW}
  transform: null
"
    )));
    project
        .run("p.yml --set y=2")
        .code(0)
        .out(r#"{"playbook":"p.yml","x":"b","y":2,"new":[1.5]}{"playbook":"p.yml","x":"old","gone":1,"y":2}"#)
        .err_has(&[r#"INFO b: {"playbook":"p.yml","x":"a","y":2,"new":[1.5]}"#]);
    assert!(project.run("context p.yml 1").code(0).out.contains("x: b  # transform b"));
    project.run("check p.yml").code(0).err_lacks("INFO b:");
}

#[test]
fn a_transformer_cannot_change_reserved_keys() {
    let project = need!(Project::with_probe(""));
    for change in [
        "set: {run: x}",
        "set: {docker: x}",
        "set: {action: x}",
        "set: {sys_x: 1}",
        "remove: [name]",
    ] {
        project.probing(
            &format!("config: {{{change}}}"),
            "{name: n, run: touch ran, transform: probe}",
        );
        project.fails(4).errors(1).err_has(&["`probe` tried to change the reserved key"]);
    }
    assert!(!project.has("ran"));
    // A transformer may return reserved keys unchanged, and may change a key under `vars` that has
    // a reserved name.
    project
        .probing("", "{name: n, action: probe.nothing, x: .inf, transform: probe}")
        .ok()
        .err_has(&["x: .inf"]);
    project.probing(
        "config: {set: {env: new}}",
        "{action: probe.context, vars: {env: old}, transform: probe}",
    );
    assert!(project.ok().out.contains(r#""env":"new""#));
}

#[test]
fn a_failing_transformer_fails_its_step() {
    let project = need!(Project::with_probe(""));
    for (keys, message) in [
        ("config: {do: fail, text: no}", "says: no"),
        ("config: {set: [1]}", "not an object"),
        ("config: {do: sleep}", "time limit of 10s"),
    ] {
        project.probing(keys, "{run: echo first}, {run: echo second, transform: probe}");
        project.fails(4).out("first\n").err_has(&["step 2", message]);
    }
    project.probing("", "{run: x, transform: [prob]}").fails(3).err_has(&["did you mean `probe`?"]);
    bundled("http", "", "").fails(3).errors(1).err_has(&["does not export `context-transformer`"]);
}

#[test]
fn dotenv_adds_keys_however_the_file_was_saved() {
    let text = "# note\nexport A=1\nB='é ${{ x }}'\nkept=file\n";
    let utf16: Vec<u8> =
        format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let project =
        bundled("dotenv", "config: {file: conf/a.env}, allow: {read: [conf]}", "kept: own");
    for bytes in [text.into(), format!("\u{FEFF}{}", text.replace('\n', "\r\n")).into(), utf16] {
        project.write("conf/a.env", bytes);
        project.ok().out(r#"{"playbook":"p.yml","kept":"own","A":"1","B":"é ${{ x }}"}"#);
    }
    project.write("conf/a.env", "A=1\nhunter2\n");
    project.fails(4).err_has(&["conf/a.env:2"]).err_lacks("hunter2");

    let project = bundled("dotenv", "config: {override: true}, allow: {read: [.]}", "kept: own");
    assert!(project.file(".env", text).ok().out.contains(r#""kept":"file""#));
    bundled("dotenv", "", "")
        .file(".env", text)
        .fails(4)
        .err_has(&["allow: {read:", "it wants `read`"]);
    bundled("dotenv", "config: {fiel: a}", "").fails(3).err_has(&["did you mean `file`?"]);
}

#[test]
fn require_checks_keys_and_fills_in_defaults() {
    let keys = "config: {keys: {n: int, lr: {type: number, range: [0, 1], default: 0.1}, \
                mode: {choices: [a, 2]}, note: {type: string, default: null}}}";
    bundled("require", keys, "n: 1\nmode: 2.0")
        .ok()
        .out(r#"{"playbook":"p.yml","n":1,"mode":2.0,"lr":0.1,"note":null}"#);
    bundled("require", keys, "lr: .nan\nmode: b\nnote: 1")
        .fails(4)
        .out("")
        .err_lacks("allow")
        .err_has(&[
            "`n` is missing",
            "`lr` must be from 0 to 1",
            r#"`mode` must be one of "a", 2, not "b""#,
            "`note` must be text, not 1",
        ]);
    bundled("require", "config: {keys: {m.lr: {default: 1}, m.a.b: {default: 2}}}", "m: {lr: 5}")
        .ok()
        .out(r#"{"playbook":"p.yml","m":{"lr":5,"a":{"b":2}}}"#);
    for (rule, code, message) in [
        ("integr", 3, "did you mean `integer`?"),
        ("{rnage: [0, 1]}", 3, "did you mean `range`?"),
        ("{type: int, default: a}", 4, "its default"),
    ] {
        bundled("require", &format!("config: {{keys: {{n: {rule}}}}}"), "")
            .fails(code)
            .err_has(&["keys.n`", message]);
    }
}
