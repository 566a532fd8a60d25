//! The pins of packages, with the real uv, micromamba and pixi.

use indoc::indoc;

use crate::support::Project;
use crate::support::docker::PYTHON;

fn uv_project(playbook: &str) -> Result<Project, String> {
    let project = Project::new(playbook).with_tools("uv")?;
    project.make_packages("wheel wheels alpha 1.0 beta\nwheel wheels beta 1.0");
    Ok(project)
}

const RELEASES: &str = "wheel wheels alpha 2.0 beta\nwheel wheels beta 2.0\nwheel wheels gamma 1.0";

#[test]
fn a_new_release_changes_nothing_until_its_package_is_updated() {
    let steps = "steps: [{run: alpha; beta, sources: p.yml}]";
    let project = need!(uv_project(&format!("python: {{packages: [alpha]}}\n{steps}")));
    let refused = project.run("p.yml --locked").code(3).errors(1).out("");
    refused.err_has(&["p.yml:1", "(packages alpha) is not pinned", "`playbook lock p.yml`"]);
    project
        .run("lock p.yml")
        .code(0)
        .out("packages alpha (2 packages) is pinned in playbook.lock\n");
    assert_eq!(project.environments(), 0);
    let lock = project.read("playbook.lock");

    project.make_packages(RELEASES);
    project.ok().out("alpha 1.0\nbeta 1.0\n");
    project.run("p.yml --locked --offline").code(0).out("");
    project.run("lock p.yml").code(0).out("packages alpha (2 packages) is unchanged\n");
    project.run("lock p.yml --update=alhpa").code(2).err_has(&["`alpha`"]);
    assert_eq!(project.read("playbook.lock"), lock);

    let updated = "packages alpha (2 packages) is updated\n  beta 1.0 -> 2.0\n";
    project.run("lock p.yml --update=Beta").code(0).out(updated);
    project.run("p.yml --locked").code(0).out("alpha 1.0\nbeta 2.0\n");
    project.run("lock p.yml --update").code(0);
    project.run("p.yml --locked").code(0).out("alpha 2.0\nbeta 2.0\n");
}

#[test]
fn a_changed_list_is_never_served_by_the_old_pin_and_keeps_its_other_versions() {
    let project = need!(uv_project("python: {requirements: r.txt}\nsteps: [{run: alpha}]"));
    project.write("r.txt", "alpha\n");
    project.run("lock p.yml").code(0);
    project.make_packages(RELEASES);
    project.write("r.txt", "\u{FEFF}# The same list.\r\nalpha\r\n");
    project.run("p.yml --locked").code(0).out("alpha 1.0\n");

    project.write("r.txt", "alpha>1\n");
    project.run("p.yml --locked").code(3).out("").err_has(&["has changed since it was pinned"]);
    project.run("lock p.yml --locked").code(3);
    project.ok().out("alpha 2.0\n").err_has(&["has changed", "`playbook lock p.yml`"]);

    project.write("r.txt", "alpha\ngamma\n");
    let added = "requirements r.txt (3 packages) is pinned in playbook.lock\n  + gamma 1.0\n";
    project.run("lock p.yml").code(0).out(added);
    assert_eq!(project.read("playbook.lock").matches("about:").count(), 1);
    project.run("p.yml --locked").code(0).out("alpha 1.0\n");
}

#[test]
fn the_lock_covers_profiles_matrices_headers_and_steps_that_do_not_run_here() {
    let playbook = indoc! {r#"
        whitelist: [f.py]
        extra: beta
        profiles: {more: {extra: gamma}}
        steps:
        - {id: first, action: show}
        - {run: alpha, matrix: {v: [1, 2]}, python: {packages: ["alpha==${{ v }}.0"]}}
        - {run: "${{ extra }}", python: {packages: ["${{ extra }}"]}}
        - {run: beta, when: env.LATER is defined, python: {packages: [beta<2]}}
        - {run: x, when: false, python: {packages: [absent]}}
        - {run: beta, python: {packages: ["${{ steps.first }}"]}}
    "#};
    let code = "# /// script\n# dependencies = ['gamma>0']\n# ///\n#[playbook(show)]\ndef show(ctx):\n    return 'beta>1'\n";
    let project = need!(uv_project(playbook)).file("f.py", code);
    project.make_packages(RELEASES);
    let locked = project.run("lock p.yml").code(0);
    assert_eq!(locked.out.matches("is pinned").count(), 6, "{}", locked.out);
    locked.err_has(&["p.yml:9", "absent", "p.yml:10", "known only in the run"]);
    let late = project.env("LATER", "1").run("p.yml -j1 --locked -p more").code(3);
    late.out("alpha 1.0\nalpha 2.0\ngamma 1.0\nbeta 1.0\n").err_has(&["beta>1", "`never`"]);
}

#[test]
fn a_pin_holds_hashes_but_no_credentials_or_paths_and_other_bytes_are_refused() {
    let project =
        need!(uv_project("python: {packages: [alpha, ./lib]}\nsteps: [{run: alpha; mine}]"));
    project.make_packages("source lib mine 1.0");
    let (_index, port) = project.serve_index("me:hunter2");
    let project =
        project.env("UV_DEFAULT_INDEX", format!("http://me:hunter2@127.0.0.1:{port}/simple"));
    project.shell("rm uv.toml");
    project.run("lock p.yml").code(0);
    let lock = project.read("playbook.lock");
    assert_eq!(lock.matches("--hash=sha256:").count(), 2, "{lock}");
    assert!(!lock.contains("hunter2") && !lock.contains("playbook-test-"), "{lock}");
    project.run("p.yml --locked --offline").code(1).out("");
    let moved = "cp -r . ../moved; cd ../moved; $PLAYBOOK p.yml --locked";
    assert_eq!(project.shell(moved), "alpha 1.0\nmine 1.0\n");

    project.shell("rm -r ../cache");
    project.make_packages("wheel wheels beta 1.0 alpha");
    let refused = project.run("p.yml --locked").out("").err_has(&["ash mismatch"]);
    assert_ne!(refused.status, Some(0));
}

#[test]
fn conda_packages_are_pinned_for_each_platform_by_either_tool() {
    for tool in ["micromamba", "pixi"] {
        let playbook = "python: {conda: [tool]}\nsteps: [{run: tool}]";
        let project = need!(Project::new(playbook).with_tools(tool));
        project.make_packages("conda channel tool 1.0");
        project.run("lock p.yml").code(0);
        project.make_packages("conda channel tool 2.0");
        project.shell("rm -rf ../cache ../mamba");
        project.run("lock p.yml --platform linux-aarch64 --platform linux-64").code(0);
        project.run("p.yml --locked").code(0).out("tool 1.0\n");
        assert!(project.run("lock p.yml --update").code(0).out.contains("tool 1.0 -> 2.0"));
        let lock = project.read("playbook.lock");
        assert_eq!(lock.matches("tool-2.0-0.tar.bz2#").count(), 2, "{lock}");
        assert!(!lock.contains("playbook-test-"), "{lock}");
    }
}

/// The lock file in `tests/stored` is as an earlier version wrote it. Never regenerate it.
#[test]
fn a_lock_file_of_version_2_pins_what_it_pinned_when_it_was_written() {
    let stored = include_str!("../../stored/2.lock");
    let project = need!(uv_project(include_str!("../../stored/2.lock.yml")));
    project.write("playbook.lock", stored);
    project.write("other.yml", "steps: []");
    project.make_packages(RELEASES);
    project.run("check p.yml --locked --offline --set tag=2").code(0);
    project.run("run -f p.yml packages --locked").code(0).out("alpha 1.0\n");
    project.run("lock p.yml --offline").code(0);
    assert_eq!(project.read("playbook.lock"), stored);
}

#[test]
fn packages_are_resolved_and_installed_in_the_pinned_image() {
    let mut shop = need!(super::Shop::open());
    let project = std::mem::replace(&mut shop.project, Project::new(""));
    shop.project = need!(project.with_tools("uv"));
    shop.make_packages("wheel wheels alpha 1.0");
    shop.make_from(PYTHON, "py", "one");
    shop.sh("docker push APP:py; docker rmi APP:py");
    shop.put("p.yml", "docker: APP:py\npython: {packages: [alpha]}\nsteps: [{run: alpha}]");
    shop.put("policy.yml", "host_steps: false");
    shop.run("lock p.yml --policy policy.yml").code(0).err_has(&["py@sha256:"]);
    assert!(!shop.has("../cache/uv"));
    // The tag now has an image without Python.
    shop.publish("py", "two");
    shop.make_packages(RELEASES);
    shop.run("p.yml --locked").code(0).out("alpha 1.0\n");
}
