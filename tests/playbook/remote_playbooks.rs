//! Tests of sub-workflows that come from a web server or a registry, and of their pins.

use playbook_protocol::Digest;

use crate::plugin_distribution::GREET;
use crate::support::registry::Registry;
use crate::support::{Project, Running, eventually, free_port};

const ONE: &str = "who: nobody\nsteps: [{run: 'echo one for ${{ who }}; cat in'}]";
const TWO: &str = "who: nobody\nsteps: [{run: echo two}]";

/// A project whose folder `../site` is served at `url`.
pub struct Site {
    pub server: Running,
    pub project: Project,
    pub url: String,
}

pub fn site() -> Site {
    let project = Project::new("").file("../site/a.yml", ONE).file("in", "local\n");
    let port = free_port();
    let mut command = project.command("python3");
    command.args(["-m", "http.server", "-b", "127.0.0.1", "-d", "../site", &port.to_string()]);
    let server = Running::start(command);
    eventually("the server", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    let url = format!("http://127.0.0.1:{port}");
    project.write("p.yml", format!("steps: [{{id: ci, include: '{url}/a.yml', who: me}}]"));
    Site { server, project, url }
}

#[test]
fn a_remote_playbook_runs_once_it_is_pinned_and_changes_only_with_an_update() {
    let Site { server, project, url } = site();
    project.fails(3).errors(1).err_has(&["p.yml:1", "not pinned", "`playbook plugin fetch p.yml`"]);
    assert!(!server.so_far().err.contains("GET"));
    project.write("playbook.lock", include_str!("../stored/1.lock"));
    let [one, two] = [ONE, TWO].map(|text| Digest::of(text.as_bytes()).to_string());
    let fetched = format!("{url}/a.yml (sha256:{one}) is pinned in playbook.lock\n");
    project.run("plugin fetch p.yml").code(0).out(&fetched);
    let lock = project.read("playbook.lock");
    assert!(lock.contains("version: 1\nplugins:\n") && lock.contains("\nplaybooks:\n"), "{lock}");

    project.write("../site/a.yml", TWO);
    project.run("p.yml --offline").code(0).out("one for me\nlocal\n");
    project.shell("rm -r ../cache");
    project.run("p.yml --offline").code(1).err_has(&["not in the cache"]);
    project.fails(5).errors(1).out("").err_has(&[&one, &two, "--update=ci"]);
    project.run("plugin fetch p.yml --update=other").code(5);
    assert!(project.run("plugin fetch p.yml --update=ci").code(0).out.contains("is updated"));
    assert_eq!(project.read("playbook.lock"), lock.replace(&one, &two));
    project.run("plugin fetch p.yml --update=other").code(2).err_has(&["`ci`"]);
    drop(server);
    project.ok().out("two\n");
}

#[test]
fn a_fetch_pins_all_that_sub_workflows_include_and_declare() {
    let Site { server, project, url } = site();
    project.write("p.yml", "steps: [{include: sub}]");
    project.write("sub/in", "of sub\n");
    project.write("sub/playbook.yml", format!("steps: [{{include: '{url}/ci/b.yml'}}]"));
    project.write("../site/greet.wasm", GREET);
    let steps = "[{include: ../a.yml}, {action: greet.hello, who: you}]";
    project.write(
        "../site/ci/b.yml",
        format!("plugins: {{greet: '{url}/greet.wasm'}}\nsteps: {steps}"),
    );
    assert_eq!(project.run("plugin fetch p.yml").code(0).out.matches("is pinned in").count(), 3);
    drop(server);
    project
        .run("p.yml --offline")
        .code(0)
        .out("one for nobody\nof sub\nHello from the sandbox, you!\n");
}

#[test]
fn a_download_that_is_no_single_playbook_is_not_pinned() {
    let Site { server: _server, project, url } = site();
    for (text, message) in [
        ("<html>Sign in</html>", "a playbook is a mapping"),
        ("include: [base.yml]\nsteps: [{run: echo}]", "is one file"),
        ("steps: [{include: a.yml}]", "includes itself"),
    ] {
        project.write("../site/a.yml", text);
        project
            .run("plugin fetch p.yml")
            .code(3)
            .errors(1)
            .err_has(&[&format!("{url}/a.yml:1"), message]);
    }
    project.shell("rm ../site/a.yml");
    project.run("plugin fetch p.yml").code(3).errors(1).err_has(&["p.yml:1", "404"]);
    assert!(!project.has("playbook.lock"));
}

#[test]
fn the_policy_decides_by_address_or_digest_before_any_request() {
    let Site { server, project, url } = site();
    let digest = Digest::of(ONE.as_bytes());
    project.write(
        "p.yml",
        format!("steps: [{{include: {{src: '{url}/a.yml', sha256: '{digest}'}}}}]"),
    );
    let allow =
        |source: &str| project.write("policy.yml", format!("plugins: {{sources: ['{source}']}}"));
    allow("bundled:*");
    for command in ["p.yml", "plugin fetch p.yml"] {
        let refused = project.run(&format!("{command} --policy policy.yml")).code(5);
        refused.errors(1).err_has(&["p.yml:1", "policy.yml:1", "does not allow"]);
    }
    assert!(!server.so_far().err.contains("GET"));
    for source in [format!("{url}/*"), format!("sha256:{digest}")] {
        allow(&source);
        project.run("p.yml --policy policy.yml").code(0).out("one for nobody\nlocal\n");
    }
    assert!(!project.has("playbook.lock"));
}

#[test]
fn a_pushed_playbook_is_included_from_a_registry_even_after_its_tag_has_moved() {
    let registry = need!(Registry::start());
    let address = format!("oci://{}/team/ci:1", registry.address);
    let project = Project::new(&format!("steps: [{{include: '{address}'}}]"))
        .logged_in(&registry.address)
        .file("in", "local\n")
        .file("one.yml", ONE)
        .file("two.yml", TWO)
        .file("bad.yml", "steps: [{}]")
        .file("greet.wasm", GREET);
    project.run(&format!("plugin push bad.yml {address}")).code(3).err_has(&["bad.yml:1"]);
    project.run(&format!("plugin push greet.wasm {address}")).code(0);
    project.run("plugin fetch p.yml").code(3).err_has(&["it is no playbook"]);
    project.run(&format!("plugin push one.yml {address} --force")).code(0);
    project.run("plugin fetch p.yml").code(0);
    let step = project.run(&format!("plugin push two.yml {address} --force")).code(0).out;
    project.shell("rm -r ../cache");
    project.ok().out("one for nobody\nlocal\n");
    project.write("p.yml", format!("steps:\n{step}"));
    project.ok().out("two\n");
}
