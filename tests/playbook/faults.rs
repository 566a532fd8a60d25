//! Tests of faults: killed runs, a full disk, an engine that restarts, and resource leaks in long
//! runs.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::docker::{SHELL, engine};
use crate::support::engines::OtherEngine;
use crate::support::{Project, eventually, is_alive};

fn require_root() -> Result<(), String> {
    nix::unistd::geteuid().is_root().then_some(()).ok_or("only root can mount a file system".into())
}

/// Creates a chain of steps. Each adds 1 to the previous result, and logs its start and end.
fn chain(steps: usize) -> Project {
    let mut playbook = String::from("steps:\n- {id: s0, run: echo 0 >$PLAYBOOK_OUTPUT}\n");
    for n in 1..=steps {
        let script =
            format!("echo ${{{{ steps.s{} + 1 }}}} >$PLAYBOOK_OUTPUT; echo {n} >>ended", n - 1);
        writeln!(playbook, "- {{id: s{n}, run: 'echo {n} >>started; {script}'}}").unwrap();
    }
    Project::new(&format!("{playbook}- run: echo ${{{{ steps.s{steps} }}}}"))
}

#[test]
fn two_hundred_kills_lose_no_finished_result_and_skip_no_unfinished_step() {
    const STEPS: usize = 40;
    let numbers = |project: &Project, file| -> BTreeSet<u64> {
        project.read(file).lines().map(|line| line.parse().unwrap()).collect()
    };
    let (mut random, mut kills) = (fastrand::Rng::with_seed(1), 0);
    while kills < 200 {
        let (project, mut finished) = (chain(STEPS), BTreeSet::new());
        let whole = loop {
            project.write("started", "");
            project.write("events", "");
            let running = project.start("p.yml --resume --json events");
            // Counting starts spreads the kills before, during and between steps, on a host of any
            // speed.
            let starts = random.usize(..4);
            while project.read("started").lines().count() < starts
                && is_alive(&running.id().to_string())
            {
                std::thread::sleep(Duration::from_micros(200));
            }
            std::thread::sleep(Duration::from_micros(random.u64(..8000)));
            running.signal(Signal::SIGKILL);
            let run = running.wait().err_lacks("WARN");
            assert!(
                numbers(&project, "started").is_disjoint(&finished),
                "a finished step ran again"
            );
            let events = project.read("events");
            let ends = events.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            finished.extend(
                ends.filter(|event| event["type"] == "step_end")
                    .filter_map(|event| event["result"].as_u64())
                    .filter(|n| *n > 0),
            );
            assert!(
                finished.is_subset(&numbers(&project, "ended")),
                "an unfinished step was skipped"
            );
            if run.status.is_some() {
                break run.code(0);
            }
            kills += 1;
        };
        assert_eq!(finished, (1..=STEPS as u64).collect(), "{}", whole.err);
    }
}

#[test]
fn a_full_disk_loses_only_the_journal_and_fails_only_required_writes() {
    need!(require_root());
    let project = Project::python(
        "#[playbook(f)]\ndef f(ctx): print('python')",
        "plugins: {sum: {src: 'bundled:checksum', allow: {read: [.]}}}
steps: [{action: f, sources: [f.py]}, {action: sum.sha256, path: f.py}, {run: echo shell}]",
    );
    let full = |script: &str| {
        project.write(
            "../full.sh",
            format!("mkdir -p disk; mount -t tmpfs -o size=64k,mode=700 tmpfs disk; echo old >disk/kept
                     cat /dev/zero >disk/filler 2>/dev/null; {script} 2>&1; echo exit $?; cat disk/kept; ls -A disk"),
        );
        project.shell("unshare --mount bash ../full.sh")
    };
    let said = full(
        "XDG_STATE_HOME=$PWD/disk XDG_CACHE_HOME=$PWD/disk TMPDIR=$PWD/disk $PLAYBOOK -q p.yml",
    );
    assert!(
        said.contains("python\nshell\nexit 0\n") && said.matches("No space left").count() == 2,
        "{said}"
    );
    for (flags, step, code) in [
        ("--json disk/out", "run: 'true'", 1),
        ("--report disk/out", "run: 'true'", 1),
        ("", "action: sys_file, path: disk/kept, contents: new", 4),
        ("", "run: 'true', artifacts: {paths: f.py, to: disk}", 1),
    ] {
        project.write("p.yml", format!("steps: [{{{step}}}]"));
        let said = full(&format!("$PLAYBOOK -q p.yml {flags}")).replace("out\n", "");
        assert!(
            said.contains("No space left")
                && said.ends_with(&format!("exit {code}\nold\nfiller\nkept\n")),
            "{said}"
        );
    }
}

#[test]
fn a_run_can_be_resumed_and_cleaned_after_the_engine_restarts() {
    let mut other = need!(OtherEngine::start("docker", &[]));
    let project = Project::new(&format!(
        "docker: {SHELL}\nsteps: [{{run: echo one}}, {{run: 'echo two; test -e again || sleep 600'}}]"
    ));
    let project = project.env("DOCKER_HOST", other.address());
    let mut run = project.start("p.yml");
    run.wait_for("two");
    other.restart();
    run.wait().code(1).err_has(&["step 2"]);
    project.write("again", "");
    project.run("p.yml --resume").code(0).out("two\n");
    project.run("clean").code(0);
    assert_eq!(other.leftovers(), "");
}

#[test]
fn eight_runs_at_once_in_one_folder_each_do_their_own_work() {
    need!(engine());
    let project = Project::python(
        "#[playbook(f)]\ndef f(ctx): return ctx.n",
        &format!(
            "plugins: {{sum: {{src: 'bundled:checksum', allow: {{read: [.]}}}}}}
steps:
- {{id: own, action: f}}
- {{action: sum.sha256, path: f.py}}
- {{run: 'echo ${{{{ steps.own }}}}', docker: {SHELL}}}"
        ),
    );
    let runs: Vec<_> = (0..8).map(|n| (n, project.start(&format!("p.yml -s n={n}")))).collect();
    for (n, run) in runs {
        run.wait().code(0).out(&format!("{n}\n")).err_lacks("WARN");
    }
    project.left_nothing();
}

/// Set `CONTAINER_STEPS=1000` for a long version of this test.
#[test]
fn container_steps_leak_no_container_process_descriptor_or_file() {
    need!(engine());
    let steps: usize = std::env::var("CONTAINER_STEPS").map_or(30, |steps| steps.parse().unwrap());
    // playbook removes containers in the background, each over a connection of its own.
    let census = "{docker: null, run: 'while docker ps -aq --filter label=playbook.dir=$PWD | grep -q .; do sleep 0.1; done; sleep 0.5
  echo $(ls -l /proc/$PPID/fd | grep -vc socket:) $(cat /proc/$PPID/task/*/children | wc -w) $(ls -l /proc/$PPID/fd | grep -c socket:) >>census'}";
    let batch = |count: usize| {
        format!(
            "- {{run: 'sleep 987654 >&- 2>&- &', matrix: {{n: {:?}}}}}\n- {}\n",
            (0..count).collect::<Vec<_>>(),
            census.replace("\n ", ";")
        )
    };
    let project = Project::new(&format!(
        "docker: {{image: {SHELL}, impersonate: 777}}\nsteps:\n{}{}",
        batch(4),
        batch(steps)
    ))
    .file("../tmp/kept", "");
    let temporary = project.path("../tmp");
    let project = project.env("TMPDIR", temporary);
    project.shell("$PLAYBOOK -q -j4 p.yml");
    let counts: Vec<usize> =
        project.read("census").split_whitespace().map(|count| count.parse().unwrap()).collect();
    // playbook keeps as many idle connections to the engine as it has used at once.
    assert!(counts[..2] == counts[3..5] && counts[5] < 40, "{counts:?}");
    project.left_nothing();
    assert_eq!(project.shell("ls -A ../tmp"), "kept\n");
    eventually("no process", || project.shell("pgrep -fc '^sleep 987654' || true") == "0\n");
}
