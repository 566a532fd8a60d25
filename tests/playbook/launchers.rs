//! Tests of steps that a launcher submits, with the bundled launcher and a stand-in scheduler.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use nix::sys::signal::Signal;

use crate::gpus::with_fake_gpus;
use crate::support::docker::{SHELL, engine};
use crate::support::remote::RemoteMachine;
use crate::support::schedulers::{GRID, StandIn};
use crate::support::{Project, Running, eventually, free_port, is_alive};

const REMOTE: &str = "remote: {plugin: grid, address: 127.0.0.1}";
const STUCK: &str = "run: 'echo $$ >pid; echo waiting; test -e again || sleep 1000'";

/// Writes a `p.yml` with one step. `keys` go under `remote`.
fn write_step(project: &Project, keys: &str, step: &str) {
    let remote = format!("remote: {{plugin: grid, address: 127.0.0.1, {keys}}}");
    project.write("p.yml", format!("{GRID}\n{remote}\nsteps: [{{{step}}}]"));
}

#[track_caller]
fn wait_for_log(running: &Running, text: &str) {
    eventually(text, || running.so_far().err.contains(text));
}

#[test]
fn a_job_gets_its_resources_variables_and_setup_but_the_queue_sees_no_secret() {
    let scheduler = StandIn::start();
    let project = scheduler.project(&format!(
        r"
whitelist: [f.py]
secrets: {{token: {{env: TOKEN}}}}
{REMOTE}
steps:
- id: shell
  remote: {{plugin: grid, address: 127.0.0.1, queue: long, time: 1h, options: [-P, lab, -p, -5]}}
  resources: {{cpus: 3, memory: 300MiB}}
  env: {{T: '${{{{ secrets.token }}}}'}}
  run: |
    echo $JOB_ID $OWN $T ${{TOKEN-unset}} ${{CUDA_VISIBLE_DEVICES-none}}
    cat ../cache/playbook/jobs/*/* >seen
- id: python
  action: f
  remote: {{plugin: grid, address: 127.0.0.1, setup: 'echo loaded; cat; cd /; export TOOL=1.2'}}
- {{run: 'echo ${{{{ steps.python[1] }}}} $JOB_ID', remote: null}}"
    ));
    let code = "import os\n#[playbook(f)]\ndef f(ctx):\n    return [1, os.environ['TOOL']]";
    let project = project
        .file("f.py", code)
        .env("TOKEN", "hush-hush")
        .env("OWN", "exported")
        .env("JOB_ID", "outer")
        .env("CUDA_VISIBLE_DEVICES", "5");
    project
        .ok()
        .out("1 exported *** unset none\n1.2 outer\n")
        .err_has(&["loaded", "Job 2 runs on"]);
    let submitted = scheduler.calls("qsub");
    let asked =
        "qsub -N shell -q long -pe smp 3 -l mem_free=100M -l h_rt=3600 -P lab -p -5 -terse ";
    assert!(submitted[0].starts_with(asked), "{submitted:?}");
    let seen = project.read("seen") + &submitted.concat();
    assert!(seen.contains("--relay") && !seen.contains("hush") && !seen.contains("exported"));
    assert_eq!(project.shell("ls ../cache/playbook/jobs"), "");
    assert_eq!(scheduler.calls("qdel").len(), 0);
}

#[test]
fn a_sweep_reports_metrics_and_is_reused_until_its_setup_changes() {
    let scheduler = StandIn::start();
    let project = scheduler.project("").file("in", "data");
    let step = r#"matrix: {n: [1, 2]}, sources: [in], generates: ['out${{ n }}'],
        run: 'cp in out${{ n }}; echo "{\"loss\": 0.${{ n }}}" >>$PLAYBOOK_METRICS'"#;
    write_step(&project, "", step);
    project.run("p.yml --json events").code(0);
    let events = project.read("events");
    for part in [r#"{"loss":0.1}"#, r#"{"loss":0.2}"#, r#""launcher":"grid""#] {
        assert!(events.contains(part), "{events}");
    }
    assert_eq!(project.read("out2"), "data");
    write_step(&project, "queue: other, time: 5m", step);
    project.ok();
    assert_eq!(scheduler.calls("qsub").len(), 2);
    write_step(&project, "setup: 'true'", step);
    let plan = project.run("plan p.yml").code(0).out;
    assert!(plan.contains(" grid ") && plan.contains("remote.setup"), "{plan}");
    assert_eq!(scheduler.calls("qsub").len(), 2);
}

#[test]
fn two_jobs_on_one_node_get_different_gpus() {
    let scheduler = StandIn::start();
    let project = with_fake_gpus(2, "");
    let folders = [scheduler.path("bin"), project.path("bin"), "/usr/bin".into(), "/bin".into()];
    let project = project.env("PATH", std::env::join_paths(folders).unwrap());
    let step =
        "matrix: {n: [1, 2]}, resources: {gpus: 1}, run: 'echo $CUDA_VISIBLE_DEVICES >got${{ n }};
        until [ -e got1 -a -e got2 ]; do sleep 0.02; done'";
    write_step(&project, "", step);
    project.ok();
    assert_eq!(project.shell("sort got?"), "0\n1\n");
    assert!(scheduler.calls("qsub")[0].contains(" -l gpu=1 "));
}

#[test]
fn a_container_runs_in_the_job() {
    need!(engine());
    let scheduler = StandIn::start();
    let project = scheduler.project("").file("in", "shared\n");
    write_step(&project, "", &format!("run: cat in, docker: {SHELL}"));
    project.under("host_steps: false").code(0).out("shared\n");
    assert_eq!(scheduler.calls("qsub").len(), 1);
    project.left_nothing();
}

#[test]
fn a_refused_job_and_a_failed_setup_differ_from_a_failed_step() {
    let scheduler = StandIn::start();
    let project = scheduler.project("");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = format!("ports: {}", taken.local_addr().unwrap().port());
    for (keys, code, message) in [
        ("", 4, "exit code 9"),
        ("queue: nowhere", 1, "job requests unknown queue"),
        ("setup: 'ls /nowhere; echo on'", 4, "the `setup` of job"),
        ("options: [-V]", 1, "`-V` cannot be among the `options`"),
        ("options: -P lab ls", 1, "`ls` is no option of `qsub`"),
        ("options: [-pe, smp]", 1, "`-pe` lacks its value"),
        (&taken, 1, "cannot listen on 127.0.0.1"),
    ] {
        write_step(&project, keys, "run: exit 9");
        project.fails(code).err_has(&[message]);
    }
}

#[test]
fn mistakes_under_remote_are_found_before_the_run() {
    let project = Project::new("").env("TOKEN", "hush");
    for (step, message) in [
        ("remote: {plugin: gird}", "did you mean `grid`?"),
        ("remote: {plugin: '${{ which }}'}, which: gird", "there is no launcher `gird`"),
        ("remote: {plugin: sum}", "does not export `launcher`"),
        ("remote: {plugin: ''}", "`plugin` is empty"),
        ("remote: {queue: a}", "`remote` needs `host` or `plugin`"),
        ("remote: {host: far, queue: a}", "`queue` needs `plugin`"),
        ("remote: {plugin: grid, ssh_options: [-v]}", "`ssh_options` needs `host`"),
        ("remote: {plugin: grid, qeue: a}", "did you mean `queue`?"),
        ("remote: {plugin: grid, time: soon}", "a duration"),
        ("remote: {plugin: grid, ports: 9-1}", "no range of ports"),
        ("remote: {plugin: grid, address: 'localhost:80'}", "no address"),
        ("remote: {plugin: grid}, slurm: true", "both a launcher and `slurm`"),
        ("remote: {plugin: grid, options: ['${{ secrets.t }}']}", "a secret cannot be used here"),
        ("remote: {plugin: grid}, docker: {image: a, reuse: true}", "under `remote.plugin`"),
        ("remote: {plugin: grid}, docker: {image: a, gpus: all}", "has not given"),
    ] {
        let rest = format!("secrets: {{t: {{env: TOKEN}}}}\nsteps: [{{run: x, {step}}}]");
        project.write("p.yml", format!("{GRID}\n  sum: 'bundled:checksum'\n{rest}"));
        project.run("check p.yml").code(3).err_has(&[message]);
    }
}

#[test]
fn the_policy_judges_the_launcher_and_its_keys() {
    let scheduler = StandIn::start();
    let project = scheduler.project("");
    let contained = format!("run: x, docker: {SHELL}");
    for (keys, step, policy, message) in [
        ("", "run: x", "host_steps: false", "runs code on the host"),
        ("setup: x", &contained, "host_steps: false", "`setup` can run code"),
        ("options: [-jsv, x]", &contained, "host_steps: false", "`options` can run code"),
        ("", "run: x", "plugins: {max: {exec: [qstat]}}", "`exec: [qsub]`"),
        ("", "run: x", "plugins: {sources: []}", "bundled:grid-engine"),
    ] {
        write_step(&project, keys, step);
        project.under(policy).code(5).err_has(&[message]);
    }
    write_step(&project, "", &contained);
    project.write("p.yml", project.read("p.yml").replace("bundled:grid-engine", "own.wasm"));
    project.write("own.wasm", include_bytes!("../../plugins/dist/grid-engine.wasm"));
    let refused = project.under("host_steps: false").code(5);
    refused.err_has(&["would start `qsub` on the host", "use a bundled launcher"]);
    assert_eq!(scheduler.calls("q").len(), 0);
}

#[test]
fn a_job_waits_for_room_and_for_a_node_and_an_interrupt_cancels_it() {
    let scheduler = StandIn::start();
    let project = scheduler.project(&format!("{REMOTE}\nsteps: [{{run: touch ran}}]"));
    scheduler.set("full", true);
    scheduler.set("closed", true);
    let running = project.start("p.yml");
    wait_for_log(&running, "It waits to be submitted: job rejected: only 1 jobs");
    scheduler.set("full", false);
    wait_for_log(&running, "Job 1 waits: All queues dropped because of overload or full");
    running.signal(Signal::SIGINT);
    running.wait().code(130);
    assert!(scheduler.path("jobs/1/deleted").exists() && !project.has("ran"));
    assert_eq!(project.shell("ls ../cache/playbook/jobs"), "");
}

#[test]
fn a_timeout_stops_the_step_gently_and_cancels_its_job() {
    let script = "trap \"echo saved\" TERM; sleep 1000 & echo up; wait";
    let run = crate::support::with_enough_time(|limit| {
        let scheduler = StandIn::start();
        let project = scheduler.project("");
        write_step(&project, "", &format!("timeout: {limit}, run: '{script}'"));
        let run = project.fails(4).err_has(&[&format!("timed out after {limit}")]);
        assert_eq!(scheduler.calls("qdel"), ["qdel 1"]);
        scheduler.wait_for_end(1);
        run.out.starts_with("up").then_some(run)
    });
    run.out("up\nsaved\n");
}

#[test]
fn a_deleted_job_is_reported_and_retried() {
    let scheduler = StandIn::start();
    let project = scheduler.project(&format!("{REMOTE}\nsteps: [{{retry: 1, {STUCK}}}]"));
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    let step = project.read("pid");
    eventually("a sleeping step", || {
        !project.shell(&format!("pgrep -P {} || true", step.trim())).is_empty()
    });
    project.write("again", "");
    scheduler.delete(1);
    running
        .wait()
        .code(0)
        .out("waiting\nwaiting\n")
        .err_has(&["job 1 ended early: it was deleted or killed (exit status 137)"]);
    eventually("the end of the first attempt", || !is_alive(&step));
}

#[test]
fn after_a_killed_driver_each_job_ends_by_itself() {
    let scheduler = StandIn::start();
    let project = scheduler.project("");
    let in_setup = format!("setup: {}", STUCK.trim_start_matches("run: "));
    for (id, keys) in [(1, ""), (2, &in_setup)] {
        write_step(&project, keys, STUCK);
        let running = project.start("p.yml");
        eventually("a process", || project.read("pid").ends_with('\n'));
        running.signal(Signal::SIGKILL);
        scheduler.wait_for_end(id);
        eventually("no process", || !is_alive(&project.read("pid")));
        project.shell("rm pid");
    }
    scheduler.set("closed", true);
    let running = project.start("p.yml");
    wait_for_log(&running, "Job 3 is queued");
    running.signal(Signal::SIGKILL);
    running.wait();
    scheduler.set("closed", false);
    scheduler.wait_for_end(3);
    assert!(!project.has("pid"));
    assert_eq!(scheduler.calls("qdel").len(), 0);
}

#[test]
fn only_the_holder_of_a_ticket_gets_the_step() {
    let scheduler = StandIn::start();
    let project = scheduler.project("");
    let port = free_port();
    write_step(&project, &format!("ports: {port}"), "run: echo private");
    scheduler.set("closed", true);
    let start = |id: u32| {
        let running = project.start("p.yml");
        wait_for_log(&running, &format!("Job {id} is queued"));
        running
    };
    let earlier = start(1);
    let modes = project.shell("cd ../cache/playbook/jobs; stat -c %a . * */ticket");
    assert_eq!(modes, "700\n700\n600\n");
    project.shell("cp ../cache/playbook/jobs/*/ticket old");
    earlier.signal(Signal::SIGINT);
    earlier.wait();

    let running = start(2);
    let _silent = TcpStream::connect(("127.0.0.1", port)).unwrap();
    let mut plain = TcpStream::connect(("127.0.0.1", port)).unwrap();
    plain.write_all(b"playbook agent 1.0.0\n").unwrap();
    let mut answer = Vec::new();
    let _ = plain.read_to_end(&mut answer);
    assert!(answer.len() <= 7, "more than a TLS alert: {answer:?}");
    // A ticket holds the address and the listener's key, and then the job's key.
    let ticket = project.shell("ls ../cache/playbook/jobs/*/ticket");
    let current = std::fs::read(project.path(ticket.trim())).unwrap();
    let old = std::fs::read(project.path("old")).unwrap();
    let own_key = 2 + "127.0.0.1".len() + 3 + 45;
    project.write("mixed", [&current[..own_key], &old[own_key..]].concat());
    for (file, why) in [("old", "invalid peer certificate"), ("mixed", "closed connection")] {
        project.run(&format!("__agent --relay {file}")).code(1).out("").err_has(&[why]);
    }
    scheduler.set("closed", false);
    running.wait().code(0).out("private\n");
}

#[test]
fn a_job_that_cannot_connect_fails_its_step_with_its_log() {
    let scheduler = StandIn::start();
    let project = scheduler.project(&format!("{REMOTE}\nsteps: [{{run: x, on_failure: expect}}]"));
    scheduler.set("closed", true);
    let running = project.start("p.yml");
    wait_for_log(&running, "Job 1 is queued");
    project.shell("rm ../cache/playbook/jobs/*/ticket");
    scheduler.set("closed", false);
    running.wait().code(1).err_has(&["job 1 ended before its step began", "has run before"]);
}

#[test]
fn a_launcher_submits_from_the_remote_machine() {
    let machine = need!(RemoteMachine::start());
    let scheduler = StandIn::start();
    let project = machine.configure(Project::new(""));
    // The remote user may not be able to read the checkout, which the stand-in's links lead to.
    let folder = scheduler.path("").display().to_string();
    machine.shell(&format!(
        "cd {folder}; cp -rL bin copy; rm -r bin; mv copy bin; touch calls; chmod -R a+rwX ."
    ));
    machine.add_to_profile(&format!("PATH={folder}bin:$PATH"));
    write_step(&project, "host: far", "run: 'echo $JOB_ID >out; pwd', generates: [out]");
    let ran_in = project.ok().out;
    assert!(ran_in.starts_with(machine.path("home").to_str().unwrap()), "{ran_in}");
    assert_eq!(project.read("out"), "1\n");
}
