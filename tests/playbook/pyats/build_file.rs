//! Tests of the pyATS image builder's build file and flags.

use indoc::indoc;

use super::{assemble_context, project};
use crate::support::Running;

#[test]
fn a_build_file_is_detected_by_its_keys_and_imports_as_a_valid_playbook() {
    let project = project("tag: 'lab/%ENV{ SUITE }:%ENV{N}'\npython: 3.10\nplatform: linux/arm64");
    let project = project.env("SUITE", "smoke").env("N", "7");
    let printed = project.run("import p.yml").code(0).out;
    for part in ["FROM python:3.10-slim", "image: lab/smoke:7", "platform: linux/arm64"] {
        assert!(printed.contains(part), "{printed}");
    }
    assert!(!printed.contains("no_cache") && !printed.contains("sys_push"), "{printed}");
    project.write("native.yml", printed);
    project.run("check native.yml").code(0).err_lacks("warning");

    let printed = project.run("import p.yml -- -cvPt other:1").code(0).out;
    assert!(printed.contains("no_cache: true") && printed.contains("sys_push"), "{printed}");
    assert_eq!(printed.matches("image: other:1").count(), 2);
}

#[test]
fn packages_and_pip_config_become_the_files_that_pip_reads() {
    let project = project(indoc! {r#"
        packages: ["pyats[full]>=20.3", $WORKSPACE/a.whl, "${WORKSPACE}/b.whl", "c==%ENV{V}", "${{ 1 }}"]
        pip-config:
          global: {Timeout: 60, no-cache-dir: yes, trusted-host: [a.example, b.example], log: 100%}
          search: {}
    "#});
    let project = project.env("V", "1.10");
    assemble_context(&project).code(0).err_lacks("warning");
    assert_eq!(
        project.read("out/installation/requirements/1-requirements.txt"),
        "pyats[full]>=20.3\n/pyats/a.whl\n/pyats/b.whl\nc==1.10\n${{ 1 }}"
    );
    assert_eq!(
        project.read("out/pip.conf"),
        "[global]\ntimeout = 60\nno-cache-dir = True\ntrusted-host = a.example\n\tb.example\n\
         log = 100%\n\n[search]\n\n"
    );
    assert!(project.read("out/installation/Dockerfile").starts_with("FROM python:3.7.9-slim\n"));
    assert!(project.read("out/installation/build.yaml").contains("c==%ENV{V}"));

    project.write("p.yml", "pip-config: |\n  # As it is.\n  [global]\n  Format=columns\n");
    assemble_context(&project).code(0);
    assert_eq!(project.read("out/pip.conf"), "# As it is.\n[global]\nFormat=columns\n");
}

#[test]
fn errors_in_a_build_file_are_reported_at_their_lines() {
    let project = project("").env("TOKEN", "t0ps3cret");
    let cases = [
        ("requirements: {}", "has no key `requirements`"),
        ("python: 3.12-alpine", "is no version of Python"),
        ("packages: pyats", "`packages` is no list"),
        ("packages: [{a: b}]", "this item of `packages` is no text"),
        ("packages: ['%ENV{ NOT_SET }']", "`NOT_SET` is not set"),
        ("env: {A: }", "`A` is empty"),
        ("env: {A B: c}", "cannot be the name of a variable"),
        (r#"env: {A: "x\nRUN y"}"#, "has several lines"),
        ("cmds: {during: x}", "has no key `during`"),
        ("proxy: {ALL_PROXY: x}", "has no key `ALL_PROXY`"),
        ("pip-config: index-url = x", "starts with no section"),
        ("pip-config: {timeout: 1}", "`timeout` is no mapping"),
        ("files: [{/etc/a: b}]", "`/etc/a` is not inside the workspace"),
        ("files: [{a/../../b: b}]", "is not inside the workspace"),
        ("files: [{a: b, c: d}]", "names one file"),
        ("files: [.]", "has no name"),
        ("files: [a/x, b/x/]", "`x` is taken by line 2"),
        ("files: ['sftp://127.0.0.1/x']", "cannot fetch from `sftp://`"),
        ("repositories: {a: {commit_id: b}}", "`a` is missing its `url`"),
        ("repositories: {a: {url: b, commit_id: --force}}", "`commit_id` is a flag"),
        ("repositories: {a: {url: b, requirements_file: c}}", "is no boolean"),
        ("repositories: {a: {url: b, credentials: {username: c}}}", "missing its `password`"),
        ("jobfiles: {match: ['(job']}", "is no regular expression"),
        ("jobfiles: {glob: ['[job']}", "is no glob"),
        ("snapshot: gone.yaml", "cannot read gone.yaml"),
        ("snapshot: ../no/gone.yaml", "cannot read ../no/gone.yaml"),
        (
            "env: {INDEX: 'https://me:%ENV{TOKEN}@127.0.0.1'}",
            "would put a credential into the image",
        ),
        (
            "cmds: {pre: 'RUN echo %ENV{TOKEN}'}\nfiles: ['http://127.0.0.1/a?k=%ENV{TOKEN}']",
            "would put",
        ),
    ];
    for (line, message) in cases {
        project.write("p.yml", format!("tag: x\n{line}"));
        project.run("check p.yml").code(3).err_has(&["p.yml:2: ", message]).err_lacks("t0ps3cret");
    }
    assert!(
        project.run("import p.yml -- --bake-credentials").code(0).out.contains("echo t0ps3cret")
    );

    project.write("p.yml", "env: {A: '%ENV{TOKEN}'}\njobfiles: {path: [a], paths: [/opt/b]}");
    project.run("check p.yml").code(0).err_has(&[
        "p.yml:1: whoever has the image can read `TOKEN`",
        "p.yml:2: `path` has no effect",
        "p.yml:2: `/opt/b` is not inside the workspace",
    ]);
    project.run("p.yml -- --push").code(3).err_has(&["`--push` needs a name"]);
    project.run("p.yml -- --p").code(3).err_has(&["--p", "--help"]);
}

#[test]
fn only_credentials_are_kept_out_of_the_image() {
    let project = project(indoc! {"
        env: {BUILT_BY: '%ENV{ GIT_USER }', BRANCH: '%ENV{ BRANCH }'}
        files: ['%ENV{ TOKEN_FILE }', 'http://127.0.0.1/a?ref=%ENV{ BRANCH }&private_token=hidden-1']
        repositories: {r: {url: 'http://%ENV{ GIT_USER }@127.0.0.1/r.git'}}
        packages: ['a @ http://me:%ENV{ ODD }@127.0.0.1/a.whl']
        pip-config:
          global: {index-url: 'http://127.0.0.1/%ENV{ INDEX_TOKEN }/simple', proxy: 'me:hidden-4@127.0.0.1:1'}
    "});
    let project = project.env("GIT_USER", "ada").env("BRANCH", "main").env("TOKEN_FILE", "a/token");
    let project = project.env("ODD", "not/encoded#hidden-2").env("INDEX_TOKEN", "hidden-3");
    let printed = project.run("import p.yml").code(0).out;
    assert!(!printed.contains("hidden"), "{printed}");
    for part in ["ENV BUILT_BY=ada", "ENV BRANCH=main", "from: a/token", "network: host"] {
        assert!(printed.contains(part), "{printed}");
    }
}

#[test]
fn the_build_context_is_private_and_is_removed_unless_it_is_kept() {
    let project = project("files: [locked]").file("locked/a", "a");
    project.shell("chmod 555 locked");
    let project = project.as_stranger();
    project.run("p.yml -- --dry-run --push").code(0).out("").err_has(&["none is pushed"]);
    project.write("bad.yml", "files:\n- locked\n- gone");
    project.run("bad.yml -- -n").code(1).err_has(&["bad.yml:3", "cannot fetch `gone`"]);
    assert_eq!(project.shell("ls -A ../tmp"), "");

    let kept = project.run("p.yml -- --dry --keep").code(0).out;
    assert_eq!(project.shell(&format!("cd {kept} stat -c %a .; cat locked/a")), "700\na");
    project.run("p.yml -- -np ./made/here/").code(0);
    project.run("p.yml -- -np made/here").code(1).err_has(&["installation", "exists"]);
    assert_eq!(project.read("made/here/locked/a"), "a");
    project.shell("chmod -R u+w locked made ../tmp");
}

#[test]
fn playbook_called_as_pyats_image_build_has_the_builders_command_line() {
    let project = project("python: 3.12").file("bad.yml", "files: [gone]").file("odd.yml", "a: b");
    project.shell("ln -s $PLAYBOOK ../pyats-image-build");
    let builder = |arguments: &str| {
        let mut command = project.command(project.path("../pyats-image-build"));
        command.args(arguments.split(' '));
        Running::start(command).wait()
    };
    builder("-t name p.yml -np out").code(0);
    assert!(project.read("out/installation/Dockerfile").starts_with("FROM python:3.12-slim"));
    assert!(builder("-h").code(0).out.starts_with("Usage: pyats-image-build"));
    builder("-n bad.yml").code(1);
    builder("-n odd.yml").code(1).err_has(&["odd.yml:1"]);
}
