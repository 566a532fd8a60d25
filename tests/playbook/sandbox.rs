//! Tests of plugins that misbehave. Each must end with a clear message, and cost playbook little
//! memory.

use crate::support::{Project, repository};

/// Returns a component whose action executes `body`. `core` is added to its core module and `outer`
/// to the component itself, and `with` supplies the core module's imports.
fn component(core: &str, body: &str, outer: &str, with: &str) -> Vec<u8> {
    let (imports, core) = if core.starts_with("(import") { (core, "") } else { ("", core) };
    let text = format!(
        r#"(component {outer}
          (core module $m {imports}
            (memory $own (export "memory") 1) {core}
            (data (i32.const 0) "\10\00\00\00\1a\00\00\00")
            (data (i32.const 16) "{{\"name\":\"w\",\"version\":\"1\"}}")
            (data (i32.const 64) "\00\00\00\00\60\00\00\00\04\00\00\00")
            (data (i32.const 96) "null")
            (func (export "realloc") (param i32 i32 i32 i32) (result i32) i32.const 1024)
            (func (export "describe") (result i32) i32.const 0)
            (func (export "run") (param i32 i32 i32 i32) (result i32) {body} i32.const 64))
          (core instance $i (instantiate $m {with}))
          (type $failure (record (field "message" string) (field "hint" (option string))))
          (func $describe (result string) (canon lift (core func $i "describe") (memory (core memory $i "memory"))))
          (func $run (param "name" string) (param "context" string) (result (result string (error $failure)))
            (canon lift (core func $i "run") (memory (core memory $i "memory")) (realloc (core func $i "realloc"))))
          (instance $info (export "describe" (func $describe)))
          (instance $action (export "failure" (type $failure)) (export "run" (func $run)))
          (export "playbook:plugin/info@1.0.0" (instance $info))
          (export "playbook:plugin/action@1.0.0" (instance $action)))"#
    );
    wat::parse_str(text).unwrap()
}

fn with_component(wasm: Vec<u8>) -> Project {
    Project::new("plugins: {w: {src: w.wasm, allow: {memory: 64MiB}}}\nsteps: [{action: w.x}]")
        .file("w.wasm", wasm)
}

struct Measurement {
    /// The exit code of playbook.
    code: i32,
    /// The peak memory of playbook, in MiB.
    peak: u64,
}

/// Runs `p.yml` with a reader that waits two seconds before it reads any output.
fn measure(project: &Project) -> Measurement {
    let script = "import resource, subprocess, sys, time
run = subprocess.Popen([sys.argv[1], 'p.yml'], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
time.sleep(2)
while run.stdout.read(1 << 20): pass
print(run.wait(), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10)";
    project.write("measure.py", script);
    let answer = project.shell("python3 measure.py $PLAYBOOK");
    let (code, peak) = answer.trim().split_once(' ').unwrap();
    Measurement { code: code.parse().unwrap(), peak: peak.parse().unwrap() }
}

#[test]
fn a_timeout_stops_a_plugin_that_loops_or_sleeps() {
    let project = need!(Project::with_probe(""));
    for action in ["spin", "sleep"] {
        project
            .allowing("timeout: 300ms", action)
            .fails(4)
            .err_has(&["`probe` ran past its time limit of 300ms"]);
    }
    project.shell("mkdir data; mkfifo data/pipe");
    project.allowing("timeout: 300ms, read: [data]", "read, text: data/pipe").fails(4);
}

#[test]
fn a_timeout_stops_a_plugin_that_loops_while_it_is_instantiated() {
    let wasm = component("(func $spin (loop br 0)) (start $spin)", "", "", "");
    with_component(wasm).fails(3).err_has(&["w.wasm is not a plugin", "time limit of 10s"]);
}

#[test]
fn the_memory_limit_applies_to_the_sum_of_a_plugins_memories() {
    let project = need!(Project::with_probe(""));
    project.allowing("", "hog, size: 200").ok();
    project
        .allowing("", "hog, size: 300")
        .fails(4)
        .err_has(&["memory limit of 256MiB", "`allow: {memory: 512MiB}`"]);
    project.allowing("memory: 512MiB", "hog, size: 300").ok();

    // Each of the two memories fits in 64 MiB by itself.
    let grow = |name| {
        format!(
            "(if (i32.lt_s (memory.grow {name} (i32.const 600)) (i32.const 0)) (then unreachable))"
        )
    };
    with_component(component("(memory $more 0)", &grow("$more"), "", "")).ok();
    with_component(component("(memory $more 0)", &(grow("$more") + &grow("$own")), "", ""))
        .fails(4)
        .err_has(&["limit of 64MiB"]);
}

#[test]
fn tables_instances_handles_and_the_stack_are_limited() {
    with_component(component("", "", "", "")).ok();
    let table = "(if (i32.lt_s (table.grow (ref.null func) (i32.const 2000000)) (i32.const 0)) (then unreachable))";
    with_component(component("(table 0 funcref)", table, "", ""))
        .fails(4)
        .err_has(&["limit of 1000000 table elements"]);

    let many = "(core module $e)".to_owned() + &"(core instance (instantiate $e))".repeat(300);
    with_component(component("", "", &many, "")).fails(3).err_has(&["instance count"]);

    with_component(component("(func $again call $again call $again)", "call $again", "", ""))
        .fails(4)
        .err_has(&["ran out of stack"]);

    let resource = r#"(type $r (resource (rep i32))) (core func $new (canon resource.new $r))
                      (core instance $h (export "new" (func $new)))"#;
    let import = r#"(import "h" "new" (func $new (param i32) (result i32)))"#;
    let some = "(loop (br_if 0 (i32.lt_u (call $new (i32.const 0)) (i32.const 5000))))";
    with_component(component(import, some, resource, r#"(with "h" (instance $h))"#))
        .fails(4)
        .err_has(&["1000 open handles"]);
    need!(Project::with_probe("")).allowing("", "handles").fails(4).err_has(&["1000 open handles"]);
}

#[test]
fn huge_and_malformed_values_from_a_plugin_are_refused() {
    let project = need!(Project::with_probe(""));
    for (step, message) in [
        ("return, text: ' ', size: 16777217", "more than the limit of 16 MiB"),
        ("return, text: ' ', size: 100000000", "more than the limit of 16 MiB"),
        ("shout, size: 100", "more than the limit of 16 MiB"),
        ("return, text: '[', size: 100000", "not JSON"),
        (&format!("return, text: '{}{}'", "[".repeat(200), "]".repeat(200)), "limit of depth 128"),
        ("return, text: '{'", "not JSON"),
        ("random", "random"),
        ("exit", "exited with code 1"),
    ] {
        project.allowing("", step).fails(4).errors(1).err_has(&["the plugin `probe`", message]);
    }
    for (body, message) in [
        ("(i32.store (i32.const 96) (i32.const -1))", "utf"),
        ("(i32.store (i32.const 68) (i32.const -8))", "bounds"),
    ] {
        let failed = with_component(component("", body, "", ""))
            .fails(4)
            .errors(1)
            .err_has(&["`w` crashed"]);
        assert!(failed.err.to_lowercase().contains(message), "{}", failed.err);
    }
}

#[test]
fn a_flood_of_plugin_output_takes_little_memory() {
    let project = need!(Project::with_probe(""));
    project.allowing("", "nothing").ok();
    project.allowing("", "flood, size: 300");
    let Measurement { code, peak } = measure(&project);
    assert!(code == 0 && peak < 100, "exit {code}, {peak} MiB");

    project.probing(
        "config: {do: flood, size: 300}, allow: {timeout: 10m}",
        "{run: 'true', transform: probe}",
    );
    let Measurement { code, peak } = measure(&project);
    assert!(code == 0 && peak < 100, "exit {code}, {peak} MiB");
    project.ok().out("").err_has(&["the rest is dropped"]);
}

#[test]
fn an_import_that_cannot_be_linked_is_explained() {
    let import = |name: &str| format!(r#"(import "{name}" (instance (export "f" (func))))"#);
    for (outer, message) in [
        (
            import("other:thing/api@1.0.0"),
            "imports `other:thing/api@1.0.0`, which playbook does not provide",
        ),
        (import("playbook:plugin/more@1.3.0"), "newer contract"),
        (import("playbook:plugin/host@2.0.0"), "version 2.0.0 of the contract"),
    ] {
        with_component(component("", "", &outer, ""))
            .fails(3)
            .errors(1)
            .err_has(&["p.yml:1", message]);
    }
}

#[test]
fn a_trap_in_describe_shows_its_cause() {
    let mut probe = need!(crate::support::plugins::built("test_probe"));
    let switch = probe.windows(14).position(|bytes| bytes == b"describe works").unwrap();
    probe[switch..switch + 14].copy_from_slice(b"describe traps");
    with_component(probe)
        .fails(3)
        .err_has(&["asked for its description", "aborted", "it printed", "no description today"])
        .err_lacks("give it");
}

#[test]
fn a_plugins_size_and_digest_are_checked_before_compiling() {
    let project = with_component(Vec::new());
    project.shell("truncate -s 129M w.wasm");
    project.fails(3).err_has(&["limit of 128 MiB"]).err_lacks("Compiling");

    project.write("w.wasm", component("", "", "", ""));
    let (actual, other) = (project.shell("sha256sum w.wasm")[..64].to_owned(), "1".repeat(64));
    let pinned = |digest: &str| {
        project.write(
            "p.yml",
            format!("plugins: {{w: {{src: w.wasm, sha256: {digest}}}}}\nsteps: [{{action: w.x}}]"),
        );
        project.run("p.yml")
    };
    pinned(&other).code(5).err_has(&[&actual, &other]).err_lacks("Compiling");
    pinned("abc").code(3).err_has(&["64 hexadecimal digits"]);
    pinned(&format!("sha256:{}", actual.to_uppercase())).code(0).err_has(&["Compiling w.wasm ("]);
}

#[test]
fn precompiled_native_code_is_refused_as_a_plugin() {
    let project = with_component(component("", "", "", ""));
    project.ok();
    let entry = project.shell("echo ../cache/playbook/plugins/*");
    let entry = std::fs::read(project.path(entry.trim())).unwrap();
    let start = entry.windows(4).position(|bytes| bytes == b"\x7fELF").unwrap();
    project.file("w.wasm", &entry[start..]).fails(3).err_has(&["precompiled native code"]);
}

#[test]
fn a_playbook_with_no_plugin_starts_no_wasm_runtime() {
    let threads = "steps: [{run: 'cat /proc/$PPID/task/*/comm; true'}]";
    let project =
        Project::new(threads).file("policy.yml", "volume_policies: ['bundled:mount-guard']");
    assert!(!project.run("p.yml --policy policy.yml").code(0).out.contains("epoch"));
    assert!(!project.has("../cache/playbook/plugins"));
    let greet = repository("plugins/dist/greet.wasm");
    project.write("p.yml", format!("plugins: {{g: '{}'}}\n{threads}", greet.display()));
    assert!(project.ok().out.contains("epoch"));
}

#[test]
fn no_call_of_a_plugin_sees_the_memory_or_tables_of_an_earlier_call() {
    let must = |condition: &str| format!("(if (i32.eqz {condition}) (then unreachable))");
    let is_clean = |at: u32| {
        must(&format!("(i32.eqz (i32.load (i32.const {at})))"))
            + &format!("(i32.store (i32.const {at}) (i32.const 1))")
    };
    let body = [
        must("(i32.eq (memory.grow (i32.const 100)) (i32.const 1))"),
        must("(i32.eq (table.grow (ref.null func) (i32.const 100000)) (i32.const 1))"),
        must("(ref.is_null (table.get (i32.const 0)))"),
        "(table.set (i32.const 0) (ref.func $f))".into(),
        [200, 30_000, 1 << 20, 5 << 20].map(is_clean).concat(),
    ];
    let core = "(table 1 funcref) (func $f) (elem declare func $f)";
    let steps = "steps: [{action: w.x, matrix: {n: '${{ range(60) | list }}'}}]";
    for more in ["", "(memory $more 1)"] {
        let project = with_component(component(&format!("{core} {more}"), &body.concat(), "", ""));
        project.write("p.yml", format!("plugins: {{w: w.wasm}}\n{steps}"));
        project.run("p.yml -j1").code(0).err_has(&["60 ok"]);
        project.run("p.yml -j4").code(0).err_has(&["60 ok"]);
    }
}

#[test]
fn a_plugins_limits_still_apply_after_many_calls() {
    let project = need!(Project::with_probe(""));
    let many = "{action: probe.hog, size: 1},".repeat(30);
    for (last, message) in
        [("spin", "time limit of 3s"), ("hog, size: 300", "memory limit of 256MiB")]
    {
        let steps = format!("{many} {{action: probe.{last}}}");
        project.probing("allow: {timeout: 3s}", &steps).fails(4).err_has(&[message, "30 ok"]);
    }
}
