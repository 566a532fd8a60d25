//! Tests of `playbook.log`, `$PLAYBOOK_METRICS` and the peak memory of tasks.

use indoc::indoc;
use serde_json::{Value, json};

use crate::support::docker::{PYTHON, engine};
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, Terminal, prepared, repository};

/// Runs `p.yml`, which must exit with `code`, and returns its events of one type.
#[track_caller]
fn events(project: &Project, code: i32, kind: &str) -> Vec<Value> {
    project.run("p.yml -j1 --json events").code(code);
    recorded(project, kind)
}

fn recorded(project: &Project, kind: &str) -> Vec<Value> {
    let text = project.read("events");
    let all = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    all.filter(|event| event["type"] == kind).collect()
}

fn values(events: &[Value]) -> Value {
    events.iter().map(|event| event["values"].clone()).collect()
}

#[track_caller]
fn logged(project: &Project) -> Value {
    values(&events(project, 0, "metric"))
}

const FIT: &str = indoc! {"
    import playbook
    #[playbook(f)]
    def f(ctx):
        playbook.log(loss=0.5)
        playbook.log({'val/loss': float('nan')})
"};

/// Asserts that a Python step and a script log from where `place`, a top-level key, runs them.
#[track_caller]
fn logs_from(place: &str, configure: impl FnOnce(Project) -> Project) {
    let steps = r#"steps: [{action: f}, {run: 'echo {\"n\": 1} >>$PLAYBOOK_METRICS'}]"#;
    let project = configure(Project::python(FIT, &format!("{place}\n{steps}")));
    assert_eq!(logged(&project), json!([{"loss": 0.5}, {"val/loss": "NaN"}, {"n": 1}]), "{place}");
}

#[test]
fn steps_log_on_the_host_and_in_a_container() {
    logs_from("", |project| project);
    need!(engine());
    logs_from(&format!("docker: {PYTHON}"), |project| project);
    logs_from(&format!("docker: {PYTHON}"), Project::as_stranger);
}

#[test]
fn steps_log_over_ssh_and_under_slurm() {
    let machine = need!(RemoteMachine::start());
    logs_from("remote: far", |project| machine.configure(project));
    let cluster = need!(SlurmCluster::start(None));
    logs_from("slurm: {cpus: 1}", |project| cluster.configure(project));
}

#[test]
fn old_and_new_pythons_log() {
    for version in ["2.7", "3.6", "3.14"] {
        let environment = need!(prepared(&format!("target/test-tools/python-{version}")));
        logs_from(&format!("python: {}", environment.display()), |project| project);
    }
}

#[test]
fn the_installed_package_logs_too() {
    let package = repository("python");
    logs_from("", |project| project.env("PYTHONPATH", package).env("PYTHONDONTWRITEBYTECODE", "1"));
}

#[test]
fn a_script_can_borrow_the_module() {
    let step = "PYTHONPATH=$PLAYBOOK_PYTHONPATH python3 -c 'import f; f.f(0)'";
    let project = Project::python(FIT, &format!("steps:\n- run: {step}"));
    assert_eq!(logged(&project), json!([{"loss": 0.5}, {"val/loss": "NaN"}]));
}

#[test]
fn numpy_values_are_logged_as_numbers() {
    let python = need!(prepared("target/test-tools/learning/bin/python"));
    let code = indoc! {"
        import numpy, playbook
        #[playbook(f)]
        def f(ctx):
            playbook.log(a=numpy.float32(0.5), b=numpy.int64(3), c=numpy.bool_(True), d=numpy.array(0.5))
            playbook.log(a=numpy.longdouble(2), b=numpy.arange(2), c=-numpy.inf)
            playbook.log(model=object())
    "};
    let playbook = format!("python: {}\nsteps: [{{action: f}}]", python.display());
    let project = Project::python(code, &playbook);
    project
        .run("p.yml --json events")
        .code(4)
        .err_has(&["cannot record an object of type `object`"]);
    assert_eq!(
        values(&recorded(&project, "metric")),
        json!([{"a": 0.5, "b": 3, "c": true, "d": 0.5}, {"a": 2.0, "b": [0, 1], "c": "-Infinity"}])
    );
}

#[test]
fn long_lines_of_threads_and_child_processes_stay_whole() {
    let code = indoc! {"
        import multiprocessing, threading
        import playbook
        def work(who):
            for n in range(50):
                playbook.log(who=who, n=n, padding='x' * 20000)
        #[playbook(f)]
        def f(ctx):
            kinds = [multiprocessing.get_context(way).Process for way in ('fork', 'spawn', 'forkserver')]
            workers = [kind(target=work, args=[who]) for who, kind in enumerate(kinds + [threading.Thread] * 2)]
            for worker in workers:
                worker.start()
            for worker in workers[:3]:
                worker.join()
    "};
    let points = events(&Project::python(code, "steps: [{action: f}]"), 0, "metric");
    for who in 0..5 {
        let own = points.iter().map(|event| &event["values"]).filter(|point| point["who"] == who);
        assert!(own.map(|point| point["n"].as_i64().unwrap()).eq(0..50), "{who}");
    }
}

#[test]
fn each_point_belongs_to_its_own_task_whatever_the_worker() {
    let code = "from playbook import log\n#[playbook(f)]\ndef f(ctx):\n    log(n=ctx.n)";
    for python in ["python3", "{worker: shared}"] {
        let steps = format!("python: {python}\nsteps: [{{action: f, matrix: {{n: [1, 2, 3]}}}}]");
        let project = Project::python(code, &steps);
        let points = events(&project, 0, "metric");
        assert!(points.iter().map(|event| event["run"].as_i64().unwrap()).eq(1..=3));
        assert_eq!(values(&points), json!([{"n": 1}, {"n": 2}, {"n": 3}]));
        project.run("p.yml --resume").code(0).err_has(&["3 reused"]);
    }
}

#[test]
fn a_users_own_module_named_playbook_keeps_working() {
    let code = "import playbook\n#[playbook(f)]\ndef f(ctx):\n    print(playbook.WORD)";
    let old = need!(prepared("target/test-tools/python-2.7"));
    for python in ["python3".into(), old.display().to_string()] {
        let project =
            || Project::python(code, &format!("python: {python}\nsteps: [{{action: f}}]"));
        project().file("playbook.py", "WORD = 'beside'").ok().out("beside\n");
        let installed = project().file("../lib/playbook/__init__.py", "WORD = 'installed'");
        installed.env("PYTHONPATH", "../lib").ok().out("installed\n");
    }
    let code =
        "import playbook.words\n#[playbook(f)]\ndef f(ctx):\n    playbook.log(n=playbook.words.N)";
    let folder = Project::python(code, "steps: [{action: f}]").file("playbook/words.py", "N = 7");
    assert_eq!(logged(&folder), json!([{"n": 7}]));
}

#[test]
fn no_point_is_lost_when_a_step_ends_or_is_killed() {
    let project = Project::new(indoc! {r#"
        steps:
        - run: |
            seq -f '{"n": %g}' 30000 >>$PLAYBOOK_METRICS
            printf '{"n": 30001}' >>$PLAYBOOK_METRICS
            kill -KILL $$
    "#});
    let points = events(&project, 4, "metric");
    assert!(points.iter().map(|event| event["values"]["n"].as_i64().unwrap()).eq(1..=30001));
    let text = project.read("events");
    assert!(text.rfind(r#""type":"metric""#) < text.find(r#""type":"step_end""#));
}

#[test]
fn points_arrive_while_the_step_runs_and_the_terminal_shows_the_latest() {
    let code = indoc! {"
        import os, time, playbook
        #[playbook(f)]
        def f(ctx):
            playbook.log(epoch=1, loss=0.9)
            playbook.log(loss=0.123456)
            while not os.path.exists('go'):
                time.sleep(0.02)
    "};
    let project = Project::python(code, "steps: [{action: f}]");
    let mut terminal = Terminal::start(&project, "p.yml --json events");
    terminal.type_and_expect("", "Step 1: f  epoch 1  loss 0.1235");
    assert_eq!(recorded(&project, "metric").len(), 2);
    project.write("go", "");
    assert_eq!(terminal.wait(), Some(0));
}

#[test]
fn wrong_lines_are_reported_and_secrets_are_masked() {
    let project = Project::new(indoc! {r#"
        secrets: {token: {env: TOKEN}}
        steps:
        - env: {T: '${{ secrets.token }}'}
          run: |
            exec >>$PLAYBOOK_METRICS
            echo "{\"$T\": [\"a $T\"], \"n\": 1}"
            echo; echo "loss=$T"; echo '{"loss": .5}'
            printf '{"a": "%01048576d"}\n' 0
            printf '{"\377": 1}\n[1]\n{"n": 2}\r\n'
    "#})
    .env("TOKEN", "hunter2hunter2");
    project.run("p.yml --json events").code(0).err_lacks("hunter2").err_has(&[
        "Step 1 wrote `loss=***` as line 3 of $PLAYBOOK_METRICS, which is left out: it is not a JSON object",
        "as line 4 of $PLAYBOOK_METRICS, which is left out: expected value at column 10",
        "it is longer than 1 MiB",
        "Step 1 has 2 more wrong lines",
    ]);
    assert_eq!(
        values(&recorded(&project, "metric")),
        json!([{"***": ["a ***"], "n": 1}, {"n": 2}])
    );
    assert!(!project.read("events").contains("hunter2"));
}

#[test]
fn overwriting_the_file_fails_and_keeps_its_points() {
    let project =
        Project::new("steps: [{run: 'echo {} >$PLAYBOOK_METRICS; echo {} >$PLAYBOOK_METRICS'}]");
    project.run("p.yml --json events").code(4).err_has(&["append to $PLAYBOOK_METRICS with `>>`"]);
    assert_eq!(recorded(&project, "metric").len(), 1);
}

#[test]
fn a_process_that_outlives_its_step_cannot_log_for_another() {
    let project = Project::new(indoc! {"
        steps:
        - run: (until [ -e go ]; do sleep 0.02; done; echo {} >>$PLAYBOOK_METRICS || true; touch tried) &
        - run: touch go; until [ -e tried ]; do sleep 0.02; done
    "});
    project.run("p.yml --json events").code(0).err_has(&["Operation not permitted"]);
    assert_eq!(recorded(&project, "metric").len(), 0);
}

#[test]
fn each_task_has_its_own_peak_memory() {
    let code = indoc! {"
        #[playbook(f)]
        def f(ctx):
            b'x' * (ctx.size << 20)
    "};
    let project = Project::python(
        code,
        indoc! {r#"
            steps:
            - {action: f, matrix: {size: [200, 0]}}
            - {action: f, matrix: {size: [200, 0]}, python: {worker: shared}}
            - run: python3 -c "b'x' * (200 << 20)"; true
            - run: /bin/true
        "#},
    );
    let ends = events(&project, 0, "step_end");
    let hundreds =
        ends.iter().map(|end| end["peak_memory"].as_u64().map(|bytes| (bytes >> 20) / 100));
    let hundreds: Vec<_> = hundreds.collect();
    assert_eq!(hundreds[..5], [2, 0, 2, 0, 2].map(Some));
    // So small a program must not be given the size of playbook, which has started it.
    assert!(ends[5]["peak_memory"].as_u64().is_none_or(|bytes| bytes < 4 << 20), "{}", ends[5]);
}

#[test]
fn a_brief_peak_counts_although_a_larger_program_has_started_playbook() {
    let project = Project::new("steps: [{run: dd if=/dev/zero of=/dev/null bs=150M count=1}]");
    let large = "import os; kept = b'x' * (300 << 20); os.execl('$PLAYBOOK', 'playbook', 'p.yml', '--json', 'e')";
    let peak = project
        .shell(&format!(r#"python3 -c "{large}"; grep -o '"peak_memory":[0-9]*' e | cut -d: -f2"#));
    assert_eq!((peak.trim().parse::<u64>().unwrap() >> 20) / 10, 15);
}

#[test]
fn a_step_whose_shell_or_command_is_a_python_has_the_module() {
    let project = Project::new(indoc! {"
        env: {PYTHONPATH: lib}
        steps:
        - {shell: python3, run: 'import own, playbook; playbook.log(n=own.n)'}
        - {shell: env python3 -uc, run: 'import playbook; playbook.log(n=2)', env: {PYTHONPATH: null}}
        - run: [python3, -c, 'import playbook; playbook.log(n=3)']
        - run: test $PYTHONPATH = lib
    "})
    .file("lib/own.py", "n = 1");
    assert_eq!(logged(&project), json!([{"n": 1}, {"n": 2}, {"n": 3}]));
}
