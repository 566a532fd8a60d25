//! Tests of `plugin new`, `plugin build` and `plugin test`, outside the checkout and with real
//! toolchains.

use std::path::Path;

use indoc::indoc;

use crate::support::echo_server::EchoServer;
use crate::support::registry::Registry;
use crate::support::{Project, prepared, repository};

pub const KINDS: [&str; 10] = [
    "action",
    "context-transformer",
    "volume-policy",
    "language-runner",
    "importer",
    "observer",
    "secret-source",
    "admission",
    "sampler",
    "launcher",
];

/// Creates a project that has the Rust and Python toolchains, and `playbook` on PATH.
pub fn with_toolchains() -> Result<Project, String> {
    let componentize = prepared("target/test-tools/venv/bin/componentize-py")?;
    let project = Project::new("");
    project.shell(&format!("mkdir ../bin; ln -s $PLAYBOOK '{}' ../bin", componentize.display()));
    let path = format!("{}:{}", project.path("../bin").display(), std::env::var("PATH").unwrap());
    Ok(project
        .env("PATH", path)
        .env("CARGO", repository("scripts/cargo-wasi"))
        .env("CARGO_NET_OFFLINE", "true")
        .env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).join("scaffolds")))
}

fn assert_every_template_passes_its_test(language: &str) {
    let project = need!(with_toolchains());
    for kind in KINDS {
        project.run(&format!("plugin new an-{kind} --kind {kind} --lang {language}")).code(0);
        assert!(
            project.read(&format!("an-{kind}/README.md")).starts_with(&format!("# an-{kind}\n"))
        );
        let report = project.shell(&format!("cd an-{kind}; playbook plugin test"));
        assert!(report.starts_with("ok ") && report.ends_with(" passed, 0 failed\n"), "{report}");
        let described =
            project.run(&format!("plugin inspect an-{kind}/an-{kind}.wasm")).code(0).out;
        assert!(described.contains(&format!("interfaces: [{kind}]")), "{described}");
    }
}

#[test]
fn every_rust_plugin_template_passes_its_own_test() {
    assert_every_template_passes_its_test("rust");
}

#[test]
#[ignore = "slow: scripts/test --all runs it"]
fn every_python_plugin_template_passes_its_own_test() {
    assert_every_template_passes_its_test("python");
}

/// Runs the commands of the guide to writing plugins. Each other code block is written to the file
/// that its first line names.
fn follow_the_guide(language: &str) {
    let registry = need!(Registry::start());
    let project = need!(with_toolchains()).logged_in(&registry.address);
    let guide = include_str!("../../docs/guides/writing-plugins.md")
        .replace("registry.example", &registry.address)
        .replace("--lang rust", &format!("--lang {language}"));
    let blocks = guide.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
    let script: String = blocks
        .filter(|(kind, _)| ["sh", "yaml", language].contains(kind))
        .map(|(kind, text)| match text.lines().next().and_then(|line| line.split_once(' ')) {
            Some((_, file)) if kind != "sh" => format!("cat >{file} <<'END'\n{text}END\n"),
            _ => text.into(),
        })
        .collect();
    let printed = project.shell(&script);
    assert!(
        printed.contains("2 passed, 0 failed") && printed.ends_with("The poem has 3 words\n"),
        "{printed}"
    );
    drop(registry);
    project.run("use.yml").code(0).out("The poem has 3 words\n");
}

#[test]
fn the_plugin_guide_works_in_rust() {
    follow_the_guide("rust");
}

#[test]
fn the_plugin_guide_works_in_python() {
    follow_the_guide("python");
}

#[test]
fn the_rust_sdk_has_config_logs_and_http_in_the_sandbox_and_natively() {
    let project = need!(with_toolchains());
    let server = EchoServer::start(&project, "a");
    let port = &server.port;
    project.run("plugin new caller").code(0);
    project.shell("cd caller; cargo test -q --lib");
    project.write(
        "caller/src/lib.rs",
        indoc! {r#"
        use playbook_sdk::{Map, Result, host, http, info};
        playbook_sdk::export!(include_str!("../plugin.json"), actions: [call]);
        #[derive(serde::Deserialize)]
        struct Config { url: String }
        fn call(_: Map) -> Result<String> {
            let Config { url } = host::config()?;
            info!("calling");
            Ok(http::Request::new("POST", &url).json(&1)?.send()?.success()?.text().into())
        }
    "#},
    );
    let call = format!("action: call, config: {{url: 'http://127.0.0.1:{port}/'}}");
    project.write("caller/tests/cases.yml", format!(
        "- {{name: granted, {call}, allow: {{net: [127.0.0.1]}}, output: calling, result: POST None application/json 1}}
- {{name: denied, {call}, error: 'allow: {{net:'}}
- {{name: unconfigured, action: call, error: missing field `url`}}"
    ));
    assert!(project.shell("playbook plugin test caller").ends_with("3 passed, 0 failed\n"));
    assert_eq!(project.read("hits"), "a\n");

    let built = std::fs::read(project.path("caller/caller.wasm")).unwrap();
    project.shell("echo 'oops' >>caller/src/lib.rs");
    project.run("plugin build caller").code(3).err_has(&["src/lib.rs:", "does not build"]);
    assert!(std::fs::read(project.path("caller/caller.wasm")).unwrap() == built);
}

#[test]
fn a_failing_plugin_test_case_is_reported_with_the_difference() {
    let probe = need!(crate::support::plugins::built("test_probe"));
    let project = Project::new("").file("plugin.json", r#"{"name": "probe"}"#);
    project.run("plugin test --no-build").code(3).err_has(&["playbook plugin build"]);
    project.write("probe.wasm", probe);
    project.write("tests/a.probe", "#[playbook(f)]");
    let call = "function: f, file: a.probe";
    for (case, code, message) in [
        (format!("{call}, result: [2]"), 4, &["cases.yml:2", "expected: [2]", "found:    [1]"][..]),
        (format!("{call}, output: absent"), 4, &["does not print this", "it printed"]),
        (format!("{call}, error: x"), 4, &["does not fail"]),
        ("action: unheard-of".into(), 4, &["unheard-of"]),
        ("action: unheard-of, error: other".into(), 4, &["in another way"]),
        ("playbook: absent.yml".into(), 4, &["absent.yml"]),
        (format!("{call}, reslt: 1"), 3, &["cases.yml:2", "did you mean `result`"]),
        ("context: {}".into(), 3, &["calls nothing"]),
    ] {
        project.write(
            "tests/cases.yml",
            format!("- {{name: good, {call}, result: [1]}}\n- {{name: bad, {case}}}"),
        );
        let report = project.run("plugin test --no-build").code(code).err_has(message).out;
        assert_eq!(
            report,
            if code == 4 { "ok      good\nfailed  bad\n1 passed, 1 failed\n" } else { "" }
        );
        if code == 4 {
            project.run("plugin test --no-build --only good").code(0);
        }
    }
}

#[test]
fn a_missing_toolchain_is_reported_with_the_command_that_installs_it() {
    let project = Project::new("");
    let bin = project.path("bin");
    let project = project
        .file("bin/.keep", "")
        .executable("bin/rustc", "#!/bin/sh\necho /nowhere/lib")
        .env("PATH", bin)
        .env("CARGO", "cargo")
        .env("RUSTC", "rustc");
    project.run("plugin new a --lang rust").code(0);
    project.run("plugin new b --lang python").code(0);
    project.run("plugin build a").code(1).err_has(&["rustup target add wasm32-wasip2"]);
    std::fs::remove_file(project.path("bin/rustc")).unwrap();
    project.run("plugin build a").code(1).err_has(&["`cargo` is not installed", "sh.rustup.rs"]);
    project.run("plugin test b").code(1).err_has(&["pip install 'componentize-py"]);
}

#[test]
fn plugin_new_refuses_an_invalid_name_and_overwrites_nothing() {
    let project = Project::new("").file("taken/mine", "kept");
    for arguments in ["taken", "Bad", "a.b", "1st", "null", "a --kind other", "a --lang go"] {
        project.run(&format!("plugin new {arguments}")).code(2).out("");
    }
    assert_eq!(project.shell("ls . taken"), ".:\np.yml\ntaken\n\ntaken:\nmine\n");
    project.run("plugin build").code(2).err_has(&["plugin.json", "plugin new"]);
}
