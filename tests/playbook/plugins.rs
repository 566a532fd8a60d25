//! Tests of steps that call a plugin's action, of `plugin inspect`, and of the bundled `checksum`.

use nix::sys::signal::Signal;

use crate::support::docker::engine;
use crate::support::{Project, repository};

fn probe(steps: &str) -> Result<Project, String> {
    let project = Project::with_probe("")?;
    project.probing("config: {a: [1]}", steps);
    Ok(project)
}

#[test]
fn an_action_gets_its_context_and_config_and_returns_a_result() {
    need!(probe("{action: probe.context, x: [.inf, 1]}, {action: probe.config}, {action: probe.return, text: '{\"n\": 1}'}"))
        .run("p.yml -v")
        .code(0)
        .out("{\"playbook\":\"p.yml\",\"action\":\"probe.context\",\"x\":[\"Infinity\",1]}\n{\"a\":[1]}\n")
        .err_has(&["# ctx(context@probe) =", "Result: {\"n\":1}"]);
}

#[test]
fn a_plugin_runs_in_an_empty_image() {
    need!(engine());
    let project = need!(probe(
        "{action: probe.say, text: host}, {action: probe.say, docker: {image: scratch, vars: {text: inside}}}"
    ));
    project.ok().out("host\ninside\n");
    project.left_nothing();
}

#[test]
fn each_call_of_a_plugin_gets_a_fresh_instance() {
    need!(probe("{action: probe.count}, {action: probe.count}")).ok().out("1\n1\n");
}

#[test]
fn a_plugin_can_log_and_parse_yaml() {
    need!(probe("{action: probe.log, text: \"a\\nb\"}, {action: probe.yaml, text: '[3.10, ~]'}, {action: probe.yaml, text: '[3.10, ~]', as_text: true}"))
        .ok()
        .out("[3.1,null]\n[\"3.10\",null]\n")
        .err_has(&["WARN probe: a\n", "WARN probe: b\n"]);
    need!(probe("{action: probe.yaml, text: '{a: 1, a: 2}'}"))
        .fails(4)
        .err_has(&["line 1, column 8: duplicate key"]);
}

#[test]
fn a_plugin_cannot_send_escape_sequences_to_the_terminal() {
    need!(probe(r#"{action: probe.say, text: "a\e[2J\r\x9b\té"}, {action: probe.log, text: "\e"}, {action: probe.fail, text: "\e"}"#))
        .fails(4)
        .out("a\\u{1b}[2J\\r\\u{9b}\té\n")
        .err_lacks("\x1b");
}

#[test]
fn a_plugins_failure_names_the_plugin_and_the_cause() {
    for (step, message) in [
        ("fail, text: no luck", &["says: no luck", "help: try the other way"][..]),
        ("panic, text: oh no", &["oh no", "aborted"]),
    ] {
        need!(probe(&format!("{{action: probe.{step}}}")))
            .fails(4)
            .errors(1)
            .err_has(&["the plugin `probe`"])
            .err_has(message);
    }
}

#[test]
fn a_signal_stops_a_plugin_that_loops() {
    let project = need!(probe("{action: probe.spin}"));
    let mut run = project.start("p.yml");
    run.wait_for("spinning");
    run.signal(Signal::SIGINT);
    run.wait().code(130);
}

#[test]
fn an_invalid_plugin_or_an_unknown_action_is_reported_before_any_step() {
    let greet = std::fs::read(repository("plugins/dist/greet.wasm")).unwrap();
    for (wasm, action, message) in [
        (&greet[..], "p.helo", "did you mean `hello`?"),
        (&greet, "q.hello", "there is no plugin `q`"),
        (&greet[..5000], "p.hello", "the component is damaged"),
        (b"text", "p.hello", "not a WebAssembly component"),
        (b"\0asm\x01\0\0\0", "p.hello", "core WebAssembly module"),
        (b"\0asm\x0d\0\x01\0", "p.hello", "does not export `playbook:plugin/info`"),
    ] {
        let project = Project::new(&format!(
            "plugins: {{p: p.wasm}}\nsteps: [{{run: touch ran}}, {{action: {action}}}]"
        ));
        let project = project.file("p.wasm", wasm);
        project.fails(3).errors(1).err_has(&[message]);
        assert!(!project.has("ran"));
    }
    Project::new("plugins: {p: absent.wasm}\nsteps: [{action: p.x}]")
        .fails(3)
        .errors(1)
        .err_has(&["absent.wasm", "p.yml:1:14"]);
}

#[test]
fn compiled_code_is_reused_while_the_cache_is_intact_and_private() {
    let project = need!(probe("{action: probe.count}"));
    project.ok().err_has(&["Compiling"]);
    project.ok().err_lacks("Compiling");
    project.shell(
        "printf XXXX | dd of=$(echo ../cache/playbook/plugins/*) bs=1 seek=50000 conv=notrunc",
    );
    project.ok().out("1\n").err_has(&["Compiling"]);
    project.ok().err_lacks("Compiling");
    project.shell("chmod 777 ../cache/playbook/plugins");
    project.ok().out("1\n").err_has(&["Compiling", "mode 0700"]);
}

#[test]
fn plugin_inspect_prints_a_plugins_interfaces_and_the_grants_that_it_wants() {
    let project = need!(probe("")).env("A", "b");
    project.write("seen.yml", project.run("plugin inspect probe.wasm").code(0).out);
    let seen = project.read("seen.yml");
    for part in [
        &project.shell("sha256sum probe.wasm")[..64],
        "summary: \"sees 0 things\\u001B\"",
        "interfaces: [action, context-transformer, volume-policy, language-runner, importer, sampler, secret-source, launcher]",
        "extensions: [probe]",
        "  exec: to start programs  # full trust",
        "- playbook:plugin/process@1.1.0  # ",
        "# never granted",
    ] {
        assert!(seen.contains(part), "{part}:\n{seen}");
    }
    project.run("check p.yml --vars seen.yml").code(0);
    assert!(
        project
            .run("plugin inspect bundled:checksum")
            .code(0)
            .out
            .contains("actions: [sha256, verify]")
    );
    project.run("plugin inspect p.yml").code(3);
    project.run("plugin inspect checksum").code(3).err_has(&["write `bundled:checksum`"]);
}

#[test]
fn the_checksum_plugin_computes_and_verifies_digests() {
    let project = Project::new("").file("data/a", "x".repeat(200_000));
    let digest = project.shell("sha256sum data/a")[..64].to_owned();
    let run = |step: &str| {
        let plugins = "plugins: {checksum: {src: 'bundled:checksum', allow: {read: [data]}}}";
        project.write("p.yml", format!("{plugins}\nsteps: [{{action: checksum.{step}}}]"));
        project.run("p.yml -v")
    };
    run("sha256, path: ./data/a")
        .code(0)
        .err_has(&[&format!(r#"Result: {{"sha256":"{digest}"}}"#)]);
    run(&format!("verify, path: data/a, sha256: {}", digest.to_uppercase())).code(0);
    run(&format!("verify, path: data/a, sha256: {}", "a".repeat(64))).code(4).err_has(&[&digest]);
    run("verify, path: data/a, sha256: abc").code(4).err_has(&["not a SHA-256"]);
    run("sha256, path: a, cwd: data").code(3).err_has(&["no working directory"]);
    run("sha256, path: p.yml").code(4).err_has(&["it has `allow: {read: [data]}`"]);
}
