//! Tests of the built-in Python runner.

use indoc::indoc;

use crate::support::Project;

/// Creates a project whose one step calls a function with this `body`.
fn step(body: &str) -> Project {
    let body = body.replace('\n', "\n    ");
    Project::python(
        &format!("import os, sys\n#[playbook(f)]\ndef f(ctx):\n    {body}\n"),
        "steps: [{action: f}]",
    )
}

const COUNTER: &str = indoc! {"
    import helper
    calls = []
    #[playbook(f)]
    def f(ctx):
        calls.append(1)
        print(len(calls), helper.WORD)
"};

#[test]
fn ctx_is_a_real_dict_with_attributes_at_any_depth() {
    let code = indoc! {r#"
        import copy, json, pickle
        #[playbook(f)]
        def f(ctx):
            print(ctx.values_, ctx.model.layers[0].units, list(ctx.model))
            assert isinstance(ctx, dict) and hasattr(ctx, "model") and not hasattr(ctx, "absent")
            assert getattr(ctx, "absent", 7) == 7 and "model" in dir(ctx)
            assert (lambda model, **rest: model)(**ctx) == ctx["model"]
            assert json.loads(json.dumps(ctx.model)) == ctx.model
            for twin in copy.deepcopy(ctx), copy.copy(ctx), ctx.copy():
                assert twin == ctx and twin.model.z == 1
            assert copy.deepcopy(ctx).model is not ctx.model
            for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
                data = pickle.dumps(ctx, protocol)
                plain = pickle.loads(data)
                assert plain == ctx and type(plain) is type(plain["model"]["layers"][0]) is dict
                assert b"Context" not in data
            ctx.model.z = 2
            assert ctx["model"]["z"] == 2
            del ctx.values_
            assert "values_" not in ctx
    "#};
    let line = "[1e-06, 'NO', None, True, -9223372036854775809, inf, '日本', {1: 'a'}] 8 ['z', 'layers']\n";
    let playbook = "values_: [1e-6, NO, ~, true, -9223372036854775809, .inf, 日本, {1: a}]\n\
        model: {z: 1, layers: [{units: 8}]}\nsteps: [{action: f}, {action: f}]";
    Project::python(code, playbook).ok().out(&line.repeat(2));
}

#[test]
fn keys_that_python_would_merge_are_an_error() {
    step("pass").run("p.yml -s 'x={1: a, true: b}'").code(4).err_has(&["equal in Python"]);
}

#[test]
fn a_shared_worker_is_reused_while_its_settings_are_the_same() {
    Project::python(COUNTER, "python: {worker: shared}\nsteps: [{action: f}, {run: 'true'}, {action: f, cwd: ..}, {action: f, env: {A: b}}, {action: f}]")
        .file("helper.py", "WORD = 'w'")
        .ok()
        .out("1 w\n2 w\n1 w\n3 w\n");
}

#[test]
fn a_changed_import_gets_a_new_shared_worker() {
    for change in ["echo \"WORD = 'newer'\" >helper.py", "sed -i s/helper.WORD/\\'newer\\'/ f.py"] {
        Project::python(
            COUNTER,
            &format!("python: {{worker: shared, path: python3}}\nsteps:\n- action: f\n- run: {change}\n- action: f\n- action: f"),
        )
        .file("helper.py", "WORD = 'old'")
        .ok()
        .out("1 old\n1 newer\n2 newer\n");
    }
}

#[test]
fn a_module_that_a_step_rewrites_is_imported_again_by_the_next_step() {
    step("import helper\nprint(helper.WORD)\nopen('helper.py', 'w').write('WORD = 22')")
        .file("helper.py", "WORD = 1")
        .file("p.yml", "whitelist: [f.py]\nsteps: [{action: f}, {action: f}]")
        .ok()
        .out("1\n22\n");
}

#[test]
fn a_module_that_an_earlier_step_wrote_can_be_imported() {
    step("try: import made; print('found')\nexcept ImportError: print('missing')")
        .file("p.yml", "whitelist: [{src: f.py, sys_path: gen}]\nsteps: [{action: f}, {run: mkdir gen; touch gen/made.py}, {action: f}]")
        .ok()
        .out("missing\nfound\n");
}

#[test]
fn idle_shared_workers_are_capped() {
    let steps =
        (0..6).map(|n| format!("{{action: f, env: {{N: {n}}}}}, ")).collect::<Vec<_>>().concat();
    let playbook = format!(
        "whitelist: [f.py]\npython: {{worker: shared}}\nsteps: [{steps}{{run: echo last}}]"
    );
    let out = step("import atexit\natexit.register(print, 'exit', os.environ['N'])")
        .file("p.yml", playbook)
        .ok()
        .out;
    assert!(out.starts_with("exit 0\nexit 1\nlast\n") && out.lines().count() == 7, "{out}");
}

#[test]
fn each_step_starts_in_its_own_folder_with_usable_streams() {
    let body = indoc! {"
        import argparse, io
        argparse.ArgumentParser().parse_args()
        print(os.path.basename(os.getcwd()), repr(sys.stdin.read()))
        os.chdir('/')
        if ctx.get('close'): sys.stdout.close()
        else: sys.stdout = io.StringIO()
    "};
    step(body)
        .file("sub/x", "")
        .file("p.yml", "whitelist: [f.py]\nsteps: [{action: f, cwd: sub}, {action: f, close: true}, {action: f}]")
        .ok()
        .out("sub ''\nproject ''\nproject ''\n");
}

#[test]
fn python_output_is_live_and_in_order() {
    let project = step(indoc! {"
        import ctypes, time
        print('python', end=' ')
        os.system('echo child')
        ctypes.CDLL(None).printf(b'libc ')
        print('waiting', end='')
        while not os.path.exists('go'): time.sleep(0.01)
        print('.' * 300_000)
    "})
    .file("p.yml", "whitelist: [f.py]\nsteps: [{action: f}, {run: echo next}]");
    let mut run = project.start("p.yml");
    run.wait_for("waiting");
    project.write("go", "");
    run.wait().code(0).out(&format!("python child\nlibc waiting{}\nnext\n", ".".repeat(300_000)));
}

#[test]
fn a_traceback_holds_only_the_users_frames() {
    for code in [
        "#[playbook(f)]\ndef f(ctx):\n    g(ctx)\ndef g(ctx):\n    ctx.absent\n",
        "#[playbook(f)]\nasync def f(ctx):\n    await g(ctx)\nasync def g(ctx):\n    ctx.absent\n",
    ] {
        let run = Project::python(code, "steps: [{action: f}, {run: echo never}]")
            .fails(4)
            .out("")
            .errors(1);
        let frames: Vec<_> = run
            .err
            .lines()
            .filter_map(|line| line.strip_prefix("  File ")?.rsplit('/').next())
            .collect();
        assert_eq!(frames, ["f.py\", line 3, in f", "f.py\", line 5, in g"]);
        run.err_has(&["    ctx.absent\n", "AttributeError: the context has no key 'absent'"]);
    }
}

#[test]
fn a_failure_of_a_python_step_names_its_cause() {
    for (body, message) in [
        ("sys.exit(3)", "exit code 3"),
        ("sys.exit('gave up')", "gave up"),
        ("os._exit(0)", "interpreter ended with exit code 0"),
        ("import ctypes; ctypes.string_at(0)", "killed by SIGSEGV"),
        (
            "import time\nif os.fork() == 0: time.sleep(5); os._exit(0)\nos.abort()",
            "killed by SIGABRT",
        ),
        ("raise KeyboardInterrupt", "KeyboardInterrupt"),
        ("raise ValueError('\\udcff')", "ValueError"),
        ("yield 1", "is a generator"),
        ("import no_such_module", "No module named 'no_such_module'"),
        ("(", "SyntaxError"),
    ] {
        step(body).fails(4).errors(1).err_has(&[message, "p.yml:2"]);
    }
    let quits = "import sys\nsys.exit()\n#[playbook(f)]\ndef f(ctx): pass\n";
    Project::python(quits, "steps: [{action: f}]").fails(4).err_has(&["never ran"]);
}

#[test]
fn sys_exit_with_code_zero_ends_only_its_own_python_step() {
    step("print('a'); sys.exit(0)")
        .file("p.yml", "whitelist: [f.py]\nsteps: [{action: f}, {action: f}]")
        .ok()
        .out("a\na\n");
}

#[test]
fn multiprocessing_works_by_every_method_and_with_any_file_name() {
    let code = indoc! {r#"
        import multiprocessing
        def scale(job):
            ctx, number = job
            return ctx.by * number
        #[playbook(f)]
        def f(ctx):
            with multiprocessing.get_context(ctx.method).Pool(2) as pool:
                print(pool.map_async(scale, [(ctx, 1), (ctx, 2)]).get(60))
        if __name__ == "__main__":
            print("run as a script")
    "#};
    for name in ["steps.py", "my-steps.py", "train.v2.py", "os.py"] {
        let steps = "[{action: f, method: fork}, {action: f, method: spawn}, {action: f, method: forkserver}]";
        Project::new(&format!("whitelist: [src/{name}]\nby: 3\nsteps: {steps}"))
            .file(&format!("src/{name}"), code)
            .ok()
            .out(&"[3, 6]\n".repeat(3));
    }
}

#[test]
fn a_forked_child_does_not_return_a_result_for_its_parent() {
    step("if os.fork() == 0: return\nprint(os.wait()[1])")
        .file("p.yml", "whitelist: [f.py]\nsteps: [{action: f}, {action: f}]")
        .ok()
        .out("0\n0\n");
}

#[test]
fn in_a_shared_worker_whitelisted_files_share_one_import() {
    Project::new(
        "whitelist: [a.py, b.py]\npython: {worker: shared}\nsteps: [{action: a}, {action: b}]",
    )
    .file("a.py", "import b\n#[playbook(a)]\ndef a(ctx): b.seen.append(1)\n")
    .file("b.py", "seen = []\n#[playbook(b)]\ndef b(ctx): print(seen, __name__)\n")
    .ok()
    .out("[1] b\n");
}

#[test]
fn a_shared_interpreter_exits_as_after_a_script() {
    let project = step(indoc! {"
        import atexit, threading, time
        global log
        log = open('log', 'w'); log.write('flushed')
        atexit.register(print, 'at exit')
        if ctx.stuck: threading.Thread(target=time.sleep, args=[600], name='sleeper').start()
    "})
    .file("p.yml", "whitelist: [f.py]\npython: {worker: shared}\nsteps: [{action: f}]");
    project.run("p.yml -s stuck=false").code(0).out("at exit\n");
    assert_eq!(project.read("log"), "flushed");
    project
        .run("p.yml -s stuck=true")
        .code(0)
        .out("at exit\n")
        .err_has(&["leftover threads: sleeper"]);
}

#[test]
fn python_results_are_converted_to_data_and_other_objects_do_not_fail_the_step() {
    for (value, message) in [
        (
            "{'a': (1, 2.5, None), 2: 10**30}",
            r#"Result: {"a":[1,2.5,null],"2":1000000000000000000000000000000}"#,
        ),
        (
            "[pathlib.Path('a/b'), float('nan'), array.array('i', [1, 2])]",
            r#"Result: ["a/b","NaN",[1,2]]"#,
        ),
        (
            "[dataclasses.make_dataclass('A', 'a')({2, 1}), collections.namedtuple('B', 'b')(datetime.date(2020, 1, 2))]",
            r#"Result: [{"a":[1,2]},{"b":"2020-01-02"}]"#,
        ),
        ("[1, object()]", "Result: [1,null]"),
        ("[object()]", "it is an object of type `object`"),
        ("{'a': 1, 'big': [[0] * 10**4] * 10**4, 'c': 2}", r#"Result: {"a":1,"big":null,"c":2}"#),
        ("(loop := [], loop.append(loop))", "it holds itself"),
    ] {
        step(&format!("import array, collections, dataclasses, datetime, pathlib\nreturn {value}"))
            .run("p.yml -v")
            .code(0)
            .err_has(&[message]);
    }
}

#[test]
fn a_python_step_gets_the_packages_of_its_own_virtual_environment() {
    let project =
        step("import only_here\nprint(only_here.WORD, os.environ.get('VIRTUAL_ENV', '')[-4:])");
    project.shell(
        "python3 -m venv --without-pip venv
         echo 'WORD = \"found\"' >\"$(venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/only_here.py\"",
    );
    let project = project.env("VIRTUAL_ENV", "");
    project.fails(4).err_has(&["only_here"]);
    assert_eq!(project.shell("PATH=$PWD/venv/bin:$PATH $PLAYBOOK p.yml"), "found \n");
    project
        .file("sub/x", "")
        .file(
            "p.yml",
            indoc! {"
            whitelist: [f.py]
            python: venv
            steps:
            - {action: f, cwd: sub}
            - {action: f, python: venv/bin/python}
            - run: python -c 'import only_here'
        "},
        )
        .ok()
        .out("found venv\nfound \n");
}

#[test]
fn an_unusable_interpreter_is_named_in_the_error() {
    let with = |python: &str| {
        step("pass")
            .file("p.yml", format!("whitelist: [f.py]\nsteps: [{{action: f, python: {python}}}]"))
    };
    with("nowhere").fails(1).errors(1).err_has(&["`python: nowhere`"]);
    with("./broken")
        .executable("broken", "#!/bin/sh\necho no such version >&2; exit 9")
        .fails(1)
        .err_has(&["no such version", "exit code 9"]);
    step("pass").env("PATH", "/nowhere").fails(1).errors(1).err_has(&["no Python"]);
}
