//! Tests of the rules for plugins, grants and the operator's policy that span the five kinds of
//! plugin.

use indoc::{formatdoc, indoc};

use crate::support::Project;
use crate::support::docker::{SHELL, engine};
use crate::support::plugins::policy_denying;

/// Returns a component whose action returns `answer`, once the clock has advanced and two random
/// numbers differ.
fn clock_and_random_plugin(answer: char) -> Vec<u8> {
    let text = format!(
        r#"(component
          (import "wasi:random/random@0.2.0"
            (instance $random (export "get-random-u64" (func (result u64)))))
          (import "wasi:clocks/monotonic-clock@0.2.0"
            (instance $clock (export "now" (func (result u64)))))
          (core func $roll (canon lower (func $random "get-random-u64")))
          (core func $now (canon lower (func $clock "now")))
          (core instance $host (export "roll" (func $roll)) (export "now" (func $now)))
          (core module $m
            (import "host" "roll" (func $roll (result i64)))
            (import "host" "now" (func $now (result i64)))
            (memory (export "memory") 1)
            (data (i32.const 0) "\10\00\00\00\1a\00\00\00")
            (data (i32.const 16) "{{\"name\":\"w\",\"version\":\"1\"}}")
            (data (i32.const 64) "\00\00\00\00\60\00\00\00\03\00\00\00")
            (data (i32.const 96) "\"{answer}\"")
            (func (export "realloc") (param i32 i32 i32 i32) (result i32) i32.const 1024)
            (func (export "describe") (result i32) i32.const 0)
            (func (export "run") (param i32 i32 i32 i32) (result i32) (local $start i64)
              (local.set $start (call $now))
              (loop (br_if 0 (i64.eq (call $now) (local.get $start))))
              (if (i64.eq (call $roll) (call $roll)) (then unreachable))
              i32.const 64))
          (core instance $i (instantiate $m (with "host" (instance $host))))
          (alias core export $i "memory" (core memory $memory))
          (type $failure (record (field "message" string) (field "hint" (option string))))
          (func $describe (result string) (canon lift (core func $i "describe") (memory $memory)))
          (func $run (param "name" string) (param "context" string)
            (result (result string (error $failure)))
            (canon lift (core func $i "run") (memory $memory) (realloc (core func $i "realloc"))))
          (instance $info (export "describe" (func $describe)))
          (instance $action (export "failure" (type $failure)) (export "run" (func $run)))
          (export "playbook:plugin/info@1.0.0" (instance $info))
          (export "playbook:plugin/action@1.0.0" (instance $action)))"#
    );
    wat::parse_str(text).unwrap()
}

/// Creates a project that prints the result of `w.wasm`, a `clock_and_random_plugin` that returns
/// `a`.
fn with_clock_and_random_plugin() -> Project {
    Project::new(indoc! {"
        plugins: {w: w.wasm}
        steps: [{id: a, action: w.x, timeout: 1m}, {run: 'echo ${{ steps.a }}'}]
    "})
    .file("w.wasm", clock_and_random_plugin('a'))
}

#[test]
fn with_no_grant_a_plugin_has_a_clock_and_random_numbers() {
    with_clock_and_random_plugin().ok().out("a\n").err_has(&["== Context ==", "== Output =="]);
}

#[test]
fn compiled_code_is_cached_by_the_plugins_digest_in_a_private_folder() {
    let project = with_clock_and_random_plugin();
    project.shell("umask 0; $PLAYBOOK p.yml");
    assert_eq!(project.shell("stat -c %a ../cache/playbook/plugins"), "700\n");
    project.shell("mv w.wasm v.wasm; sed -i s/w.wasm/v.wasm/ p.yml; cp -p v.wasm old");
    project.ok().out("a\n").err_lacks("Compiling");
    project.write("v.wasm", clock_and_random_plugin('b'));
    project.shell("touch -r old v.wasm");
    project.ok().out("b\n").err_has(&["Compiling"]);
}

#[test]
fn a_plugins_path_starts_from_the_file_that_declares_it() {
    let project = with_clock_and_random_plugin().file("lib/w.wasm", clock_and_random_plugin('b'));
    project.shell("mv p.yml lib/base.yml");
    project.file("p.yml", "include: [lib/base.yml]").ok().out("b\n");
}

#[test]
fn only_an_action_may_run_for_more_than_ten_seconds_by_default() {
    need!(engine());
    let project = need!(Project::with_probe(indoc! {"
        plugins: {probe: {src: probe.wasm, allow: {exec: [sleep]}}}
        steps: [{action: probe.exec, text: sleep, args: ['10.5']}]
    "}))
    .file("in.txt", "")
    .file(
        "mounts.yml",
        formatdoc! {"
            plugins: {{probe: {{src: probe.wasm, config: {{do: sleep}}}}}}
            steps: [{{run: echo ran, docker: {SHELL}}}]
        "},
    );
    project.run("check p.yml").code(0);
    let [action, policy, importer] = ["p.yml", "mounts.yml", "in.txt --from ./probe.wasm -- sleep"]
        .map(|words| project.start(words));
    action.wait().code(0).out("0 \n");
    policy.wait().code(5).out("").err_has(&["time limit of 10s"]);
    importer.wait().code(3).err_has(&["time limit of 10s"]);
}

#[test]
fn a_language_runner_is_stopped_by_its_steps_timeout() {
    Project::new("whitelist: [f.sh]\nsteps: [{action: f, timeout: 300ms}]")
        .file("f.sh", "#[playbook(f)]\nf() { sleep 600; }")
        .fails(4)
        .err_has(&["timed out after 300ms"]);
}

#[test]
fn a_plugins_result_is_not_expanded_its_stderr_is_escaped_and_its_program_gets_no_stdin() {
    let project = need!(Project::with_probe(""));
    let returning = r#"{id: a, action: probe.return, text: '"$${{ 1 + 1 }}"'}"#;
    let using = "{run: 'echo ${{ copy }}', copy: '${{ steps.a }}'}";
    project.probing("", &format!("{returning}, {using}")).ok().out("${{ 1 + 1 }}\n");
    // A panic is written to the plugin's stderr.
    project.allowing("", r#"panic, text: "a\e[2Jb""#).fails(4).err_has(&["[2Jb"]).err_lacks("\x1b");
    project.allowing("exec: [cat]", "exec, text: cat");
    assert_eq!(project.shell("echo typed | $PLAYBOOK p.yml"), "0 \n");
}

#[test]
fn a_plugin_named_only_by_its_path_has_no_grant_and_an_env_glob_exposes_no_secret() {
    let project = need!(Project::with_probe(indoc! {"
        plugins: {short: probe.wasm, wide: {src: probe.wasm, allow: {env: ['*']}}}
        secrets: {s: {env: SOURCE}}
        steps:
        - {action: wide.env, text: OUTER}
        - {action: wide.env, text: SOURCE}
        - {action: short.env, text: OUTER}
        - {action: short.read, text: p.yml}
    "}))
    .file("in.txt", "print: ''")
    .env("OUTER", "outer")
    .env("SOURCE", "hush-hush");
    project.fails(4).out("outer\nunset\nunset\n");
    project.run("in.txt --from ./probe.wasm -- env OUTER").code(0).err_has(&["unset"]);
    project.run("in.txt --from ./probe.wasm -- exec true").code(3).err_has(&["program `true`"]);
}

#[test]
fn a_transformer_runs_on_the_host_before_the_reserved_keys_are_expanded() {
    need!(engine());
    Project::new(indoc! {"
        plugins: {dotenv: {src: 'bundled:dotenv', allow: {read: [.]}}}
        transform: dotenv
        steps:
        - run: echo ${{ WORD }} $A $PWD; test ! -e /home
          when: WORD == 'hi'
          env: {A: '${{ WORD }}'}
          cwd: ${{ FOLDER }}
          timeout: ${{ LIMIT }}
          docker: {image: '${{ IMAGE }}', workspace: none}
    "})
    .file(".env", format!("WORD=hi\nFOLDER=/tmp\nLIMIT=1m\nIMAGE={SHELL}"))
    .ok()
    .out("hi hi /tmp\n");
}

#[test]
fn a_transformer_can_supply_the_image_in_the_short_form_of_docker() {
    need!(engine());
    Project::new(indoc! {"
        plugins: {dotenv: {src: 'bundled:dotenv', allow: {read: [.]}}}
        transform: dotenv
        steps:
        - {run: basename $PWD, docker: '${{ IMAGE }}:latest'}
        - {run: basename $PWD, docker: '${{ IMAGE }}'}
    "})
    .file(".env", format!("IMAGE={SHELL}"))
    .ok()
    .out("current-ro\ncurrent-ro\n");
}

#[test]
fn a_transformer_sees_the_layers_of_the_matrix_the_state_and_the_container() {
    need!(engine());
    Project::new(&formatdoc! {"
        plugins:
          require:
            src: bundled:require
            config: {{keys: {{a: int, b: int, c: int, d: {{default: 4}}}}}}
        steps:
        - {{action: sys_vars, states: {{from: state.yml}}}}
        - run: echo ${{{{ sum }}}}
          sum: ${{{{ a + b + c + d }}}}
          matrix: {{a: [1]}}
          docker: {{image: {SHELL}, vars: {{c: 3}}}}
          transform: require
    "})
    .file("state.yml", "b: 2")
    .ok()
    .out("10\n");
}

#[test]
fn a_declared_volume_policy_reviews_devices_services_and_every_folder_of_the_workspace() {
    need!(engine());
    let project = Project::new("").file("../code/f.sh", "#[playbook(f)]\nf() { :; }");
    project.shell("mkdir ../data out");
    let service = format!("services: {{db: {{image: {SHELL}, volumes: ['../data:/d']}}}}");
    for (config, work, keys, message) in [
        ("deny: [/dev/zero]", "run: echo ran", "devices: [/dev/zero]", "/dev/zero"),
        ("deny: [../data]", "run: echo ran", &service, "../data"),
        ("deny: [out]", "run: echo ran", "workspace: ro", "contains out"),
        ("deny: [../code]", "action: f, whitelist: [../code/f.sh]", "", "../code"),
    ] {
        let playbook = formatdoc! {"
            plugins: {{guard: {{src: 'bundled:mount-guard', config: {{{config}}}}}}}
            steps: [{{{work}, docker: {{image: {SHELL}, {keys}}}}}]
        "};
        project.write("p.yml", playbook);
        project.fails(5).out("").err_has(&["`guard`", message]);
    }
    project.left_nothing();
}

#[test]
fn a_redirected_mount_stays_read_only_even_inside_a_grant_to_write() {
    need!(engine());
    let project = need!(Project::with_probe("")).file("data/a", "").file("safe/b", "");
    let docker = format!("{{image: {SHELL}, volumes: ['./data:/data']}}");
    project
        .probing(
            "config: {verdict: safe}, allow: {write: [safe]}",
            &format!("{{run: ls /data; touch /data/new, docker: {docker}}}"),
        )
        .fails(4)
        .out("b\n")
        .err_has(&["Read-only file system"]);
}

#[test]
fn a_playbook_cannot_replace_the_operators_volume_policy_by_its_name() {
    need!(engine());
    Project::new(&formatdoc! {"
        plugins: {{mount-guard: {{src: 'bundled:mount-guard', config: {{deny: [/nowhere]}}}}}}
        volume_policies: []
        steps: [{{run: echo ran, docker: {SHELL}}}]
    "})
    .under(&policy_denying("p.yml"))
    .code(5)
    .out("")
    .err_has(&["policy.yml:1"]);
}

#[test]
fn max_for_matches_by_source_or_digest_and_overrides_only_its_own_keys() {
    let project = with_clock_and_random_plugin();
    project.shell("sed -i 's/w: w.wasm/w: {src: w.wasm, allow: {env: [A], exec: [git]}}/' p.yml");
    let digest = format!("sha256:{}", &project.shell("sha256sum w.wasm")[..64]);
    let other = format!("sha256:{}", "0".repeat(64));
    for (max, plugin, own, code) in [
        ("env: [A]", &digest[..], "exec: [git]", 0),
        ("env: [A]", "./w.wasm", "exec: [git]", 0),
        ("env: [A]", &other, "exec: [git]", 5),
        ("env: [B]", &digest, "exec: [git]", 5),
        ("env: [A], exec: [git]", &digest, "exec: [make]", 5),
    ] {
        let policy = format!("plugins: {{max: {{{max}}}, max_for: {{'{plugin}': {{{own}}}}}}}");
        assert_eq!(project.under(&policy).status, Some(code), "{policy}");
    }
}

#[test]
fn a_plugin_that_is_not_bundled_is_checked_even_if_no_step_uses_it() {
    Project::new("plugins: {g: {src: g.wasm, allow: {env: [A]}}}\nsteps: [{run: echo ran}]")
        .file("g.wasm", clock_and_random_plugin('a'))
        .under("plugins: {max: {}}")
        .code(5)
        .out("")
        .err_has(&["p.yml:1", "policy.yml:1"]);
}

#[test]
fn host_steps_covers_the_exec_grant_of_a_transformer_or_a_volume_policy() {
    let project = Project::new("");
    for (plugin, top) in [("dotenv", "transform: p"), ("mount-guard", "")] {
        let playbook = formatdoc! {"
            plugins: {{p: {{src: 'bundled:{plugin}', allow: {{exec: [sh]}}}}}}
            {top}
            steps: [{{run: echo ran, docker: {SHELL}}}]
        "};
        project.write("p.yml", playbook);
        project.under("host_steps: false").code(5).out("").err_has(&["policy.yml:1", "the host"]);
    }
}

#[test]
fn a_step_must_meet_the_container_and_remote_limits_of_every_policy_file() {
    let project = Project::new("").file(
        "wide.yml",
        indoc! {"
            docker: {images: ['*'], privileged: true, host_network: true, hosts: ['*']}
            remote_hosts: ['*']
            host_steps: true
        "},
    );
    for (keys, narrow) in [
        ("docker: a", "docker: {images: [b]}"),
        ("docker: {image: a, privileged: true}", "docker: {privileged: false}"),
        ("docker: {image: a, network: host}", "docker: {host_network: false}"),
        ("docker: {image: a, cap_add: [KILL]}", "docker: {cap_add: []}"),
        ("docker: {image: a, host: 'tcp://127.0.0.1:1'}", "docker: {hosts: []}"),
        ("remote: localhost", "remote_hosts: []"),
        ("docker: null", "host_steps: false"),
    ] {
        project.write("p.yml", format!("steps: [{{run: x, {keys}}}]"));
        project.write("narrow.yml", narrow);
        let check = |files: &str| project.run(&format!("check p.yml --policy {files}"));
        check("wide.yml").code(0);
        check("wide.yml --policy narrow.yml").code(5).err_has(&["narrow.yml:1"]);
        check("narrow.yml --policy wide.yml").code(5).err_has(&["narrow.yml:1"]);
    }
}
