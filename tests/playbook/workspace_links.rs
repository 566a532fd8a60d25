//! Tests of how the workspace's symbolic links resolve in a container.

use crate::support::Project;
use crate::support::docker::{SHELL, engine};

#[test]
fn an_absolute_link_within_the_workspace_resolves_with_the_workspaces_permissions() {
    need!(engine());
    for (workspace, code, expected) in
        [("ro", 4, "old"), ("rw", 0, "new"), ("{writable: [v2]}", 0, "new"), ("copy", 0, "old")]
    {
        let run =
            "cat runs/latest/data runs/key; printf new >runs/latest/data; grep -q new v2/data";
        let project = Project::new(&format!(
            "secrets: {{key: {{file: key}}}}\nsteps: [{{run: '{}', docker: {{image: {SHELL}, workspace: {workspace}}}}}]",
            run.replace("runs/key", "runs/key || true")
        ))
        .file("v2/data", "old")
        .file("key", "hunter22");
        project.shell("mkdir runs; ln -s project ../alias; ln -s $(dirname $PWD)/alias/v2 runs/latest; ln -s $PWD/key runs/key");
        project.fails(code).out("old");
        assert_eq!(project.read("v2/data"), expected, "{workspace}");
    }
}

#[test]
fn a_failure_names_the_links_that_leave_the_workspace_and_suggests_a_volume_for_each() {
    need!(engine());
    let step = |volumes: &str| {
        format!(
            "steps: [{{run: cat data/f near/f, docker: {{image: {SHELL}, volumes: [{volumes}]}}}}]"
        )
    };
    let project = Project::new(&step("")).file("../outside/f", "x");
    project.shell("ln -s $(dirname $PWD)/outside data; ln -s ../outside near; ln -s /usr/bin/env system; ln -s /nowhere broken");
    let err = project
        .fails(4)
        .err_has(&["`data` is a link out", "`near` is a link out"])
        .err_lacks("`system`")
        .err_lacks("`broken`")
        .err;
    let hints = err.lines().filter(|line| line.contains("= help:"));
    let volumes: Vec<_> =
        hints.filter_map(|line| line.split("add `").nth(1)?.split('`').next()).collect();
    project.write("p.yml", step(&volumes.join(", ")));
    project.ok().out("xx");
}
