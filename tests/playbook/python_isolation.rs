//! Tests that each Python step behaves as if it had a new interpreter, while slow imports still run
//! only once.

use indoc::{formatdoc, indoc};
use nix::sys::signal::Signal;

use crate::support::{Project, eventually, prepared};

const THREE_RUNS: &str = indoc! {"
    steps:
    - {id: a, action: f, matrix: {n: [1, 2, 3]}}
    - run: echo ${{ steps.a | map(attribute='result') | join(' ') }}
"};

/// Creates a project with a virtual environment, in which `package` is the code of the module
/// `heavy`. Each import of `heavy` adds a dot to the file `imports`.
fn with_package(package: &str, code: &str) -> Project {
    let project = Project::python(code, &format!("python: venv\n{THREE_RUNS}"));
    project
        .write("heavy.txt", format!("with open('imports', 'a') as log: log.write('.')\n{package}"));
    project.shell(
        "python3 -m venv --without-pip venv
         mv heavy.txt \"$(venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/heavy.py\"",
    );
    project
}

fn different_words(text: &str) -> usize {
    text.split_whitespace().collect::<std::collections::HashSet<_>>().len()
}

#[test]
fn a_sweeps_results_do_not_depend_on_how_many_tasks_run_at_once() {
    let changes = [
        "STATE.append(ctx.n)",
        "helper.STATE.append(ctx.n)",
        "os.environ['LEAK'] = os.environ.get('LEAK', '') + str(ctx.n)",
        "random.random()",
        "logging.getLogger().addHandler(logging.NullHandler())",
        "signal.signal(signal.SIGUSR1, signal.SIG_IGN)",
        "sys.path.append(str(ctx.n))",
        "decimal.getcontext().prec += ctx.n",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..6 {
        let body: Vec<_> = (0..5)
            .map(|_| {
                format!(
                    "if ctx.n == {}: {}",
                    random.u8(1..=3),
                    changes[random.usize(..changes.len())]
                )
            })
            .collect();
        let code = formatdoc! {"
            import decimal, logging, os, random, signal, sys
            import helper
            random.seed(0)
            STATE = []
            #[playbook(f)]
            def f(ctx):
                {}
                return repr([STATE, helper.STATE, os.environ.get('LEAK'), random.random(), len(sys.path),
                    len(logging.getLogger().handlers), signal.getsignal(signal.SIGUSR1), decimal.getcontext().prec])
        ", body.join("\n    ")};
        let project = Project::python(&code, THREE_RUNS).file("helper.py", "STATE = []");
        let alone = [1, 2, 3]
            .map(|n| project.run(&format!("p.yml -s n={n}")).code(0).out.trim().to_owned());
        for jobs in 1..=3 {
            project.run(&format!("p.yml -j{jobs}")).code(0).out(&format!("{}\n", alone.join(" ")));
        }
    }
}

#[test]
fn a_leading_import_runs_once_and_each_step_gets_its_own_copy_of_the_state() {
    let code = "import heavy\n#[playbook(f)]\ndef f(ctx):\n    heavy.SEEN.append(ctx.n)\n    return len(heavy.SEEN)";
    let project = with_package("SEEN = []", code);
    project.run("p.yml -j3").code(0).out("1 1 1\n");
    assert_eq!(project.read("imports"), ".");
}

#[test]
fn a_variable_that_is_set_before_an_import_takes_effect() {
    let package = "import os\nMODE = os.environ.get('MODE')";
    let at_the_top = "import os\nos.environ['MODE'] = 'x'\nimport heavy\n#[playbook(f)]\ndef f(ctx): return heavy.MODE";
    with_package(package, at_the_top).ok().out("x x x\n");
    let inside = "import os\n#[playbook(f)]\ndef f(ctx):\n    os.environ['MODE'] = str(ctx.n)\n    import heavy\n    return heavy.MODE";
    with_package(package, inside).run("p.yml -j1").code(0).out("1 2 3\n");
}

#[test]
fn an_import_that_is_unsafe_to_fork_runs_in_a_new_process_for_each_task() {
    for (package, different, why) in [
        (
            "import threading, time\nT = threading.Thread(target=time.sleep, args=[99], daemon=True)\nT.start()\nget = T.is_alive",
            1,
            "started a thread",
        ),
        (
            "F = open('f.py', 'rb', 0)\ndef get(): return F.read(3).decode() == 'imp'",
            1,
            "f.py open",
        ),
        ("import random\nrandom.seed(1)\ndef get(): return random.random() < 0.135", 1, "seeded"),
        (
            "import tempfile, os\nD = tempfile.TemporaryDirectory()\ndef get(): return os.path.isdir(D.name)",
            1,
            "Each step gets a new",
        ),
        ("import uuid\nget = uuid.uuid4().__str__", 3, "draws random bytes"),
    ] {
        let project =
            with_package(package, "import heavy\n#[playbook(f)]\ndef f(ctx): return heavy.get()");
        let run = project.run("p.yml -j1 -v").code(0).err_has(&[why]);
        assert_eq!(
            (different_words(&run.out), &*project.read("imports")),
            (different, "..."),
            "{package}"
        );
        assert!(!run.out.to_lowercase().contains("false"), "{package}");
    }
}

#[test]
fn a_package_that_a_step_upgrades_is_imported_again() {
    let project = with_package("V = 1", "import heavy\n#[playbook(f)]\ndef f(ctx): print(heavy.V)");
    let steps = "[{action: f}, {run: 'echo V = 22 >$(echo venv/lib/*/site-packages/heavy.py)'}, {action: f}]";
    project
        .file("p.yml", format!("whitelist: [f.py]\npython: venv\nsteps: {steps}"))
        .ok()
        .out("1\n22\n");
}

#[test]
fn unseeded_random_generators_differ_between_steps() {
    let python = need!(prepared("target/test-tools/learning/bin/python"));
    let draws = |top: &str, draw: &str| {
        let code = format!(
            "import random\nimport numpy.random\n{top}\n#[playbook(f)]\ndef f(ctx): return {draw}"
        );
        let run = Project::python(&code, &format!("python: {}\n{THREE_RUNS}", python.display()))
            .run("p.yml -v");
        different_words(&run.code(0).err_lacks("Each step gets a new").out)
    };
    assert_eq!(draws("", "random.random()"), 3);
    assert_eq!(draws("", "numpy.random.rand()"), 3);
    let heavy = "import pandas, sklearn.ensemble";
    assert_eq!(draws(heavy, "numpy.random.default_rng().random()"), 3);
    assert_eq!(draws("numpy.random.seed(0)", "numpy.random.rand()"), 1);
    let own = with_package(
        "import random\nget = random.Random().random",
        "import heavy\n#[playbook(f)]\ndef f(ctx): return heavy.get()",
    );
    assert_eq!((different_words(&own.ok().out), &*own.read("imports")), (3, "."));
}

#[test]
fn a_python_step_waits_for_threads_and_runs_exit_handlers_as_a_script_does() {
    let code = indoc! {"
        import atexit, threading, time
        log = open('log', 'w')
        def late():
            time.sleep(0.3)
            log.write('thread ')
        #[playbook(f)]
        def f(ctx):
            atexit.register(log.write, 'atexit')
            threading.Thread(target=late).start()
    "};
    Project::python(code, "steps: [{action: f}, {run: cat log}]").ok().out("thread atexit");
    let crashes = "import atexit, os\n#[playbook(f)]\ndef f(ctx): atexit.register(os._exit, 3)";
    Project::python(crashes, "steps: [{action: f}]").fails(4).err_has(&["exit code 3"]);
}

#[test]
fn a_signal_or_a_timeout_raises_an_exception_in_a_python_step() {
    let code = indoc! {"
        import time
        #[playbook(f)]
        def f(ctx):
            try:
                print('started')
                time.sleep(600)
            except BaseException as error:
                print(isinstance(error, KeyboardInterrupt))
                raise
    "};
    for (signal, exit, interrupted) in
        [(Signal::SIGINT, 130, "True"), (Signal::SIGTERM, 143, "False")]
    {
        let project = Project::python(code, "steps: [{action: f}]");
        let mut run = project.start("p.yml");
        run.wait_for("started");
        run.signal(signal);
        run.wait().code(exit).out(&format!("started\n{interrupted}\n"));
    }
    crate::support::with_enough_time(|limit| {
        let run =
            Project::python(code, &format!("steps: [{{action: f, timeout: {limit}}}]")).fails(4);
        run.out.starts_with("started").then_some(run)
    })
    .out("started\nFalse\n")
    .err_has(&["timed out"]);
}

#[test]
fn a_forked_child_of_a_python_step_is_killed_by_sigterm() {
    let code = indoc! {"
        import multiprocessing, time
        #[playbook(f)]
        def f(ctx):
            child = multiprocessing.get_context('fork').Process(target=time.sleep, args=[600])
            child.start(); child.terminate(); child.join()
            print(child.exitcode)
    "};
    Project::python(code, "steps: [{action: f}]").ok().out("-15\n");
}

#[test]
fn code_that_is_edited_during_a_sweep_fails_the_tasks_that_would_mix_versions() {
    for (top, late) in [("import net", ""), ("", "import net")] {
        let code = formatdoc! {"
            import os, time
            {top}
            #[playbook(f)]
            def f(ctx):
                {late}
                open('started', 'w').close()
                while not os.path.exists('edited'): time.sleep(0.02)
                return net.VERSION
        "};
        let project = Project::python(&code, THREE_RUNS).file("net.py", "VERSION = 1");
        let run = project.start("p.yml -j1");
        eventually("the first run", || project.has("started"));
        project.shell("echo 'VERSION = 2' >net.py; touch edited");
        run.wait().code(4).out("").err_has(&["net.py was edited during the sweep"]);
        project.run("p.yml --resume").code(0).out("2 2 2\n");
    }
}

#[test]
fn a_breakpoint_without_a_terminal_suggests_the_interactive_flag() {
    Project::python(
        "#[playbook(f)]\ndef f(ctx):\n    breakpoint()\n    return 1",
        "steps: [{action: f}]",
    )
    .fails(4)
    .err_has(&["--interactive"]);
}

#[test]
fn pandas_and_numpy_results_keep_their_names() {
    let python = need!(prepared("target/test-tools/learning/bin/python"));
    let code = indoc! {"
        import numpy, pandas
        #[playbook(f)]
        def f(ctx):
            frame = pandas.DataFrame({'lr': [1, 1, 2], 'seed': [0, 1, 0], 'loss': [0.5, 1.5, None]})
            return [frame[['loss']], frame.groupby('lr').loss.max(), frame.set_index(['lr', 'seed']).loss.dropna(),
                pandas.Timestamp('2020-01-02'), pandas.NaT, numpy.datetime64('2020-01-02T03', 'ns'), numpy.float32(0.5)]
    "};
    Project::python(
        code,
        &format!(
            "python: {}\nsteps: [{{id: a, action: f}}, {{run: 'echo ${{{{ steps.a }}}}'}}]",
            python.display()
        ),
    )
    .ok()
    .out(concat!(
        r#"[{"loss":[0.5,1.5,".nan"]},{"1":1.5,"2":".nan"},{"1":{"0":0.5,"1":1.5}},"#,
        r#""2020-01-02T00:00:00",null,"2020-01-02T03:00:00.000000000",0.5]"#,
        "\n"
    ));
}

#[test]
fn a_scikit_learn_sweep_picks_the_same_best_task_serially_and_in_parallel() {
    let python = need!(prepared("target/test-tools/learning/bin/python"));
    let code = indoc! {"
        import numpy
        from sklearn.datasets import load_diabetes
        from sklearn.linear_model import SGDRegressor
        from sklearn.model_selection import train_test_split
        numpy.random.seed(0)
        #[playbook(fit)]
        def fit(ctx):
            x, test_x, y, test_y = train_test_split(*load_diabetes(return_X_y=True))
            model = SGDRegressor(learning_rate='constant', eta0=ctx.lr, max_iter=50, tol=None).fit(x, y)
            error = numpy.float32(model.predict(test_x) - test_y) ** 4
            return {'score': float(-error.mean() + 0 * error.max()), 'model': model}
    "};
    let project = Project::python(
        code,
        &formatdoc! {"
        python: {}
        steps:
        - {{id: fit, action: fit, matrix: {{lr: [100.0, -1.0, 0.00001, 0.01, 0.0001]}}, on_failure: continue}}
        - run: echo ${{{{ (steps.fit | best('score')).matrix.lr }}}} ${{{{ steps.fit[3].result.score }}}}
    ", python.display()},
    );
    let [serial, parallel] = ["-j1", "-j4"].map(|jobs| {
        let run =
            project.run(&format!("p.yml -v {jobs}")).code(0).err_lacks("Each step gets a new");
        run.err_has(&["leaves out 2 of 5 runs: 1 with NaN, 1 failed", "`model` in the result"]).out
    });
    assert!(serial.starts_with("0.01 -") && serial == parallel, "{serial}{parallel}");
}

#[test]
fn an_async_function_runs() {
    let code = "import asyncio\n#[playbook(f)]\nasync def f(ctx):\n    await asyncio.sleep(0)\n    print('ran')";
    Project::python(code, "steps: [{action: f}]").ok().out("ran\n");
}

#[test]
fn fork_server_children_get_their_own_steps_variables_even_in_a_shared_worker() {
    let code = "import multiprocessing, os
#[playbook(f)]
def f(ctx):
    os.environ['SEED'] = str(ctx.seed)
    with multiprocessing.get_context('forkserver').Pool(1) as pool:
        print(pool.apply(os.getenv, ['SEED']))";
    for python in ["", "python: {worker: shared}"] {
        Project::python(
            code,
            &format!("{python}\nsteps: [{{action: f, seed: 1}}, {{action: f, seed: 2}}]"),
        )
        .ok()
        .out("1\n2\n");
    }
}
