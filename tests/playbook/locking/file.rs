//! The lock file itself: its versions, and the playbooks that share it.

use std::os::unix::fs::MetadataExt;

use crate::remote_playbooks::{Site, site};
use crate::support::Project;

/// A site that serves the sub-workflows `a.yml` to `d.yml`.
fn site_with_four() -> Site {
    let site = site();
    for name in ["a", "b", "c", "d"] {
        site.project
            .write(&format!("../site/{name}.yml"), format!("steps: [{{run: echo {name}}}]"));
    }
    site
}

impl Site {
    /// Writes a playbook that includes the sub-workflow of each letter.
    fn including(&self, file: &str, letters: &str) -> &Project {
        let step = |name| format!("- include: {}/{name}.yml\n", self.url);
        let steps: String = letters.chars().map(step).collect();
        self.project.write(file, format!("steps:\n- run: 'true'\n{steps}"));
        &self.project
    }

    /// The letters of the sub-workflows that the lock file pins.
    fn pinned(&self) -> String {
        let text = self.project.read("playbook.lock");
        "abcd".chars().filter(|name| text.contains(&format!("/{name}.yml:\n"))).collect()
    }
}

#[test]
fn a_pin_is_dropped_once_no_playbook_uses_it() {
    let site = site_with_four();
    let project = &site.project;
    site.including("p.yml", "ab").run("lock p.yml").code(0);
    site.including("q.yml", "bc").run("lock q.yml").code(0);
    site.including("r.yml", "d").run("plugin fetch r.yml").code(0);
    site.including("p.yml", "").run("lock p.yml --locked").code(3).err_has(&["not up to date"]);
    assert_eq!(site.pinned(), "abcd");
    let dropped = format!("{}/a.yml is dropped, since no playbook uses it\n", site.url);
    project.run("lock p.yml").code(0).out(&dropped);
    assert_eq!(site.pinned(), "bcd");

    project.shell("rm p.yml; mv q.yml renamed.yml");
    project.run("lock r.yml").code(0);
    project.run("renamed.yml --locked").code(0).out("b\nc\n");
    project.shell("rm renamed.yml");
    project.run("lock r.yml").code(0);
    assert_eq!(site.pinned(), "d");
}

#[test]
fn the_pins_of_version_1_stay_until_every_playbook_of_the_folder_is_locked() {
    let site = site_with_four();
    site.including("p.yml", "ac").run("plugin fetch p.yml").code(0);
    site.including("q.yml", "ab").run("plugin fetch q.yml").code(0);
    let project = &site.project;
    assert!(project.read("playbook.lock").contains("version: 1\n"));
    project.write("../site/a.yml", "steps: [{run: echo moved}]");
    project.run("p.yml --locked").code(0).out("a\nc\n");
    site.including("p.yml", "").run("lock p.yml").code(0);
    assert!(project.read("playbook.lock").contains("version: 2\n"));
    project.run("q.yml --locked").code(0).out("a\nb\n");
    project.run("lock q.yml").code(0);
    assert_eq!(site.pinned(), "ab");
}

#[test]
fn what_flags_have_pinned_stays_until_it_is_pruned() {
    let site = site_with_four();
    let project = &site.project;
    let steps = format!("steps: [{{include: '{}/${{{{ which }}}}.yml'}}]", site.url);
    project.write("p.yml", format!("which: a\nprofiles: {{other: {{which: b}}}}\n{steps}"));
    project.run("lock p.yml").code(0);
    project.run("p.yml --locked --set which=c").code(3).err_has(&["lock p.yml --set 'which=c'`"]);
    project.run("lock p.yml --set which=c").code(0);
    project.run("lock p.yml").code(0);
    assert_eq!(site.pinned(), "abc");
    project.run("lock p.yml --prune").code(0);
    assert_eq!(site.pinned(), "ab");

    // A profile that cannot be planned must not lose its pins.
    project.write(
        "p.yml",
        format!("which: a\nprofiles: {{other: {{which: '${{{{ typo }}}}'}}}}\n{steps}"),
    );
    project.run("lock p.yml").code(0).err_has(&["warning:", "`other`", "typo"]);
    project.run("lock p.yml -p other").code(3);
    assert_eq!(site.pinned(), "ab");
    project.write("p.yml", format!("profiles: {{other: {{which: d}}}}\n{steps}"));
    project.run("lock p.yml").code(0).err_has(&["without a profile"]);
    assert_eq!(site.pinned(), "abd");
    project.write("p.yml", steps);
    project.run("lock p.yml").code(3).errors(1);
}

#[test]
fn the_file_depends_on_neither_order_nor_place_and_concurrent_locks_lose_nothing() {
    let site = site_with_four();
    let project = &site.project;
    for name in ["a", "b", "c", "d"] {
        site.including(&format!("{name}.yml"), name);
    }
    project.shell("for f in a b c d; do $PLAYBOOK lock $f.yml & pids+=($!); done; wait ${pids[@]}");
    let first = project.read("playbook.lock");
    assert_eq!(site.pinned(), "abcd");
    project.shell(
        "rm playbook.lock; cd ..; for f in d b c a; do $PLAYBOOK lock $PWD/project/$f.yml; done",
    );
    assert_eq!(project.read("playbook.lock"), first);
    let inode = || project.path("playbook.lock").metadata().unwrap().ino();
    let before = inode();
    project.run("lock a.yml --update").code(0);
    assert_eq!(inode(), before);
    assert_eq!(project.shell("ls -A | xargs"), "a.yml b.yml c.yml d.yml in p.yml playbook.lock\n");
    project.run("lock -").code(2);
}

#[test]
fn a_damaged_file_is_reported_and_never_replaced() {
    let project = Project::new("steps: [{run: x, docker: app}]");
    let digest = "ab".repeat(32);
    let pin = format!("{{docker.io/library/app:latest: {{sha256: {digest}}}}}");
    project.write("playbook.lock", format!("\u{FEFF}version: 2\r\nimages: {pin}\r\n"));
    project.run("check p.yml --locked").code(0);
    for (text, message) in [
        (format!("version: 3\nimages: {pin}"), "upgrade playbook"),
        (format!("version: 1\nimages: {pin}"), "version: 2"),
        (format!("version: 2\nimage: {pin}"), "did you mean `images`"),
        (
            format!("version: 2\nimages: {{app: {{sha256: {digest}}}}}"),
            "docker.io/library/app:latest",
        ),
        (format!("version: 2\nimages: {}", pin.replace("abab}", "}")), "playbook.lock:2"),
        ("version: 2\nused_by: {p.yml: [app]}".into(), "mapping of pins"),
        (String::new(), "mend it"),
    ] {
        project.write("playbook.lock", &text);
        for command in ["check p.yml --locked", "lock p.yml --offline"] {
            project.run(command).code(3).errors(1).err_has(&[message]);
        }
        assert_eq!(project.read("playbook.lock"), text);
    }
}
