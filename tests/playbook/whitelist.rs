//! Tests of `whitelist` and markers, which decide the functions that a playbook may call.

use indoc::indoc;

use crate::support::Project;

#[test]
fn a_marker_exports_the_function_below_under_both_names() {
    let code = indoc! {r#"
        import functools
        def wrap(*words):
            return lambda f: functools.wraps(f)(lambda ctx: print(*words, f(ctx)))

        #[playbook(first)]
        # [playbook(also-first)]
        # A comment, and a blank line.

        def one(ctx): print("one")

        #[playbook(decorated)]
        @wrap(
            "(wrapped",  # )
        )
        def two(ctx): return "two"

        @wrap("under")
        #[playbook(between)]
        def three(ctx): return "three"

        if True:
            #[playbook(conditional)]
            def four(ctx): print("four")

        #[playbook(made)]
        five = functools.partial(lambda word, ctx: print(word), "five")
    "#};
    let actions = ["first", "also-first", "one", "decorated", "between", "conditional", "made"];
    let steps = actions.map(|action| format!("{{action: {action}}}")).join(", ");
    Project::python(code, &format!("steps: [{steps}]"))
        .ok()
        .out("one\none\none\n(wrapped two\nunder three\nfour\nfive\n");
}

#[test]
fn a_marker_exports_the_function_of_its_own_name_if_there_is_one() {
    let code =
        "#[playbook(train)]\ndef helper(ctx): print('helper')\ndef train(ctx): print('train')\n";
    Project::python(code, "steps: [{action: train}]").ok().out("train\n");
    Project::python(code, "steps: [{action: helper}]").fails(3).err_has(&["not marked"]);
}

#[test]
fn an_unmarked_function_cannot_be_called() {
    let code = indoc! {r#"
        open("imported", "w")
        """
        #[playbook(hidden)]
        """
        def hidden(ctx): pass
        class Model:
            #[playbook(method)]
            def method(ctx): pass
    "#};
    let project = Project::python(code, "steps: [{action: hidden}, {action: method}]");
    project.fails(3).errors(2).err_has(&[
        "`hidden` is not marked",
        "p.yml:2:18",
        "f.py:5:1",
        "f.py:7:5",
        "exports nothing",
    ]);
    assert!(!project.has("imported"));
}

#[test]
fn the_first_whitelisted_file_wins_and_a_steps_whitelist_replaces_the_default() {
    let printing = |word| format!("#[playbook(f)]\ndef f(ctx): print('{word}')\n");
    let project = Project::new(
        "whitelist: [a/s.py, {src: b/s.py}]\nsteps: [{action: f}, {action: f, whitelist: [b/s.py]}]",
    );
    let project = project.file("a/s.py", printing("a")).file("b/s.py", printing("b"));
    project.ok().out("a\nb\n");
    project
        .file("p.yml", "whitelist: [a/s.py]\nsteps: [{action: f, whitelist: null}]")
        .fails(3)
        .err_has(&["`whitelist`"]);
}

#[test]
fn whitelist_paths_start_from_the_playbooks_folder() {
    Project::new("")
        .file("flow/p.yml", "whitelist: [{src: src/f.py, sys_path: [lib]}]\nsteps: [{action: f}]")
        .file(
            "flow/src/f.py",
            "import near, far\n#[playbook(f)]\ndef f(ctx): print(near.WORD, far.WORD)\n",
        )
        .file("flow/src/near.py", "WORD = 'beside'")
        .file("flow/lib/near.py", "WORD = 'shadowed'")
        .file("flow/lib/far.py", "WORD = 'lib'")
        .file("far.py", "WORD = 'working directory'")
        .run("flow/p.yml")
        .code(0)
        .out("beside lib\n");
}

#[test]
fn a_whitelisted_file_may_have_a_byte_order_mark_crlf_or_a_coding_comment() {
    for code in [
        &b"\xEF\xBB\xBF#[playbook(f)]\r\ndef f(ctx): print('Zo\xC3\xAB')\r\n"[..],
        b"# coding: latin-1\n#[playbook(f)]  \ndef f(ctx): print('Zo\xEB')",
    ] {
        Project::python("", "steps: [{action: f}]").file("f.py", code).ok().out("Zoë\n");
    }
}

#[test]
fn each_whitelist_or_action_error_is_reported_once() {
    let code = "#[playbook(train)]\ndef train(ctx): pass\n";
    for (playbook, message) in [
        ("whitelist: [f.py]\nsteps: [{action: trian}]", "did you mean `train`?"),
        ("whitelist: [absent.py]\nsteps: [{action: train}]", "cannot read absent.py"),
        ("whitelist: [{sys_path: .}]\nsteps: []", "needs `src`"),
        ("whitelist: [wide.py]\nsteps: []", "UTF-16"),
        ("whitelist: [twice.py]\nsteps: []", "two functions are marked as `x`"),
        ("steps: [{action: sys_exti}]", "did you mean `sys_exit`?"),
        ("steps: [{action: make all}]", "use `run`"),
    ] {
        Project::new(playbook)
            .file("f.py", code)
            .file("wide.py", b"\xFF\xFE#\0")
            .file(
                "twice.py",
                "#[playbook(x)]\ndef a(ctx): pass\n#[playbook(x)]\ndef b(ctx): pass\n",
            )
            .fails(3)
            .errors(1)
            .err_has(&[message]);
    }
}

#[test]
fn markers_follow_the_same_rules_in_bash_as_in_python() {
    let code = indoc! {"
        # [playbook(alias)]
        own() { echo own; }
        #[playbook(meant)]
        below() { echo below; }
        meant() { echo meant; }
    "};
    Project::new("whitelist: [f.sh]\nsteps: [{action: alias}, {action: own}, {action: meant}]")
        .file("f.sh", code)
        .ok()
        .out("own\nown\nmeant\n");
}
