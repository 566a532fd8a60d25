//! Tests of functions in other languages: a third party's runner, the bundled `interpreters` with
//! the real interpreters, and the JavaScript runner, which needs no interpreter.

use indoc::indoc;

use crate::support::docker::{Image, PYTHON, engine};
use crate::support::{Project, installed, prepared};

/// Text that breaks any program into which it is pasted.
const TEXT: &str = "é '\"$(touch owned)`touch owned` \\n #{1} ${a}\n]";
const CONTEXT: &str = r#"text: "é '\"$(touch owned)`touch owned` \\n #{1} ${a}\n]", n: 2, m: {list: [1.5, 2], "k]$(touch owned)": true}"#;

/// Creates a project whose one step calls the function `go` of `lib/FILE`, with `CONTEXT`.
fn calling(file: &str, code: &str) -> Project {
    Project::new(&format!("whitelist: [lib/{file}]\nsteps: [{{action: go, {CONTEXT}}}]"))
        .file(&format!("lib/{file}"), code)
}

/// Asserts that the runner for `file` calls a function and reports an error. The function `go` in
/// `code` must print the text, `n + 1` and the list's first item, and return a mapping. The one in
/// `fail` must fail in line 2.
fn assert_runner_works(file: &str, code: &str, fail: &str) {
    let project = calling(file, code);
    let utf16: Vec<u8> =
        format!("\u{FEFF}{code}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [code.into(), format!("\u{FEFF}{}", code.replace('\n', "\r\n")).into(), utf16] {
        project.write(&format!("lib/{file}"), saved);
        let finished = project.playbook("p.yml -v").env("LC_ALL", "C").output().unwrap();
        let err = String::from_utf8_lossy(&finished.stderr);
        assert_eq!(String::from_utf8_lossy(&finished.stdout), format!("{TEXT} 3 1.5\n"), "{err}");
        assert!(err.contains(r#"Result: {"a":[1,2.5],"b":"é\"\n"}"#), "{err}");
    }
    assert!(!project.has("owned"));
    let failed = calling(file, fail)
        .fails(4)
        .errors(1)
        .err_has(&["`go` ended with exit code"])
        .err_lacks("allow");
    assert!(
        failed.err.replace(": line ", ":").contains(&format!("lib/{file}:2")),
        "{}",
        failed.err
    );
}

#[test]
fn a_bash_function_gets_its_context_and_returns_a_result() {
    let code = indoc! {r#"
        #[playbook(go)]
        function work {
          [[ ${ctx['m.k]$(touch owned)']} == true && ${ctx[m.list]} == '[1.5,2]' && -z $(cat) ]]
          echo "${ctx[text]} $((ctx[n] + 1)) ${ctx[m.list.0]}"
          printf %s '{"a": [1, 2.5], "b": "é\"\n"}' >"$PLAYBOOK_OUTPUT"
        }
        if [[ ${BASH_SOURCE[0]} == "$0" ]]; then echo main; fi
    "#};
    calling("f.sh", code).ok().out(&format!("{TEXT} 3 1.5\n"));
    let idioms = "source \"$(dirname \"$0\")/helper.sh\"\n#[playbook(go)]\ngo() { echo $WORD; false; echo never; }\n[[ ${BASH_SOURCE[0]} == \"$0\" ]] && echo main";
    calling("f.sh", idioms).file("lib/helper.sh", "WORD=sibling").fails(4).out("sibling\n");
    for broken in ["if", "false; echo never", "source /dev/null; false; echo never"] {
        calling("f.sh", &format!("#[playbook(go)]\ngo() {{ echo ran; }}\n{broken}"))
            .fails(4)
            .out("");
    }
    let plain = "#[playbook(go)]\ngo() { absent-program; echo never; }";
    let project = calling("f.sh", "#[playbook(go)]\ngo() { echo k=v >$PLAYBOOK_OUTPUT; }");
    project.run("p.yml -v").code(0).err_has(&[r#"Result: {"k":"v"}"#]);
    assert_runner_works("f.sh", code, plain);
}

const JAVASCRIPT: &str = indoc! {r#"
    //[playbook(go)]
    /** Documented. */
    async function work(ctx) {
      await new Promise((done) => setTimeout(done, 1));
      console.log(ctx.text, ctx.n + 1, ctx.m.list[0]);
      return {a: new Set([1, 2.5]), b: 'é"\n'};
    }
"#};

#[test]
fn a_node_function_gets_its_context_and_returns_a_result() {
    need!(installed("node"));
    let fail = "//[playbook(go)]\nconst go = () => null.x;";
    assert_runner_works("f.js", &format!("require('path');\n{JAVASCRIPT}"), fail);
    let module = format!("import 'path';\nexport {{work}};\n{JAVASCRIPT}");
    calling("f.js", &module).ok().out(&format!("{TEXT} 3 1.5\n"));
    calling("f.js", "//[playbook(go)]\nexports.go = () => console.log(require('./helper'), require.main === module);")
        .file("lib/helper.js", "module.exports = 'sibling'")
        .ok()
        .out("sibling false\n");
    calling("f.js", "//[playbook(go)]\nconst go = () => new Promise(() => {});")
        .fails(4)
        .err_has(&["nothing can settle"]);
}

#[test]
fn a_ruby_function_gets_its_context_and_returns_a_result() {
    need!(installed("ruby"));
    let code = indoc! {r#"
        # [playbook(go)]
        def work(ctx)
          puts [ctx["text"], ctx.fetch(:n, 0) + 1, ctx[:m][:list][0]].join(" ")
          {a: Set[1, 2.5], b: "é\"\n"}
        end
        puts "main" if __FILE__ == $0
    "#};
    assert_runner_works("f.rb", code, "#[playbook(go)]\ndef go(ctx) raise 'no' end");
    let project = calling(
        "f.rb",
        "require_relative 'helper'\nrequire 'far'\n#[playbook(go)]\ndef go() puts A + B end",
    )
    .file("lib/helper.rb", "A = 'a'")
    .file("other/far.rb", "B = 'b'");
    project.write("p.yml", "whitelist: [{src: lib/f.rb, sys_path: other}]\nsteps: [{action: go}]");
    project.ok().out("ab\n");
}

#[test]
fn an_r_function_gets_its_context_and_returns_a_result() {
    need!(installed("Rscript"));
    let code = indoc! {r#"
        #[playbook(go)]
        do.work <- function(ctx) {
          stopifnot(is.integer(ctx$n), identical(ctx$m$list, c(1.5, 2)))
          cat(ctx$text, ctx$n + 1, paste0(ctx$m$list[1], "\n"))
          list(a = c(1, 2.5), b = "é\"\n")
        }
    "#};
    assert_runner_works("f.R", code, "#[playbook(go)]\ngo <- function(ctx) { stop('no') }");
    let frame =
        "#[playbook(f.g)]\nf.g <- function() data.frame(x = c(0.1, NA), y = factor(c('a', 'b')))";
    let project =
        calling("f.R", frame).file("p.yml", "whitelist: [lib/f.R]\nsteps: [{action: f.g}]");
    project.run("p.yml -v").code(0).err_has(&[r#"Result: {"x":[0.1,null],"y":["a","b"]}"#]);
    for (result, message) in [
        (
            "list(m = matrix(1:4, 2), at = strptime('2020-01-02', '%F'))",
            r#"{"m":[[1,3],[2,4]],"at":"2020-01-02"}"#,
        ),
        ("table(c('a', 'b'), c('x', 'x'))", r#"{"a":{"x":1},"b":{"x":1}}"#),
        ("list(a = 1, 2, 3)", "names are missing"),
    ] {
        calling("f.R", &format!("#[playbook(go)]\ngo <- function() {result}"))
            .run("p.yml -v")
            .code(0)
            .err_has(&[message]);
    }
}

#[test]
fn python_2_7_and_3_6_run_functions_through_the_interpreters_plugin() {
    for version in ["2.7", "3.6"] {
        let environment = need!(prepared(&format!("target/test-tools/python-{version}")));
        let code = indoc! {"
            import sys, helper
            #[playbook(go)]
            def go(ctx):
                print('%d.%d %s %d' % (sys.version_info[:2] + (helper.WORD, ctx.m.n + 1)))
                return {'a': (1, float('inf'))}
            #[playbook(fail)]
            def fail(ctx):
                ctx.absent
        "};
        let playbook = format!(
            "python: {}\nm: {{n: 1}}\nsteps: [{{action: go}}, {{action: go}}, {{action: fail}}]",
            environment.display()
        );
        let project = Project::python(code, &playbook).file("helper.py", "WORD = 'sibling'");
        let failed = project
            .run("p.yml -v")
            .code(4)
            .out(&format!("{version} sibling 2\n").repeat(2))
            .err_has(&[r#"Result: {"a":[1,"Infinity"]}"#, "f.py\", line 8", "no key 'absent'"]);
        assert_eq!(failed.err.matches("Going through").count(), 1);
        project.under("plugins: {max: {}}").code(5).out("").err_has(&["`exec: [python"]);
    }
}

#[test]
fn an_interpreter_runs_where_the_step_does() {
    need!(engine());
    let step =
        |file: &str| format!("whitelist: [{file}]\nsteps: [{{action: go, docker: {PYTHON}}}]");
    calling("f.rb", "#[playbook(go)]\ndef go; end")
        .file("p.yml", step("lib/f.rb"))
        .fails(4)
        .err_has(&["no program `ruby`"]);
    let project = Project::new("").file("f.sh", "#[playbook(go)]\ngo() { echo \"${ctx[docker-step]} ${BASH_SOURCE[0]##/home/*/current-ro}\"; }");
    let image = Image::with_programs(&project, "bash");
    project.file("p.yml", step("f.sh").replace(PYTHON, &image.name)).ok().out("0 /f.sh\n");
}

#[test]
fn only_marked_functions_of_known_files_can_be_called() {
    calling("f.js", "function go() {}")
        .fails(3)
        .err_has(&["put `//[playbook(go)]` on the line above"]);
    calling("f.lua", "--[playbook(go)]").fails(3).errors(1).err_has(&["nothing can run lib/f.lua"]);
    calling("f.rb", "").file("lib/f.rb", b"# \xe9").fails(3).err_has(&["UTF-8"]);
    calling("F.PY", "#[playbook(go)]\ndef go(ctx): print(1)").ok().out("1\n");
}

#[test]
fn a_third_party_runner_gets_the_source_and_the_markers_name() {
    let project = need!(Project::with_probe(
        "plugins: {p: probe.wasm}\nwhitelist: [a.probe]\nsteps: [{action: go, x: 1}]"
    ))
    .file("a.probe", "-- [playbook(go)]\r\n");
    let expected = format!("go {} \"-- [playbook(go)]\\n\" 1\n", project.path("a.probe").display());
    project.run("p.yml -v").code(0).out(&expected).err_has(&["Result: [1]"]);
}

#[test]
fn javascript_runs_in_an_empty_image_with_no_grant() {
    let project = Project::new("")
        .file(
            "js.wasm",
            std::fs::read(crate::support::repository("plugins/dist/javascript.wasm")).unwrap(),
        )
        .file("policy.yml", "host_steps: false\nplugins: {max: {}}");
    let run = |code: &str, place: &str| {
        project.write("f.js", code);
        project.write("p.yml", format!("plugins: {{js: js.wasm}}\nwhitelist: [f.js]\nsteps: [{{action: go, docker: {place}, {CONTEXT}}}]"));
        project.run("p.yml -v --policy policy.yml")
    };
    let expected = format!("{TEXT} 3 1.5\n");
    run(JAVASCRIPT, "null")
        .code(0)
        .out(&expected)
        .err_has(&[r#"Result: {"a":[1,2.5],"b":"é\"\n"}"#]);
    run(&JAVASCRIPT.replace("async function", "export async function"), "null")
        .code(0)
        .out(&expected);
    for (body, message) in [
        ("null.x", "f.js:2"),
        ("{ throw new Error('no luck') }", "no luck"),
        ("require('fs')", "without Node.js"),
        ("go()", "recursive"),
        ("new Promise(() => {})", "nothing can settle"),
        ("1 +", "SyntaxError"),
        ("{ setTimeout(() => Promise.reject(new Error('later'))) }", "later"),
    ] {
        run(&format!("//[playbook(go)]\nconst go = () => {body};"), "null")
            .code(4)
            .err_has(&[message]);
    }
    need!(engine());
    run(JAVASCRIPT, "scratch").code(0).out(&expected);
}
