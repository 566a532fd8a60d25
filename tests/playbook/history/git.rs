//! The commit and the uncommitted changes of a run.

use serde_json::json;

use super::{assert_has, column, runs, stdout};
use crate::support::Project;

const COMMIT: &str = "git add -A; git -c user.name=t -c user.email=t@example.invalid commit -qm x";

pub fn committed(project: Project) -> Project {
    let project = project.env("GIT_CONFIG_GLOBAL", "/dev/null");
    project.shell(&format!("git init -qb main; {COMMIT}"));
    project
}

fn head(project: &Project) -> String {
    project.shell("git rev-parse HEAD").trim().into()
}

#[test]
fn the_recorded_diff_restores_staged_and_unstaged_changes() {
    let project =
        Project::new("steps: [{run: 'true'}]").file("a b", "1\n").file("sub/\"é\t", "1\n");
    let project = committed(project.file("gone", "1\n"));
    project.ok();
    project.shell("echo 2 | tee 'a b' sub/* new; git add new; rm gone; git diff HEAD >../before");
    project.shell("cd sub; $PLAYBOOK ../p.yml; $PLAYBOOK show last --diff >../../patch; cd ..; $PLAYBOOK p.yml");
    project
        .shell("git reset -q --hard; git apply --index ../patch; git diff HEAD | cmp - ../before");
    let listed = runs(&project, "");
    assert_eq!([&listed[0]["dirty"], &listed[1]["dirty"]], [&json!(true), &json!(false)]);
    assert_eq!(listed[0]["branch"], "main");
    assert_has(&stdout(&project, "runs"), &[&format!("{:.7}+", head(&project))]);
}

#[test]
fn an_edit_by_the_first_step_is_not_recorded_as_the_users() {
    let project = committed(Project::new("steps: [{run: echo 2 >a}]").file("a", "1\n"))
        .executable("../bin/git", "#!/bin/sh\nsleep 0.2; PATH=${PATH#*:} exec git \"$@\"\n");
    project.shell("PATH=$PWD/../bin:$PATH $PLAYBOOK p.yml");
    assert_eq!(project.read("a"), "2\n");
    assert_ne!(runs(&project, "")[0]["dirty"], json!(true));
}

#[test]
fn the_commit_is_found_however_the_repository_keeps_it() {
    for setup in [
        "git pack-refs --all",
        "git checkout -q --detach",
        "git worktree add -q ../tree; cd ../tree",
        "mv .git ../elsewhere; export GIT_DIR=../elsewhere",
    ] {
        let project = committed(Project::new("steps: []"));
        let commit = head(&project);
        let listed =
            project.shell(&format!("{setup}; $PLAYBOOK p.yml; $PLAYBOOK runs --format json"));
        assert_has(&listed, &[&commit, "\"dirty\":false"]);
    }
    let project = Project::new("steps: []");
    project.shell("git init -q; $PLAYBOOK p.yml");
    assert_eq!(runs(&project, "")[0]["commit"], json!(null));
}

#[test]
fn the_commit_is_the_one_from_before_the_first_step() {
    let project = committed(Project::new(&format!("steps: [{{run: 'touch new; {COMMIT}'}}]")));
    let before = head(&project);
    project.ok();
    assert_ne!(head(&project), before);
    assert_eq!(column(&project, "commit"), [before]);
}

#[test]
fn git_starts_no_program_that_the_repository_names() {
    let project = Project::new("steps: [{run: 'true'}]")
        .file(".gitattributes", "a filter=x diff=x\nb filter=y diff=y\n")
        .file("a", "1\n")
        .file("b", "1\n")
        .executable("trap", "#!/bin/sh\ntouch \"$0.sprung\"; cat");
    let project = committed(project);
    project.shell(
        "for key in filter.x.clean filter.y.process diff.x.textconv diff.y.command diff.external \
         core.fsmonitor core.pager; do git config $key $PWD/trap; done
         git config filter.x.required true; git config color.ui always; git config diff.noprefix true
         ln -s ../../trap .git/hooks/post-index-change; echo 2 | tee a b; touch p.yml",
    );
    project.ok();
    assert_eq!(project.shell("find . -name '*.sprung'"), "");
    assert_eq!(stdout(&project, "show last --diff").matches("\n-1\n+2\n").count(), 2);
}

#[test]
fn the_first_step_does_not_wait_for_git_and_a_stuck_git_does_not_hold_the_run() {
    let project = committed(Project::new("steps: [{run: echo ran}]"))
        .executable("stuck", "#!/bin/sh\nexec sleep 3600");
    let out = project.shell("mkdir bin; mv stuck bin/git; PATH=$PWD/bin:$PATH $PLAYBOOK p.yml");
    assert_eq!(out, "ran\n");
    assert_eq!(column(&project, "commit"), [head(&project)]);
    project.run("show last --diff").code(1).err_has(&["had not answered"]);
}

#[test]
fn a_huge_change_is_named_and_left_out() {
    let project = committed(Project::new("steps: []").file("huge", "").file("small", ""));
    project.shell("seq 300000 >huge; echo kept >small; $PLAYBOOK p.yml");
    let diff = project.run("show last --diff").code(0).err_has(&["huge", "too large"]).out;
    assert!(diff.len() < 200 && diff.contains("+kept"), "{diff}");
}

#[test]
fn the_diff_restores_text_of_any_encoding_beside_a_binary_file() {
    let project = Project::new("secrets: {key: {env: KEY}}\nsteps: [{run: 'true'}]")
        .file("latin", b"caf\xe9\r\n")
        .file("binary", b"\0a")
        .file("leaky", "");
    let project = committed(project).env("KEY", "hünter22");
    project.ok();
    project.write("latin", b"caf\xe9\r\nna\xefve \xc3\xa9\r\n");
    project.write("binary", b"\0b");
    project.write("leaky", b"\xff h\xc3\xbcnter22 h\xfcnter22\n");
    project.shell("cp latin ../wanted; $PLAYBOOK p.yml; git reset -q --hard");
    project.shell("$PLAYBOOK show last --diff | git apply; cmp latin ../wanted");
    assert_eq!(std::fs::read(project.path("leaky")).unwrap(), b"\xff *** ***\n");
    project.run("show last --diff").code(0).err_has(&["binary", "not text"]);
    let first = &column(&project, "id")[1];
    assert_has(&stdout(&project, &format!("diff {first}")), &["+na\\xefve é"]);
}
