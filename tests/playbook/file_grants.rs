//! Tests of `read` and `write` grants that name one file.

use crate::support::Project;
use crate::support::docker::{SHELL, engine};

fn project() -> Result<Project, String> {
    Ok(Project::with_probe("")?.file("data/a", "granted\n").file("data/b", "neighbour\n"))
}

#[test]
fn a_granted_file_is_visible_under_the_path_that_the_grant_spells() {
    let project = need!(project()).file(".env", "granted\n");
    project.shell("ln -s data/a link");
    let absolute = project.path("data/a").display().to_string();
    for (grant, path) in [
        ("data/a", "data/a"),
        ("./data/a", "data/a"),
        (".env", ".env"),
        ("link", "link"),
        ("../project/data/a", "../project/data/a"),
        (&absolute, &absolute),
    ] {
        let step = format!("read, text: {path}");
        project.allowing(&format!("read: [{grant}]"), &step).ok().out("granted\n");
    }
    project.allowing("read: [data/a]", "size, text: data/a").ok().out("8\n");
    project.allowing("read: [data/a/]", "nothing").fails(3).err_has(&["takes no `/`"]);
}

#[test]
fn the_neighbours_of_a_granted_file_are_invisible() {
    let project = need!(project());
    for grant in ["data/a", "data/new.txt"] {
        for step in [
            "read, text: data/b".into(),
            "size, text: data/b".into(),
            "write, text: data/c".into(),
            "list, text: data".into(),
            format!("read, text: {grant}/../b"),
            format!("write, text: {grant}/../b"),
            format!("list, text: {grant}/.."),
        ] {
            project.allowing(&format!("write: [{grant}]"), &step).fails(4).out("");
        }
    }
    assert_eq!(project.read("data/b"), "neighbour\n");
    assert!(!project.has("data/c"));
}

#[test]
fn only_a_write_grant_changes_a_file_and_only_a_folders_grant_removes_it() {
    let project = need!(project());
    for operation in ["write", "append", "remove"] {
        project.allowing("read: [data/a]", &format!("{operation}, text: data/a")).fails(4);
    }
    project.allowing("write: [data/a]", "remove, text: data/a").fails(4);
    project.allowing("write: [data/a]", "append, text: data/a").ok();
    assert_eq!(project.read("data/a"), "granted\nappended\n");
    project.allowing("read: [data], write: [data/a]", "write, text: data/a").ok();
    project.allowing("read: [data], write: [data/a]", "write, text: data/b").fails(4);
    assert_eq!(project.shell("cat data/*"), "written\nneighbour\n");
    project.allowing("read: [data/a], write: [.]", "remove, text: data/a").ok();
    assert!(!project.has("data/a"));
}

#[test]
fn a_missing_path_with_a_dot_becomes_what_the_plugin_uses_it_as() {
    let project = need!(project());
    project.allowing("write: [logs/audit.jsonl, plain, slash.d/]", "nothing").ok();
    assert_eq!(project.shell("ls -pd logs plain slash.d; ls logs"), "logs/\nplain/\nslash.d/\n");
    project.allowing("write: [logs/audit.jsonl]", "append, text: logs/audit.jsonl").ok();
    project.ok();
    assert_eq!(project.read("logs/audit.jsonl"), "appended\nappended\n");
    project.allowing("write: [out.v2]", "write, text: out.v2/a").ok();
    assert_eq!(project.read("out.v2/a"), "written\n");
    project.allowing("write: [.cache]", "list, text: .cache").ok().out("0\n");
}

#[test]
fn a_file_that_the_system_keeps_append_only_can_be_appended_to() {
    let project = need!(project());
    let chattr = project.command("chattr").args(["+a", "data/a"]).output();
    if !chattr.is_ok_and(|done| done.status.success()) {
        // Only root can set the attribute, and only on some file systems.
        return eprintln!("NOT TESTED: chattr +a is not possible here");
    }
    project.shell("mkdir other; ln -s ../data/a other/link; ln -s ../data other/folder");
    let cases = [
        ("write: [data/a]", "append, text: data/a", 0),
        ("write: [data]", "append, text: data/a", 0),
        ("write: [.]", "append, text: data/a", 0),
        ("write: [data/a]", "write, text: data/a", 4),
        ("write: [data]", "write, text: data/a", 4),
        ("read: [data]", "append, text: data/a", 4),
        ("read: [.]", "append, text: data/a", 4),
        ("write: [other]", "append, text: other/link", 4),
        ("write: [other]", "append, text: other/folder/a", 4),
        ("write: [other]", "append, text: other/../data/a", 4),
    ];
    let runs = cases.map(|(grant, step, code)| (project.allowing(grant, step).run("p.yml"), code));
    project.shell("chattr -a data/a");
    for (run, code) in runs {
        run.code(code);
    }
    assert_eq!(project.read("data/a"), format!("granted\n{}", "appended\n".repeat(3)));
}

#[test]
fn a_policy_limits_files_as_it_limits_folders() {
    let project = need!(project());
    let policy = "plugins: {max: {read: [data/a], write: [policy.yml]}}";
    project.allowing("read: [data/a]", "read, text: data/a").under(policy).code(0);
    for allow in ["read: [data/b]", "read: [data]", "write: [data/a]", "write: [policy.yml]"] {
        project.allowing(allow, "nothing").under(policy).code(5);
    }
}

#[test]
fn a_file_can_be_granted_in_a_container() {
    need!(engine());
    let project = need!(project());
    let step = |path| format!("read, text: {path}, docker: {SHELL}");
    project.allowing("read: [data/a]", &step("data/a")).ok().out("granted\n");
    project.allowing("read: [data/a]", &step("data/b")).fails(4).out("");
}
