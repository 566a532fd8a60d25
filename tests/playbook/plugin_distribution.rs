//! Tests of `plugin push`, `plugin fetch` and the lock file, against a real registry.

use playbook_protocol::Digest;
use serde_json::Value;

use crate::support::registry::{PASSWORD, Registry, stored_login};
use crate::support::{Project, prepared};

pub const GREET: &[u8] = include_bytes!("../../plugins/dist/greet.wasm");

/// Returns `GREET` with a custom section appended, so that its digest differs.
pub fn modified_greet() -> Vec<u8> {
    [GREET, b"\0\x02\x01x"].concat()
}

/// Writes a `p.yml` that declares the plugin `greet` as `declaration`, and calls it.
pub fn declare_greet<'p>(project: &'p Project, declaration: &str) -> &'p Project {
    let step = "{action: greet.hello, who: you}";
    project.write("p.yml", format!("plugins: {{greet: {declaration}}}\nsteps: [{step}]"));
    project
}

struct Published {
    project: Project,
    /// The plugin's `oci://` address.
    address: String,
}

/// Pushes `GREET` to the registry, from a project whose `p.yml` uses the pushed plugin.
fn publish_greet(registry: &Registry) -> Published {
    let project = Project::new("").logged_in(&registry.address);
    let project = project.file("one.wasm", GREET).file("two.wasm", modified_greet());
    let address = format!("oci://{}/team/greet:1", registry.address);
    project.run(&format!("plugin push one.wasm {address}")).code(0);
    declare_greet(&project, &format!("'{address}'"));
    Published { project, address }
}

#[test]
fn a_plugin_runs_once_it_is_pinned_and_a_moved_tag_changes_nothing_until_an_update() {
    let registry = need!(Registry::start());
    let Published { project, address } = publish_greet(&registry);
    let [one, two] = [GREET, &modified_greet()].map(|bytes| Digest::of(bytes).to_string());
    project.fails(3).errors(1).err_has(&["p.yml:1", "not pinned", "`playbook plugin fetch p.yml`"]);
    assert!(!project.has("playbook.lock"));
    project.run("plugin fetch p.yml").code(0);
    let lock = project.read("playbook.lock");
    assert!(
        lock.contains("version: 1\n") && lock.contains(&address) && lock.contains(&one),
        "{lock}"
    );

    project.run(&format!("plugin push two.wasm {address} --force")).code(0);
    project.shell("rm -r ../cache");
    project.run("p.yml --offline").code(1).err_has(&["not in the cache", "plugin fetch"]);
    project.ok().err_has(&["Downloading"]);
    assert!(project.run("plugin fetch p.yml").code(0).out.contains("is unchanged"));
    assert_eq!(project.read("playbook.lock"), lock);
    project.run("plugin fetch p.yml --update=other").code(2).err_has(&["`greet`"]);
    assert!(project.run("plugin fetch p.yml --update").code(0).out.contains("is updated"));
    assert_eq!(project.read("playbook.lock"), lock.replace(&one, &two));

    drop(registry);
    project.ok().err_lacks("Downloading");
    project.run("p.yml --offline").code(0);
    project.run("plugin fetch p.yml --update").code(1);
    assert_eq!(project.read("playbook.lock"), lock.replace(&one, &two));
}

#[test]
fn a_playbook_can_pin_a_plugin_without_a_lock_file_and_a_digest_mismatch_is_refused() {
    let registry = need!(Registry::start());
    let Published { project, address } = publish_greet(&registry);
    let pushed = project.run(&format!("plugin push one.wasm {address}")).code(0);
    project.write("p.yml", format!("{}steps: [{{action: greet.hello, who: you}}]", pushed.out));
    project.ok();
    let manifest = &pushed.err.split_once('@').unwrap().1[..71];
    declare_greet(&project, &format!("'{address}@{manifest}'")).ok();
    project.run("p.yml --offline").code(0);
    assert!(!project.has("playbook.lock"));

    let [right, wrong] = [GREET, b"other"].map(|bytes| Digest::of(bytes).to_string());
    declare_greet(&project, &format!("{{src: '{address}', sha256: '{wrong}'}}"))
        .fails(5)
        .out("")
        .err_has(&[&right, &wrong]);
    project.run(&format!("plugin push two.wasm {address}.1")).code(0);
    declare_greet(&project, &format!("{{src: '{address}.1', sha256: '{right}'}}")).fails(5);
    project.shell("rm -r ../cache");
    registry.home.shell(&format!(
        "f=$(find storage -path '*blobs*/{right}/data'); printf X | dd of=$f conv=notrunc"
    ));
    declare_greet(&project, &format!("{{src: '{address}', sha256: '{right}'}}"))
        .fails(5)
        .err_has(&[&right, "found:"]);
}

#[test]
fn a_plugin_folder_is_pushed_only_while_its_build_is_up_to_date() {
    let registry = need!(Registry::start());
    let Published { project, address } = publish_greet(&registry);
    project.shell("echo 'name: one' >plugin.json; touch -d yesterday plugin.json");
    project.run(&format!("plugin push {address} --force")).code(0).err_has(&["Pushed greet 1.0.0"]);
    project.shell("mkdir src; touch -d tomorrow src/lib.rs");
    project.run(&format!("plugin push {address}")).code(3).err_has(&["older than", "src/lib.rs"]);
}

#[test]
fn a_push_replaces_a_version_only_if_it_is_forced() {
    let registry = need!(Registry::start());
    let Published { project, address } = publish_greet(&registry);
    project.write("other.yml", "steps: []");
    let stored = || registry.home.shell("find storage -type f | sort | xargs sha256sum");
    let before = stored();
    for file in ["two.wasm", "other.yml"] {
        let refused = project.run(&format!("plugin push {file} {address}")).code(1);
        refused.out("").err_has(&["exists already", "--force"]);
    }
    project.run(&format!("plugin push one.wasm {address}")).code(0).err_has(&["is there already"]);
    assert_eq!(stored(), before);
    project.run(&format!("plugin push --force two.wasm {address}")).code(0);
    let described = project.run(&format!("plugin inspect {address}")).code(0).out;
    assert!(described.contains(&Digest::of(&modified_greet()).to_string()), "{described}");
}

#[test]
fn an_update_reports_every_plugin_that_it_changes() {
    let registry = need!(Registry::start());
    let Published { project, address } = publish_greet(&registry);
    project.write("p.yml", format!("plugins: {{a: '{address}', b: '{address}'}}\nsteps: []"));
    project.run("plugin fetch p.yml").code(0);
    project.run(&format!("plugin push two.wasm {address} --force")).code(0);
    assert_eq!(
        project.run("plugin fetch p.yml --update=b").code(0).out.matches("is updated").count(),
        2
    );
}

#[test]
fn a_registry_error_comes_with_a_hint() {
    let registry = need!(Registry::start());
    let Published { project, address } = publish_greet(&registry);
    let login = format!("docker login {}", registry.address);
    project.run(&format!("plugin inspect {address}0")).code(3).err_has(&[
        "404",
        "MANIFEST_UNKNOWN",
        "check the name",
    ]);
    project.write("text.wasm", "no component");
    project.run(&format!("plugin push text.wasm {address}")).code(3);
    project.run("plugin push one.wasm https://example.com/a.wasm").code(2).err_has(&["oci://"]);
    for config in [stored_login(&registry.address, "wrong"), "{}".into()] {
        project.write("docker/config.json", config);
        project.run("plugin fetch p.yml").code(1).errors(1).err_has(&["401", &login]);
        project.run(&format!("plugin push two.wasm {address}")).code(1).err_has(&[&login]);
    }
    assert!(!project.has("playbook.lock"));
}

#[test]
fn oras_reads_a_pushed_plugin_and_playbook_reads_what_oras_pushes() {
    let oras = need!(prepared("target/test-tools/oras/bin/oras"));
    let registry = need!(Registry::start());
    let Published { project, address } = publish_greet(&registry);
    let name = address.trim_start_matches("oci://");
    let oras = |words: &str| {
        project.shell(&format!("'{}' {words} --plain-http -u me -p '{PASSWORD}'", oras.display()))
    };
    let json = |words: &str| {
        serde_json::from_str::<Value>(&oras(&format!("manifest {words} {name}"))).unwrap()
    };
    let (manifest, config) = (json("fetch"), json("fetch-config"));
    assert_eq!(manifest["config"]["mediaType"], "application/vnd.wasm.config.v0+json");
    assert_eq!(manifest["layers"][0]["mediaType"], "application/wasm");
    assert_eq!([&config["architecture"], &config["os"]], ["wasm", "wasip2"]);
    assert_eq!(config["layerDigests"][0], manifest["layers"][0]["digest"]);
    assert!(config["component"]["exports"].to_string().contains("playbook:plugin/action@1.1.0"));
    oras(&format!("pull -o pulled {name}"));
    project.shell("cmp pulled/greet.wasm one.wasm");

    oras(&format!("push {name} two.wasm:application/wasm"));
    assert!(
        project
            .run("plugin fetch p.yml")
            .code(0)
            .out
            .contains(&Digest::of(&modified_greet()).to_string())
    );
    oras(&format!("push {name} p.yml"));
    project.run("plugin fetch p.yml --update").code(3).err_has(&["no Wasm artifact"]);
}

#[test]
fn playbooks_of_one_folder_share_the_lock_file_and_a_terminal_gets_progress_bars() {
    let registry = need!(Registry::start());
    let Published { project, address } = publish_greet(&registry);
    let shown = |words: &str| {
        project.shell(&format!("TERM=xterm python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' $PLAYBOOK plugin {words}"))
    };
    for screen in [shown(&format!("push two.wasm {address}.1")), shown("fetch p.yml")] {
        assert!(screen.contains(" [") && screen.contains("B/"), "{screen}");
    }
    project.shell("sed s/greet:1/greet:1.1/ p.yml >q.yml; mkdir below; cd below; $PLAYBOOK plugin fetch ../q.yml");
    for file in ["p.yml", "q.yml"] {
        project.run(&format!("{file} --offline")).code(0);
    }
}

/// The lock file in `tests/stored` is as an earlier version wrote it. Never regenerate it.
#[test]
fn a_lock_file_of_version_1_is_read_and_a_damaged_or_newer_lock_file_is_never_replaced() {
    let stored = include_str!("../stored/1.lock");
    let project = Project::new("").file("playbook.lock", stored);
    declare_greet(&project, "'oci://registry.example/team/greet:1'");
    let pinned = format!("plugins: {{sources: ['sha256:{}']}}", "ab".repeat(32));
    project.write("policy.yml", pinned);
    project.run("p.yml --offline --policy policy.yml").code(1).err_has(&["not in the cache"]);
    for (text, message) in [
        (stored.replace("version: 1", "version: 3"), "upgrade playbook"),
        (stored.replace("abab\"", "\""), "playbook.lock:5"),
        (format!("<<<<<<< HEAD\n{stored}"), "mend it"),
    ] {
        project.write("playbook.lock", &text);
        for command in ["p.yml", "plugin fetch p.yml"] {
            project.run(&format!("{command} --offline")).code(3).errors(1).err_has(&[message]);
        }
        assert_eq!(project.read("playbook.lock"), text);
    }
}
