//! Tests of the wheel's `playbook` package, in a script, with pandas and in a Jupyter kernel.

use std::path::Path;

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::{Project, Running, eventually, prepared, repository};

const NOTEBOOK: &str = "target/test-tools/notebook/bin/python";

const SWEEP: &str = indoc! {r#"
    epochs: 1
    steps:
    - id: fit
      matrix: {lr: [1, 2]}
      run: |
        echo training ${{ lr }}; echo note >&2
        echo '{"loss": ${{ "NaN" if lr == 2 else 1 / epochs }}}' >$PLAYBOOK_OUTPUT
    - {id: count, run: 'echo ${{ steps.fit | length }} >$PLAYBOOK_OUTPUT'}
"#};

/// The first step takes a while to clean up, which a second signal would cut short.
const ENDLESS: &str = indoc! {"
    steps:
    - run: trap 'sleep 0.5; touch saved; exit' TERM; echo interrupt me; sleep 600 & wait
    finally: [{run: touch cleaned}]
"};

fn with_package(project: Project) -> Project {
    project
        .env("PYTHONPATH", repository("python"))
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .env("PLAYBOOK_BINARY", env!("CARGO_BIN_EXE_playbook"))
}

fn start(project: &Project, python: impl AsRef<Path>, code: &str) -> Running {
    let mut command = project.command(python);
    command.args(["-c", &format!("import playbook\n{code}")]);
    Running::start(command)
}

#[test]
fn a_run_gives_its_output_results_and_events_on_the_oldest_python() {
    let python = need!(prepared("target/test-tools/conda/bin/python3.9"));
    let code = indoc! {"
        seen = []
        run = playbook.run('p.yml', {'epochs': 4}, jobs=1, on_event=seen.append)
        print(run.status, run.exit_code, run.results, seen == run.events, seen[-1]['type'])
    "};
    start(&with_package(Project::new(SWEEP)), python, code)
        .wait()
        .code(0)
        .out(indoc! {"
            training 1
            training 2
            ok 0 {'fit': [{'matrix': {'lr': 1}, 'status': 'ok', 'result': {'loss': 0.25}}, \
            {'matrix': {'lr': 2}, 'status': 'ok', 'result': {'loss': nan}}], 'count': 2} True run_end
        "})
        .err_has(&["note", "Summary"]);
}

#[test]
fn lines_of_tasks_that_run_side_by_side_stay_whole_and_name_their_tasks() {
    let project = with_package(Project::new(indoc! {"
        steps:
        - id: a
          matrix: {n: [1, 2]}
          run: |
            meet() { touch $1${{ n }}; until [ -e ${1}1 -a -e ${1}2 ]; do sleep 0.02; done; }
            meet x; printf 'one '; meet y; printf 'line\\nend'
    "}));
    let out = start(&project, "python3", "playbook.run('p.yml', jobs=2)").wait().code(0).out;
    let mut lines: Vec<_> = out.lines().collect();
    lines.sort_unstable();
    assert_eq!(lines, ["[a n=1] end", "[a n=1] one line", "[a n=2] end", "[a n=2] one line"]);
}

#[test]
fn values_in_set_keep_their_types_whatever_they_replace() {
    let code = indoc! {r"
        import json, math, pathlib
        values = ['3.10', 'no', '', '${{ 1 + 1 }}', 'a: b # c\n\x7f\x85é😀', '[1]', 3, 1.0, 1e-07, 1e+22, 2**80,
            -math.inf, True, None, [1, '1', []], {0: 1.5, 'k': {'null': None}}]
        old = ['text', 1, 0.5, False, [1], None]
        pairs = {f'k{i}_{j}': pair for i, a in enumerate(old) for j, pair in enumerate((a, b) for b in values)}
        pathlib.Path('old.json').write_text(json.dumps({key: a for key, (a, _) in pairs.items()}))
        given = {key: b for key, (_, b) in pairs.items()}
        run = playbook.run(pathlib.Path('p.yml'), set={**given, 'model.path': pathlib.Path('a b')}, vars='old.json')
        for key, value in given.items(): assert run.results['f'][key] == repr(value), (value, run.results['f'][key])
        print(run.results['f']['model'])
    "};
    let project = with_package(Project::python(
        "#[playbook(f)]\ndef f(ctx): return {key: repr(value) for key, value in dict(ctx).items()}",
        "model: {depth: 2}\nsteps: [{id: f, action: f}]",
    ));
    start(&project, "python3", code).wait().code(0).out("{'depth': 2, 'path': 'a b'}\n");
}

#[test]
fn failures_are_exceptions_that_say_why() {
    let project = with_package(Project::new(SWEEP))
        .file("plan", "steps: [{id: a, run: echo 1 >$PLAYBOOK_OUTPUT}, {id: b, run: exit 7}]");
    let code = indoc! {"
        def error(call, part):
            try: call()
            except Exception as error:
                assert part in str(error), error
                print(type(error).__name__, getattr(error, 'exit_code', ''))
                return error
        print(error(lambda: playbook.run('plan'), 'exit code 7').run.results)
        print(playbook.run('plan', check=False).status)
        error(lambda: playbook.run('absent.yml', check=False), 'cannot read absent.yml')
        error(lambda: playbook.run('p.yml', set={'epoch': 2}), 'epochs')
        error(lambda: playbook.run('p.yml', set={'epochs': object()}), 'epochs')
        error(lambda: playbook.run('p.yml', set={'epochs': 'x' * 10**7}), 'vars')
        error(lambda: playbook.results('absent'), 'absent')
    "};
    start(&project, "python3", code).wait().code(0).out(indoc! {"
        RunFailed 4
        {'a': 1, 'b': None}
        failed
        Error 1
        Error 2
        TypeError 
        Error None
        Error 2
    "});
}

#[test]
fn rows_go_straight_into_a_data_frame() {
    let python = need!(prepared(NOTEBOOK));
    let code = indoc! {"
        import contextlib, io, numpy, pandas
        with contextlib.redirect_stdout(io.StringIO()):
            ids = [playbook.run('p.yml', set={'epochs': n}).id for n in numpy.array([2, 4])]
        assert list(pandas.DataFrame(playbook.runs('p.yml', status='ok')).id) == ids[::-1]
        frame = pandas.DataFrame(playbook.results('fit', all=True, sort='loss'))
        print(frame[['epochs', 'lr', 'loss']].values.tolist(), frame.loss.dtype, frame.epochs.dtype)
        assert [row['run'] for row in playbook.results('fit', run=ids[0])] == ids[:1] * 2
    "};
    start(&with_package(Project::new(SWEEP)), python, code).wait().code(0).out(
        "[[4.0, 1.0, 0.25], [2.0, 1.0, 0.5], [4.0, 2.0, nan], [2.0, 2.0, nan]] float64 int64\n",
    );
}

#[test]
fn a_jupyter_cell_shows_the_output_and_its_stop_button_stops_the_run() {
    let python = need!(prepared(NOTEBOOK));
    let project = with_package(Project::new(SWEEP)).file("endless.yml", ENDLESS);
    let mut command = project.command(python);
    for name in ["HOME", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"] {
        command.env(name, project.path("../jupyter"));
    }
    command.arg(repository("tests/jupyter-cells.py")).args([
        "import playbook, pandas; playbook.run('p.yml', jobs=1).results['count']",
        "playbook.run('endless.yml')",
        "list(pandas.DataFrame(playbook.runs()).status)",
    ]);
    Running::start(command)
        .wait()
        .code(0)
        .out("training 1\ntraining 2\n2\ninterrupt me\nKeyboardInterrupt\n['stopped', 'ok']\n")
        .err_has(&["Summary"]);
    assert!(project.has("saved") && project.has("cleaned"));
}

#[test]
fn a_run_stops_when_its_caller_is_killed() {
    let project = with_package(Project::new(ENDLESS));
    let mut caller = start(&project, "python3", "playbook.run('p.yml')");
    caller.wait_for("interrupt me");
    caller.signal(Signal::SIGKILL);
    eventually("the steps of `finally`", || project.has("cleaned"));
}

#[test]
fn an_exception_in_on_event_stops_the_run() {
    let project = with_package(Project::new(ENDLESS));
    let code = "playbook.run('p.yml', on_event=lambda event: 1 / (event['type'] != 'output'))";
    start(&project, "python3", code).wait().code(1).err_has(&["ZeroDivisionError"]);
    assert!(project.has("saved") && project.has("cleaned"));
}

#[test]
fn log_makes_a_metric_in_a_script_and_in_a_function_and_nothing_outside_a_step() {
    let project = with_package(Project::python(
        "import playbook\n#[playbook(f)]\ndef f(ctx): playbook.log(loss=float('inf'))",
        "steps: [{run: python3 -c 'import playbook; playbook.log(loss=0.5)'}, {action: f}]",
    ));
    let code = indoc! {"
        playbook.log(loss=1)
        print([event['values'] for event in playbook.run('p.yml').events if event['type'] == 'metric'])
    "};
    start(&project, "python3", code).wait().code(0).out("[{'loss': 0.5}, {'loss': inf}]\n");
}

#[test]
fn since_takes_an_age_or_a_time() {
    let project = with_package(Project::new("steps: []")).env("TZ", "EST5");
    let code = indoc! {"
        from datetime import date, datetime, timedelta, timezone
        playbook.run('p.yml')
        between = datetime.now()
        playbook.run('p.yml')
        day = timedelta(days=1, microseconds=1)
        for since in [between, between.astimezone(timezone.utc), date.today() - day, date.today() + day * 2, day, timedelta(0), '1h']:
            print(len(playbook.runs(since=since)), end='')
        playbook.runs(since=-day)
    "};
    start(&project, "python3", code).wait().code(1).out("1120202").err_has(&["cannot be negative"]);
}
