//! Tests of `sys_file`, `sys_replace` and `sys_merge`.

use indoc::{formatdoc, indoc};

use crate::support::docker::engine;
use crate::support::docker_project::DockerProject;
use crate::support::echo_server::EchoServer;
use crate::support::{Finished, Project};

/// Runs one step. `keys` starts with the built-in's name, without `sys_`.
#[track_caller]
fn run_built_in(project: &Project, keys: &str) -> Finished {
    project.write("p.yml", format!("steps:\n- {{action: sys_{keys}}}"));
    project.run("p.yml")
}

#[test]
fn sys_file_writes_and_copies() {
    let project = Project::new("").file("binary", [0xFF, 0, 1]);
    for mode in ["750", "0750", "'0750'"] {
        run_built_in(&project, &format!("file, path: a/b/c, contents: 3.10, mode: {mode}")).code(0);
        assert_eq!(project.shell("stat -c %a a/b/c; cat a/b/c; rm -r a"), "750\n3.10");
    }
    run_built_in(&project, "file, path: copy, from: binary").code(0);
    project.shell("cmp copy binary");
    run_built_in(&project, "file, path: copy, from: absent")
        .code(4)
        .err_has(&["cannot read", "absent"]);
    run_built_in(&project, "file, path: ., contents: a").code(4).err_has(&["directory"]);
    assert_eq!(project.shell("ls -A"), "binary\ncopy\np.yml\n");
}

#[test]
fn a_file_is_replaced_atomically_and_keeps_its_mode_owner_and_links() {
    let project = Project::new("").file("f.yml", "a: 1\n");
    project.shell("chmod 640 f.yml; chown 12:34 f.yml || true; ln -s f.yml link.yml");
    let before = project.shell("stat -c '%a %u %g' f.yml");
    for keys in ["file, contents: 'a: 2'", "replace, from: 2, to: 3", "merge, data: {b: 4}"] {
        let old = project.shell("ln -f f.yml held; cat held");
        run_built_in(&project, &format!("{keys}, path: link.yml")).code(0);
        assert_eq!(
            [project.shell("stat -c '%a %u %g' f.yml"), project.read("held")],
            [before.clone(), old]
        );
    }
    assert_eq!(project.read("f.yml"), "a: 3\nb: 4\n");
}

#[test]
fn sys_file_downloads_a_url_and_verifies_its_digest() {
    let project = Project::new("").file("got", "old");
    let server = EchoServer::start(&project, "a");
    let port = &server.port;
    let digest = &project.shell("printf 'GET None None ' | sha256sum")[..64];
    let from = |query: &str, pin: &str| {
        run_built_in(
            &project,
            &format!("file, path: got, from: 'http://127.0.0.1:{port}/{query}', sha256: '{pin}'"),
        )
    };
    from("", &"0".repeat(64)).code(5).err_has(&[digest, &"0".repeat(64)]);
    from("?status=404", digest).code(4).err_has(&["404"]);
    from("?status=302&loop=1", digest).code(4).err_has(&["redirect"]);
    assert_eq!(project.read("got"), "old");
    from("?status=302&to=/", digest).code(0);
    assert_eq!(project.read("got"), "GET None None ");
}

#[test]
fn sys_replace_takes_text_or_a_pattern() {
    let project = Project::new("");
    for (old, keys, new) in [
        ("a.a.a", "from: ., to: $1", "a$1a.a"),
        ("a.a.a", "from: a, to: b, which: last", "a.a.b"),
        ("a.a.a", "from: a, to: '', which: all", ".."),
        ("x=1\ny=2\n", r"pattern: '^(\w)=(?<n>\d)$', to: '${n}=${1}', which: all", "1=x\n2=y\n"),
        ("x=1\r\ny=2\r\n", "pattern: '^y=.*$', to: \"y=3\\nz=4\"", "x=1\r\ny=3\r\nz=4\r\n"),
        ("ab cb", "pattern: '(?<=c)b', to: d", "ab cd"),
    ] {
        project.write("f", old);
        run_built_in(&project, &format!("replace, path: f, {keys}")).code(0).err_lacks("WARN");
        assert_eq!(project.read("f"), new, "{keys}");
    }
    run_built_in(&project, "replace, path: f, from: needle, to: b")
        .code(4)
        .err_has(&["`needle`", "optional"]);
    run_built_in(&project, "replace, path: f, from: needle, to: b, optional: true")
        .code(0)
        .err_lacks("WARN");
    run_built_in(&project, "replace, path: absent, from: a, to: b").code(4).err_has(&["absent"]);
}

#[test]
fn sys_merge_keeps_the_comments_of_a_yaml_file() {
    let old = indoc! {"
        #cloud-config
        db:  # the main one
          # Ask before you change this. # Really.
          port: 1  # usual
          name: 'a # b'  # quoted
          hosts:
          - x  # retired
        script: |  # runs first
          # no comment
          true
        list:
        # first
        - a: 1  # one
        # the end
    "};
    let project = Project::new("").file("a.yml", old).file("b.yml", "# empty\n");
    let data = "data: {db: {port: 2, hosts: [z], user: u}}";
    run_built_in(&project, &format!("merge, path: a.yml, {data}")).code(0).err_lacks("WARN");
    let new = old
        .replace("port: 1", "port: 2")
        .replace("hosts:\n  - x  # retired", "hosts:  # retired\n  - z\n  user: u");
    assert_eq!(project.read("a.yml"), new);
    run_built_in(&project, "merge, path: b.yml, data: {a: 1}").code(0);
    assert_eq!(project.read("b.yml"), "a: 1\n# empty\n");
}

#[test]
fn sys_merge_keeps_the_files_format_order_and_spellings() {
    let project = Project::new("")
        .file("a.json", r#"{"z": {"keep": 1, "list": [1]}, "a": 1}"#)
        .file("a.yml", "z:\n  version: 3.10\n  flag: yes\n  list: [1]\n");
    for path in ["a.json", "a.yml", "new/b.yml"] {
        run_built_in(
            &project,
            &format!("merge, path: {path}, data: {{z: {{list: [2], new: 'NO'}}}}"),
        )
        .code(0);
    }
    assert_eq!(
        project.read("a.json").replace([' ', '\n'], ""),
        r#"{"z":{"keep":1,"list":[2],"new":"NO"},"a":1}"#
    );
    assert_eq!(
        project.read("a.yml"),
        "z:\n  version: 3.10\n  flag: yes\n  list:\n  - 2\n  new: \"NO\"\n"
    );
    assert!(project.read("new/b.yml").starts_with("z:\n"));
    project.write("a.yml", "a: [");
    run_built_in(&project, "merge, path: a.yml, data: {a: 1}").code(4).err_has(&["a.yml:"]);
    assert_eq!(project.read("a.yml"), "a: [");
}

#[test]
fn invalid_parameters_of_file_actions_are_errors_before_the_run() {
    for (keys, message) in [
        ("file, path: a, content: b", "did you mean `contents`?"),
        ("file, path: a", "either `contents` or `from`"),
        ("file, contents: a", "`path`"),
        ("file, path: a, contents: b, mode: 999", "octal"),
        ("file, path: a, from: b, sha256: c", "sha256sum"),
        ("replace, path: a, pattern: '(', to: b", "not a regular expression"),
        ("replace, path: a, pattern: a, to: $1", "names a group"),
        ("replace, path: a, from: a, to: b, which: any", "`which`"),
        ("merge, path: a, data: [1]", "`data`"),
        ("flie", "did you mean `sys_file`?"),
    ] {
        run_built_in(&Project::new(""), keys).code(3).err_has(&["p.yml:2", message]);
    }
    Project::new("path: a\ncontents: b\nsteps: [{action: sys_file}]").fails(3).err_has(&["`path`"]);
}

#[test]
fn file_actions_work_in_an_empty_container() {
    need!(engine());
    let project = Project::new("");
    let server = EchoServer::start(&project, "a");
    let port = &server.port;
    let steps = indoc! {"
        - {action: sys_file, path: /etc/app/a.yml, contents: 'n: 1', owner: '5:6', mode: 600}
        - {action: sys_replace, path: /etc/app/a.yml, from: 1, to: 2}
        - {action: sys_merge, path: /etc/app/a.yml, data: {m: 3}}
        - {action: sys_file, from: /etc/app/a.yml, path: out}
    "};
    project.write(
        "p.yml",
        formatdoc! {"
        docker: {{image: scratch, reuse: true, impersonate: root, workspace: rw}}
        steps:
        {steps}
        - {{action: sys_file, from: 'http://127.0.0.1:{port}', path: got}}
    "},
    );
    project.ok();
    assert_eq!([project.read("out"), project.read("got")], ["n: 2\nm: 3\n", "GET None None "]);
    project.left_nothing();
    run_built_in(&project, "file, path: new, contents: a, docker: scratch")
        .code(4)
        .err_has(&["workspace"]);
}

#[test]
fn sys_file_refuses_a_path_that_names_a_folder() {
    let project = Project::new("steps: [{action: sys_file, path: new/, contents: a}]");
    project.fails(3).err_has(&["names a folder"]);
    assert!(!project.has("new"));
}

#[test]
fn sys_file_gives_a_new_file_its_owner() {
    let project = need!(DockerProject::new());
    project
        .put(
            "p.yml",
            indoc! {"
        docker: {image: BASE, reuse: true, impersonate: root}
        steps: [{action: sys_file, path: /f, contents: a, owner: '5:6'}, {run: 'stat -c %u:%g /f'}]
    "},
        )
        .ok()
        .out("5:6\n");
}
