//! Tests of how grants are shown, and of the grants that the lock file records.

use indoc::{formatdoc, indoc};
use playbook_protocol::Digest;

use crate::plugin_distribution::{GREET, modified_greet};
use crate::remote_playbooks::{Site, site};
use crate::support::{Project, repository};

#[test]
fn plan_check_and_fetch_show_each_grant_with_the_file_that_gives_it() {
    let long = "d".repeat(250);
    let project = Project::new(indoc! {"
        include: [base.yml]
        plugins: {greet: greet.wasm}
        profiles:
          wide: {plugins: {sum: {allow: {exec: [sh], memory: 1g}}}}
        steps: [{include: sub.yml}, {include: sub.yml}]
    "})
    .file("greet.wasm", GREET)
    .file("base.yml", "plugins:\n  sum:\n    src: bundled:checksum\n    allow: {read: [.]}")
    .file("policy.yml", "volume_policies: [{src: 'bundled:mount-guard', config: {deny: [/etc]}, allow: {read: [/srv]}}]")
    .file(
        "sub.yml",
        format!("steps: []\nplugins: {{greet: {{src: greet.wasm, allow: {{env: [{long}, B]}}}}}}"),
    );
    let expected = formatdoc! {"
        Plugins:
          sum (bundled:checksum), from base.yml:3
            read: [.]  # base.yml:4
            exec: [sh]  # p.yml:4, full trust
            memory: 1GiB  # p.yml:4
          greet (greet.wasm), from p.yml:2: no grants
          greet (greet.wasm), from sub.yml:2
            env: [{long}, B]  # sub.yml:2
          bundled:mount-guard (bundled:mount-guard), from policy.yml:1
            read: [/srv]  # policy.yml:1
    "};
    for command in ["plan", "check -v", "plugin fetch"] {
        let out = project.run(&format!("{command} p.yml -p wide --policy policy.yml")).code(0).out;
        assert!(out.contains(&expected), "{command}:\n{out}");
    }
    project.run("check p.yml").code(0).out("2 steps, no errors\n");
}

#[test]
fn plan_shows_the_grant_of_a_plugin_that_no_file_declares() {
    let project = Project::new("whitelist: [f.sh]\nsteps: [{action: f}]")
        .file("f.sh", "#[playbook(f)]\nf() { :; }\n");
    let out = project.run("plan p.yml").code(0).out;
    assert!(out.ends_with("from p.yml:1\n    exec: [bash]  # p.yml:1, full trust\n"), "{out}");
}

#[test]
fn an_update_shows_what_has_changed_in_name_interfaces_and_wants() {
    let Site { server: _server, project, url } = site();
    project.write("p.yml", format!("plugins: {{tool: '{url}/tool.wasm'}}\nsteps: []"));
    let update_to = |bytes: &[u8]| {
        project.write("../site/tool.wasm", bytes);
        let out = project.run("plugin fetch p.yml --update").code(0).out;
        let changes = out.lines().skip(1).take_while(|line| line.starts_with("  "));
        changes.map(|line| line.trim().to_owned()).collect::<Vec<_>>()
    };
    let dotenv = std::fs::read(repository("plugins/dist/dotenv.wasm")).unwrap();
    assert_eq!(update_to(GREET), [""; 0]);
    assert_eq!(update_to(&modified_greet()), ["no change in name, interfaces or wants"]);
    let changes = update_to(&dotenv);
    let expected = [
        "- name: greet",
        "- interface: action",
        "+ name: dotenv",
        "+ interface: context-transformer",
    ];
    assert_eq!(changes[..4], expected);
    assert!(changes[4].starts_with("+ wants read: "), "{changes:?}");
    project.shell("rm -r ../cache/playbook/plugins/downloads");
    let changes = update_to(GREET);
    assert!(changes[0].contains("the old version cannot be read"), "{changes:?}");
    assert_eq!(changes[1..], ["+ name: greet", "+ interface: action"]);
}

/// A playbook whose grant is whatever its step passes as `allow`.
const GRANTING: &str = indoc! {"
    given: {}
    plugins: {sum: {src: 'bundled:checksum', allow: '${{ given }}'}}
    steps: [{run: echo ran}]
"};

#[test]
fn a_grant_of_a_remote_playbook_that_is_wider_than_the_recorded_one_is_refused_until_a_fetch() {
    let Site { server: _server, project, url } = site();
    project.write("../site/a.yml", GRANTING);
    project.shell("mkdir -p data/inner sub; ln -s ../.. data/out");
    let step = |allow: &str| format!("steps: [{{include: '{url}/a.yml', given: {{{allow}}}}}]");
    let giving = |allow: &str| {
        project.write("p.yml", step(allow));
        &project
    };
    let recorded = "write: [data], net: ['*.a.test:443'], env: ['A*'], timeout: 1m";
    let out = giving(recorded).run("plugin fetch p.yml").code(0).out;
    assert!(out.contains(&format!("{url}/a.yml gives `sum` new grants")), "{out}");
    let lock = project.read("playbook.lock");
    let section = formatdoc! {"
        grants:
          {url}/a.yml:
          - plugin: sum
            src: bundled:checksum
            allow:
              write: [data]
              env: [A*]
              net: ['*.a.test:443']
              timeout: 1m
    "};
    assert!(lock.ends_with(&section), "{lock}");
    giving("read: [data/inner], net: ['b.a.test:443'], env: [AB], timeout: 1s").ok().out("ran\n");
    project.run("plugin fetch p.yml").code(0);
    assert_eq!(project.read("playbook.lock"), lock);
    for (allow, excess) in [
        ("timeout: 1m, read: [.]", "read: [.]"),
        ("timeout: 1m, read: [data/out]", "read: [data/out]"),
        ("timeout: 1m, net: ['b.a.test:80']", "net: [b.a.test:80]"),
        ("timeout: 1m, env: ['*']", "env: [*]"),
        ("timeout: 1m, exec: [sh]", "exec: [sh]"),
        ("timeout: 1m, memory: 1g", "memory: 1GiB"),
        ("timeout: 2m, env: [A]", "timeout: 2m"),
        ("env: [A]", "timeout: null"),
    ] {
        let refused = giving(allow).fails(5).out("").errors(1);
        refused.err_has(&[&format!("`sum` `{excess}`"), "`playbook plugin fetch p.yml`"]);
    }

    // From another folder, the same text grants another folder.
    project.write("sub/playbook.yml", step(recorded));
    project.write("p.yml", "steps: [{include: sub}]");
    project.run("check p.yml").code(5).err_has(&["`write: [sub/data]`"]);
    project.run("plugin fetch p.yml").code(0);
    project.ok();
    giving(recorded).ok();

    // A new version of the playbook starts with a clean record.
    project.write("../site/a.yml", format!("{GRANTING}# Another version."));
    giving("env: [B]").run("plugin fetch p.yml --update").code(0);
    project.ok();
    giving(recorded).fails(5);
}

#[test]
fn a_digest_in_the_step_or_a_lock_file_without_grants_accepts_no_grant() {
    let Site { server: _server, project, url } = site();
    project.write("../site/a.yml", GRANTING);
    let digest = Digest::of(GRANTING.as_bytes());
    let old_lock = format!("version: 1\nplaybooks:\n  {url}/a.yml:\n    sha256: '{digest}'\n");
    for include in [format!("'{url}/a.yml'"), format!("{{src: '{url}/a.yml', sha256: '{digest}'}}")]
    {
        project.write("playbook.lock", &old_lock);
        project.write("p.yml", format!("steps: [{{include: {include}}}]"));
        project.ok();
        project.write("p.yml", format!("steps: [{{include: {include}, given: {{env: [A]}}}}]"));
        project.fails(5).out("").err_has(&["`env: [A]`"]);
        project.run("plugin fetch p.yml").code(0);
        project.ok();
    }
    project.write("playbook.lock", format!("{old_lock}grants: {{a: [{{plugin: sum}}]}}"));
    project.fails(3).errors(1).err_has(&["playbook.lock:5", "mend it"]);
}

#[test]
fn a_grant_from_a_matrix_is_one_error() {
    let Site { server: _server, project, url } = site();
    project.write("../site/a.yml", GRANTING);
    let digest = Digest::of(GRANTING.as_bytes());
    for include in [format!("{{src: '{url}/a.yml', sha256: '{digest}'}}"), "../site/a.yml".into()] {
        let step = format!("{{include: {include}, matrix: {{given: [{{env: [A]}}]}}}}");
        project.write("p.yml", format!("steps: [{step}]"));
        project.fails(3).errors(1).err_has(&["not known yet"]);
    }
}
