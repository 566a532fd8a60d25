//! Tests of the operator's policy: its files, its limits on plugins, and `host_steps`.

use crate::support::Project;
use crate::support::docker::{SHELL, engine};

fn with_grant(allow: &str) -> Result<Project, String> {
    let project = Project::with_probe("")?.file("data/a", "private\n");
    project.probing(&format!("allow: {{{allow}}}"), "{run: touch ran}, {action: probe.nothing}");
    Ok(project)
}

#[test]
fn a_grant_above_the_policys_maximum_is_refused_with_the_lines_of_both_files() {
    let project = need!(with_grant(""));
    project.shell("mkdir database; ln -s ../database data/out");
    for (allow, max, fits) in [
        ("read: [data/inner]", "read: [data]", true),
        ("read: [data]", "write: [.]", true),
        ("env: [AWS_KEY, AWS_S*]", "env: [AWS_*]", true),
        ("net: [a.example:443]", "net: ['*.example:443']", true),
        ("exec: [git, bin/a]", "exec: [git, ./bin/*]", true),
        ("memory: 64MiB, timeout: 1h", "", true),
        ("read: [database]", "read: [data]", false),
        ("read: [data/..]", "read: [data]", false),
        ("read: [data/out]", "read: [data]", false),
        ("write: [data]", "read: [data]", false),
        ("env: [A*]", "env: [AWS_*]", false),
        ("net: [a.example:80]", "net: ['*.example:443']", false),
        ("net: [localhost:443]", "net: ['*:*']", false),
        ("exec: [./git]", "exec: [git]", false),
        ("exec: [git]", "", false),
        ("memory: 1GiB", "", false),
        ("memory: 129MiB", "memory: 128MiB", false),
        ("timeout: 11m", "timeout: 10m", false),
    ] {
        project.shell("rm -f ran");
        project
            .probing(&format!("allow: {{{allow}}}"), "{run: touch ran}, {action: probe.nothing}");
        let finished = project.under(&format!("# limits\nplugins: {{max: {{{max}}}}}"));
        assert_eq!(project.has("ran"), fits, "{allow} under {max}:\n{}", finished.err);
        if !fits {
            finished.code(5).errors(1).err_has(&["p.yml:1:", "policy.yml:2:"]);
        }
    }
}

#[test]
fn a_grant_is_checked_against_the_policy_again_when_its_step_starts() {
    let project = need!(with_grant(""));
    project.probing(
        "allow: {read: [data/later]}",
        "{run: ln -s .. data/later}, {action: probe.nothing}",
    );
    project.under("plugins: {max: {read: [data]}}").code(5).err_has(&["step 2", "policy.yml:1"]);
}

#[test]
fn a_plugins_default_limits_shrink_to_the_policys_maximum() {
    let project = need!(with_grant(""));
    let policy = "plugins: {max: {memory: 32MiB, timeout: 300ms}}";
    project.allowing("", "hog, size: 40").under(policy).code(4).err_has(&["memory limit of 32MiB"]);
    project.allowing("", "sleep").under(policy).code(4).err_has(&["limit of 300ms"]);
    project
        .probing("config: {do: sleep}", "{run: x, transform: probe}")
        .under(policy)
        .code(4)
        .err_has(&["300ms"]);
}

#[test]
fn plugin_sources_are_checked_before_anything_is_compiled() {
    let project = need!(with_grant(""));
    let digest = project.shell("sha256sum probe.wasm")[..64].to_owned();
    let sources = |list: &str| project.under(&format!("plugins: {{sources: [{list}]}}"));
    for list in ["", "'bundled:*'", "other/*", &format!("sha256:{}", "0".repeat(64))] {
        sources(list).code(5).errors(1).err_has(&[&digest]).err_lacks("Compiling");
    }
    for list in ["'*'", "./*.wasm", &format!("sha256:{digest}")] {
        sources(list).code(0);
    }
    project.write("policy.yml", "plugins: {sources: []}");
    project.run("p.yml --from ./probe.wasm --policy policy.yml").code(5);
}

#[test]
fn a_bundled_plugin_is_checked_only_where_it_is_used() {
    let project =
        Project::new("").file("f.sh", "#[playbook(f)]\nf() { echo ran; }").file("g.rb", "");
    let plugins = "plugins: {http: {src: 'bundled:http', allow: {net: [localhost]}}}\nwhitelist: [f.sh, g.rb]";
    project.write("p.yml", format!("{plugins}\nsteps: [{{run: 'true'}}]"));
    project.under("plugins: {sources: [], max: {}}").code(0);
    project.write("p.yml", format!("{plugins}\nsteps: [{{action: f}}]"));
    project.under("plugins: {sources: []}").code(5).err_has(&["bundled:interpreters", "p.yml:2"]);
    project.under("plugins: {max: {}}").code(5).err_has(&["`exec: [bash]`"]);
    project
        .under("plugins: {max: {}, max_for: {'bundled:interpreters': {exec: [bash]}}}")
        .code(0)
        .out("ran\n");
    project.under("plugins: {max_for: {'bundled:*': {exec: [node]}}}").code(5);
}

#[test]
fn a_later_policy_file_can_only_narrow_the_policy() {
    let project =
        need!(with_grant("read: [data]")).file("narrow.yml", "plugins: {max: {read: []}}").file(
            "wide.yml",
            "plugins: {max: {read: [/]}, max_for: {'*': {read: [/]}}}\nhost_steps: true",
        );
    project.run("p.yml --policy wide.yml").code(0);
    project.run("p.yml --policy narrow.yml --policy wide.yml").code(5);
    project.run("p.yml --policy wide.yml --policy narrow.yml").code(5);
    project.shell("mkdir -p ../config/playbook; cp narrow.yml ../config/playbook/policy.yml");
    for command in ["", "check"] {
        project
            .run(&format!("{command} p.yml --policy wide.yml"))
            .code(5)
            .err_has(&["config/playbook/policy.yml"]);
    }
}

#[test]
fn the_plugins_of_a_later_policy_file_are_subject_to_the_earlier_files() {
    let project =
        need!(Project::with_probe("steps: [{run: touch ran}, {run: x, docker: scratch}]"))
            .file("first.yml", "plugins: {max: {}}")
            .file("second.yml", "volume_policies: [{src: probe.wasm, allow: {exec: [sh]}}]");
    project
        .run("p.yml --policy first.yml --policy second.yml")
        .code(5)
        .err_has(&["first.yml", "second.yml"]);
    project.under("volume_policies: [absent.wasm]").code(5).err_has(&["absent.wasm"]);
    project
        .under("volume_policies: [{src: 'bundled:mount-guard', config: {denny: []}}]")
        .code(5)
        .err_has(&["`denny`"]);
    project.under("volume_policies: ['bundled:http']").code(5).err_has(&["not a volume policy"]);
    assert!(!project.has("ran"));
}

#[test]
fn the_system_policy_is_read_from_etc() {
    need!(engine());
    // The inner playbook runs in a container, so that the host's /etc is not changed.
    let inner =
        "/.playbook/bin/ld-* --library-path /.playbook/bin /.playbook/bin/playbook inner.yml";
    Project::new(&format!(
        "steps: [{{run: '{inner}', docker: {{image: {SHELL}, volumes: [./etc:/etc/playbook]}}}}]"
    ))
    .file("inner.yml", "steps: [{run: echo ran}]")
    .file("etc/policy.yml", "host_steps: false")
    .fails(4)
    .out("")
    .err_has(&["/etc/playbook/policy.yml:1", "exit code 5"]);
}

#[test]
fn an_invalid_or_unreadable_policy_refuses_the_run() {
    let project = Project::new("steps: [{run: touch ran}]");
    for (policy, message) in [
        ("host_step: false", "did you mean `host_steps`?"),
        ("plugins: {max: {raed: []}}", "did you mean `read`?"),
        ("docker: {privileged: maybe}", "true or false"),
        ("plugins:\n  sources:\n", "has no value"),
        ("plugins: {sources: ['sha256:abc']}", "64 hexadecimal"),
        ("plugins: {max: {net: [example.com]}}", "add the port"),
        ("host_steps: false\nhost_steps: true", "duplicate key"),
        ("plugins: {max_for: {'bundled:interpreter': {}}}", "no bundled plugin `interpreter`"),
        ("[a]", "must be a mapping"),
        ("{", "policy.yml"),
    ] {
        project.under(policy).code(5).err_has(&[message]);
    }
    project.run("p.yml --policy absent.yml").code(5).err_has(&["absent.yml"]);
    project.shell("mkdir -p ../config/playbook; ln -s nowhere ../config/playbook/policy.yml");
    project.fails(5);
    project.shell("rm ../config/playbook/policy.yml; mkdir ../config/playbook/policy.yml");
    project.fails(5);
    assert!(!project.has("ran"));
    project.shell("rmdir ../config/playbook/policy.yml");
    project.under("{} # No limits yet.").code(0);
    project.file("../config/playbook/policy.yaml", "").fails(5).err_has(&["call it policy.yml"]);
}

#[test]
fn host_steps_covers_every_way_to_run_native_code() {
    let project = need!(Project::with_probe(""))
        .file("f.py", "#[playbook(f)]\ndef f(c): pass")
        .file("f.sh", "#[playbook(g)]\ng() { :; }");
    let policy = "host_steps: false";
    for (keys, step) in [
        ("", "{run: 'true'}"),
        ("", "{action: f, whitelist: [f.py]}"),
        ("", "{action: g, whitelist: [f.sh]}"),
        ("allow: {exec: [sh]}", "{action: probe.nothing}"),
        ("allow: {exec: [sh]}", "{action: probe.nothing, docker: scratch}"),
    ] {
        project.probing(keys, &format!("{{action: probe.say, text: ran}}, {step}"));
        project.under(policy).code(5).out("").err_has(&["policy.yml:1", "on the host"]);
    }
    project.probing("", "{action: probe.say, text: ran}").under(policy).code(0).out("ran\n");
    for flag in ["--no-docker", "--arg-resume=0"] {
        project.run(&format!("p.yml --policy policy.yml {flag}")).code(5).err_has(&[&flag[..11]]);
    }
    need!(engine());
    project
        .probing("", &format!("{{run: echo ran, docker: {SHELL}}}"))
        .under(policy)
        .code(0)
        .out("ran\n");
}

#[test]
fn the_policy_limits_images_and_the_hosts_network() {
    let project = Project::new(&format!(
        "steps:\n- run: readlink /proc/self/ns/net\n- run: readlink /proc/self/ns/net\n  docker: {SHELL}"
    ));
    project
        .under("docker: {images: ['registry.example/*']}")
        .code(5)
        .out("")
        .err_has(&["p.yml:4", "policy.yml:1"]);
    need!(engine());
    for (policy, shared) in
        [("docker: {images: [playbook-test/*]}", true), ("docker: {host_network: false}", false)]
    {
        let out = project.under(policy).code(0).out;
        assert_eq!(out.lines().next() == out.lines().last(), shared, "{out}");
    }
    project.left_nothing();
}
