//! Tests that failures do not pass as successes, and that values are not silently truncated.

use indoc::formatdoc;

use crate::support::docker::{SHELL, engine};
use crate::support::{Finished, Project, installed};

#[test]
fn a_step_fails_if_it_does_not_create_a_plain_path_of_generates() {
    let project =
        |keys: &str| Project::new(&format!("steps: [{{{keys}}}, {{run: echo published}}]"));
    project("run: touch modle.pt, generates: model.pt")
        .fails(4)
        .out("")
        .err_has(&["did not make model.pt"]);
    project("run: 'test -e tried && touch a; touch tried', generates: a, retry: 1")
        .ok()
        .out("published\n");
    project("run: mkdir empty, generates: [empty, '*.log']").ok().out("published\n");
}

#[test]
fn a_pipeline_fails_in_every_shell_that_has_pipefail() {
    need!(installed("zsh").and(installed("busybox")).and(installed("dash")));
    let run = |shell: &str, script: &str| {
        Project::new(&format!("steps: [{{shell: {shell}, run: '{script}'}}]")).run("p.yml")
    };
    for shell in ["bash", "bash -u", "zsh", "busybox sh", "/usr/bin/env bash"] {
        run(shell, "false | cat").code(4);
    }
    run("bash", "false; true").code(4);
    run("dash", "echo $LINENO. | tr -d 0-9").code(0).out(".\n");
    run("bash", "echo $LINENO").code(0).out("1\n");
    run("bash -c", "false | cat").code(0);
    run("bash +o pipefail", "false | cat").code(0);
}

#[test]
fn a_pipeline_fails_in_an_image_that_has_only_busybox() {
    need!(engine());
    Project::new(&format!("steps: [{{run: false | cat, docker: {SHELL}}}]")).fails(4);
}

/// Runs two playbooks that print the result of a step which writes `output` to `$PLAYBOOK_OUTPUT`.
/// That step is a script in the first, and a Bash function in the second.
fn results_of(output: &str) -> [Finished; 2] {
    ["run: cat output >$PLAYBOOK_OUTPUT", "action: f"].map(|work| {
        Project::new(&formatdoc! {"
            whitelist: [f.sh]
            steps:
            - {{id: a, {work}}}
            - run: echo ${{{{ steps.a }}}}
        "})
        .file("f.sh", "#[playbook(f)]\nf() { cat output >$PLAYBOOK_OUTPUT; }")
        .file("output", output)
        .run("p.yml")
    })
}

#[test]
fn playbook_output_is_parsed_as_json_or_as_assignments_in_their_common_variants() {
    for (output, expected) in [
        (
            r#"{"a": NaN, "b": [-Infinity], "c": "NaN \" inf"}"#,
            r#"{"a":".nan","b":["-.inf"],"c":"NaN \" inf"}"#,
        ),
        ("\u{feff}a = 1\r\n\r\nb=x=y\r\n", r#"{"a":"1","b":"x=y"}"#),
        ("\u{feff}[1]", "[1]"),
        (
            "notes<<END\n one\n\nb=2\nEND\nc=1<<2\ninfo=nan",
            r#"{"notes":" one\n\nb=2","c":"1<<2","info":"nan"}"#,
        ),
    ] {
        for run in results_of(output) {
            run.code(0).out(&format!("{expected}\n"));
        }
    }
}

#[test]
fn a_result_that_would_be_truncated_is_not_data() {
    let wrapped = format!("key={}\nQUJDRA==\n", "QUJD".repeat(19));
    for output in [
        "notes=one\nand then a=1",
        "notes=one\ntwo",
        "notes<<END\none",
        &wrapped,
        "{\"a\": 1}\n{\"a\": 2}",
    ] {
        for run in results_of(output) {
            run.code(4).err_has(&[
                "WARN",
                "The result of step 1 is not data",
                "`steps.a` is not data",
            ]);
        }
    }
}

#[test]
fn a_part_of_a_result_that_is_not_data_affects_only_its_own_key_in_every_language() {
    need!(installed("node").and(installed("ruby")).and(installed("Rscript")));
    for (file, code) in [
        ("f.py", "#[playbook(f)]\ndef f(ctx): return {'score': 1, 'model': object()}"),
        ("f.js", "//[playbook(f)]\nfunction f() { return {score: 1n, model: /a/} }"),
        ("f.rb", "#[playbook(f)]\ndef f = {score: 1, model: Object.new}"),
        ("f.R", "#[playbook(f)]\nf <- function() list(score = 1L, model = sum)"),
    ] {
        let project = Project::new(&formatdoc! {"
            whitelist: [{file}]
            steps:
            - {{id: a, action: f}}
            - run: echo ${{{{ steps.a.score }}}} ${{{{ steps.a }}}}
            - {{id: last, run: 'echo ${{{{ steps.a.model }}}}'}}
        "})
        .file(file, code);
        let message = "`steps.a.model` is not data";
        project
            .fails(4)
            .out("1 {\"score\":1,\"model\":null}\n")
            .err_has(&["`model` in the result of step 1", message]);
        project.run("p.yml --step last").code(4).err_has(&[message]);
    }
}

#[test]
fn a_large_integer_passes_unchanged_or_fails_the_step() {
    need!(installed("node").and(installed("ruby")).and(installed("Rscript")));
    let seed = "1180591620717411303425";
    let project = |file: &str, code: &str| {
        Project::new(&formatdoc! {"
            plugins: {{need: {{src: 'bundled:require', config: {{keys: {{m.seed: integer, m.more: {{default: {seed}1}}}}}}}}}}
            transform: need
            whitelist: [{file}]
            m: {{seed: {seed}}}
            steps: [{{id: a, action: f}}, {{run: 'echo ${{{{ steps.a }}}} ${{{{ m.more }}}}'}}]
        "})
        .file(file, code)
    };
    project("f.rb", "#[playbook(f)]\ndef f(ctx) = ctx[:m][:seed]")
        .ok()
        .out(&format!("{seed} {seed}1\n"));
    project("f.js", "//[playbook(f)]\nfunction f(ctx) { return ctx.m.seed }")
        .fails(4)
        .err_has(&["JavaScript cannot hold"]);
    project("f.R", "#[playbook(f)]\nf <- function(ctx) ctx$m$seed")
        .fails(4)
        .err_has(&["R cannot hold"]);
}

#[test]
fn dotenv_expands_references_as_compose_does() {
    let project = Project::new(&formatdoc! {"
        plugins: {{dotenv: {{src: 'bundled:dotenv', allow: {{read: [.], env: [OUTER]}}}}}}
        transform: dotenv
        steps: [{{run: 'echo ${{{{ B }}}}'}}]
    "})
    .env("OUTER", "out");
    project.write(".env", "A=one\nLITERAL='${A}'\nB=\"${A} $OUTER ${C:-three} $LITERAL \\$A\"");
    project.ok().out("one out three ${A} $A\n");
    project.run("p.yml -s +A=set").code(0).out("set out three ${A} $A\n");
    project.write(".env", "A=1\nB=${C}");
    project.fails(4).err_has(&[".env:2", "`C`"]);
}

#[test]
fn output_written_by_sendfile_is_what_the_file_held_at_that_time() {
    let project = Project::new("steps: [{run: python3 send.py}]").file(
        "send.py",
        indoc::indoc! {"
        import fcntl, os, termios, time
        scratch = os.open('scratch', os.O_RDWR | os.O_CREAT)
        for block in range(600):
            os.pwrite(scratch, bytes([65 + block % 26]) * 40000, 0)
            sent = 0
            while sent < 40000: sent += os.sendfile(1, scratch, sent, 40000 - sent)
            while any(fcntl.ioctl(1, termios.FIONREAD, bytes(4))): time.sleep(0.0005)
    "},
    );
    let expected: Vec<u8> =
        (b'A'..=b'Z').cycle().take(600).flat_map(|letter| vec![letter; 40_000]).collect();
    assert!(project.ok().bytes == expected);
}

#[test]
fn a_build_context_that_cannot_be_read_fails_the_build() {
    need!(engine());
    let project = Project::new(&format!(
        "steps: [{{action: sys_build, inline: 'FROM {SHELL}', context: app}}]"
    ))
    .file("app/private/a", "")
    .as_stranger();
    project.shell("chmod 0 app/private");
    project.fails(1).err_has(&["private", "cannot be read", ".dockerignore"]);
}

#[test]
fn an_option_of_a_shell_does_not_hide_a_failure() {
    let with = |shell| Project::new(&format!("steps: [{{shell: {shell}, run: 'false; true'}}]"));
    with("bash -x").fails(4);
    with("bash +e").ok();
    Project::new("steps: [{run: yes | head -1}]").fails(4).err_has(&["SIGPIPE"]);
}

#[test]
fn an_http_request_with_a_misnamed_body_is_not_sent() {
    Project::new(
        "plugins: {http: {src: 'bundled:http', allow: {net: ['127.0.0.1:9']}}}
json: {a: 1}
steps: [{action: http.request, url: 'http://127.0.0.1:9', method: POST}]",
    )
    .fails(4)
    .err_has(&["`json` is not sent"]);
}

#[test]
fn a_deprecated_key_is_an_error_only_in_the_step_itself() {
    let check = |top: &str, keys: &str| {
        Project::new(&format!(
            "plugins: {{http: {{src: 'bundled:http', allow: {{net: ['127.0.0.1:9']}}}}}}\n{top}\n\
             steps: [{{action: http.request, url: 'http://127.0.0.1:9', {keys}}}]"
        ))
        .run("check p.yml")
    };
    for key in ["json", "data", "payload"] {
        let message = format!("the key `{key}` of `http.request` is deprecated");
        for keys in [format!("{key}: {{a: 1}}"), format!("matrix: {{{key}: [a, b]}}")] {
            check("", &keys).code(3).errors(1).err_has(&[&message, "write `body`", "p.yml:3"]);
        }
    }
    for keys in ["", "data: null", "vars: {json: a}", "data: a, body: '${{ data }}'"] {
        check("data: a", keys).code(0).err_lacks("deprecated");
    }
}
