//! Tests of a plugin's grants of folders, variables and programs. `plugin_network` tests `net`.

use nix::sys::signal::Signal;

use crate::support::docker::{SHELL, engine};
use crate::support::{Project, eventually, is_alive};

fn project() -> Result<Project, String> {
    Ok(Project::with_probe("")?.file("data/a", "private\n").file("secret", "hidden\n"))
}

#[test]
fn a_plugin_has_no_grant_by_default_and_the_error_names_the_grant_to_add() {
    let project = need!(project());
    project.allowing("", "env, text: PATH").ok().out("unset\n");
    for step in ["read, text: data/a", "read, text: /etc/passwd", "write, text: new"] {
        project.allowing("", step).fails(4).out("").errors(1).err_has(&[
            "the plugin `probe`",
            "allow: {read: [FOLDER]}",
            "it wants `read`: to show files",
        ]);
    }
    project.allowing("exec: [git]", "exec, text: touch, args: [new]").fails(4).err_has(&[
        "denied the program `touch`",
        "`allow: {exec: [git, touch]}`",
        "it has `allow: {exec: [git]}`",
    ]);
    assert!(!project.has("new"));
    project
        .allowing("", "shrug, text: touch")
        .ok()
        .err_has(&["WARN probe: it was denied the program"]);
}

#[test]
fn an_error_never_asks_for_a_grant_that_the_plugin_has() {
    let project = need!(project());
    for allow in ["read: [data]", "write: [data]"] {
        project
            .allowing(allow, "read, text: data/absent")
            .fails(4)
            .err_has(&["it has `allow:", "it wants `exec`"])
            .err_lacks("it wants `read`");
    }
    project.allowing("exec: [sh]", "fail").fails(4).err_lacks("it wants `exec`");
}

#[test]
fn a_granted_folder_is_visible_under_the_path_that_the_grant_spells() {
    let project = need!(project());
    let absolute = project.path("data").display().to_string();
    for (grant, path) in [
        ("data", "data/a"),
        ("./data/", "data/a"),
        (".", "data/a"),
        ("../project/data", "../project/data/a"),
        (&absolute, &format!("{absolute}/a")),
    ] {
        project
            .allowing(&format!("read: [{grant}]"), &format!("read, text: {path}"))
            .ok()
            .out("private\n");
    }
    // A granted folder, like every path under `plugins`, is relative to the playbook.
    project.allowing("read: [data]", "read, text: data/a");
    assert_eq!(project.shell("cd / && $PLAYBOOK $OLDPWD/p.yml"), "private\n");
}

#[test]
fn only_a_write_grant_allows_writing() {
    let project = need!(project());
    project.allowing("read: [data]", "write, text: data/a").fails(4);
    assert_eq!(project.read("data/a"), "private\n");
    project.allowing("write: [out/new]", "write, text: out/new/b").ok();
    project.allowing("write: [out/new]", "read, text: out/new/b").ok().out("written\n");
    project.allowing("write: [.], read: [data]", "write, text: data/c").ok();
}

#[test]
fn a_plugin_cannot_escape_a_granted_folder() {
    let project = need!(project());
    project
        .shell("ln -s ../secret data/relative; ln -s $PWD/secret data/absolute; ln -s .. data/up");
    for path in ["data/../secret", "data/relative", "data/absolute", "data/up/secret"] {
        project.allowing("write: [data]", &format!("read, text: {path}")).fails(4).out("");
        project.allowing("write: [data]", &format!("write, text: {path}")).fails(4);
    }
    assert_eq!(project.read("secret"), "hidden\n");
}

#[test]
fn a_link_that_a_plugin_made_does_not_widen_a_grant() {
    let project = need!(project());
    let steps = "[{action: maker.link, text: ..}, {action: reader.read, text: out/link/secret}]";
    let plugins = "{maker: {src: probe.wasm, allow: {write: [out]}}, reader: {src: probe.wasm, allow: {read: [out/link]}}}";
    project.write("p.yml", format!("plugins: {plugins}\nsteps: {steps}"));
    project.fails(5).out("").err_has(&["step 2", "leads out of"]);
}

#[test]
fn a_missing_folder_or_an_invalid_value_in_a_grant_is_reported() {
    let project = need!(project());
    project
        .allowing("read: [absent]", "nothing")
        .ok()
        .err_has(&["WARN probe may read absent, but"]);
    for (allow, message) in [
        ("read: ['data/*']", "no glob"),
        ("net: [example.com]", "example.com:443"),
        ("net: ['https://example.com']", "not a URL"),
        ("env: [A=1]", "only the name"),
        ("raed: [data]", "did you mean `read`?"),
        ("timeout: 5", "5s"),
    ] {
        project.allowing(allow, "nothing").fails(3).errors(1).err_has(&["p.yml:1:", message]);
    }
}

#[test]
fn the_cache_of_compiled_code_is_never_granted_writable() {
    let project = need!(project());
    project.shell("ln -s ../cache link");
    for folder in ["..", "../cache/playbook/plugins", "../cache/playbook/plugins/x", "link", "/"] {
        project.probing(
            &format!("allow: {{write: [{folder}]}}"),
            "{run: touch ran}, {action: probe.nothing}",
        );
        project.fails(5).errors(1).err_has(&["cache of compiled plugins"]);
    }
    assert!(!project.has("ran"));
}

#[test]
fn an_env_grant_exposes_the_steps_variables_by_name_or_glob() {
    let project = need!(project()).env("TOKEN", "a").env("AWS_KEY", "b").env("OTHER", "c");
    let steps =
        ["TOKEN", "AWS_KEY", "OTHER", "AWS_KEY, env: {AWS_KEY: d}", "TOKEN, env: {TOKEN: null}"]
            .map(|rest| format!("{{action: probe.env, text: {rest}}}"));
    project
        .probing("allow: {env: [TOKEN, AWS_*]}", &steps.join(", "))
        .ok()
        .out("a\nb\nunset\nd\nunset\n");
}

#[test]
fn a_plugins_program_gets_its_input_and_returns_its_output() {
    let project = need!(project());
    let script = r"'echo $A $B ${PWD##*/} $(cat) $(cat $PLAYBOOK_CONTEXT); printf reply >$PLAYBOOK_OUTPUT; exit 3'";
    let step = format!(
        "exec, text: sh, args: [-c, {script}], pairs: [[A, a]], env: {{B: b}}, stdin: in, cwd: data"
    );
    project.allowing("exec: [sh]", &step).ok().out("a b data in input\n3 reply\n");
    for variable in ["PATH", "LD_PRELOAD"] {
        let step = format!("exec, text: sh, pairs: [[{variable}, .]]");
        project.allowing("exec: [sh]", &step).fails(4).err_has(&["may not set", variable]);
    }
    project
        .allowing("exec: [absent]", "exec, text: absent")
        .fails(4)
        .err_has(&["no program `absent`"]);
}

#[test]
fn a_timeout_kills_all_that_a_plugin_started() {
    let project = need!(project());
    let step = "exec, text: sh, args: [-c, 'sleep 600 & echo $! >pid; wait']";
    crate::support::with_enough_time(|limit| {
        let run = project.allowing(&format!("exec: [sh], timeout: {limit}"), step).fails(4);
        run.err_has(&[&format!("time limit of {limit}")]);
        project.read("pid").ends_with('\n').then_some(())
    });
    eventually("the end of the grandchild", || !is_alive(&project.read("pid")));
}

#[test]
fn a_signal_gives_a_plugins_program_time_to_exit() {
    let project = need!(project());
    let script =
        r#"'trap "sleep 0.3; echo saved; exit" TERM; echo up; while :; do sleep 0.1; done'"#;
    let mut run = project
        .allowing("exec: [sh]", &format!("exec, text: sh, args: [-c, {script}]"))
        .start("p.yml");
    run.wait_for("up");
    run.signal(Signal::SIGTERM);
    assert!(run.wait().code(143).out.contains("saved"));
}

#[test]
fn in_a_container_grants_refer_to_the_containers_folders_variables_and_programs() {
    need!(engine());
    let project = need!(project());
    let docker =
        format!("docker: {{image: {SHELL}, volumes: ['./out:/out:rw'], environment: [A=inside]}}");
    let steps = [
        "read, text: data/a",
        "write, text: /out/b",
        "env, text: A",
        "exec, text: ls, args: [/.playbook/bin/playbook]",
    ]
    .map(|step| format!("{{action: probe.{step}, {docker}}}"));
    project
        .probing("allow: {read: [data], write: [/out], env: [A], exec: [ls]}", &steps.join(", "));
    let expected = "private\ninside\n/.playbook/bin/playbook\n0 \n";
    project.ok().out(expected);
    assert_eq!(project.read("out/b"), "written\n");
    assert_eq!(project.shell("mkdir elsewhere; cd elsewhere; $PLAYBOOK ../p.yml"), expected);
}
