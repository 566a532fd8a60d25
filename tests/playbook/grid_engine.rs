//! Tests of the bundled launcher on a real Grid Engine. They run under `tests/on-platform
//! grid-engine`, where the machine's own name and all its addresses are loopback.

use nix::sys::signal::Signal;

use crate::support::schedulers::{GRID, GridEngine};
use crate::support::{Project, eventually};

const STUCK: &str = "run: 'test -e again && exit; echo waiting; sleep 1000'";

fn start_cluster() -> GridEngine {
    GridEngine::start().expect("run this under `tests/on-platform grid-engine`")
}

fn write_step(project: &Project, keys: &str, step: &str) {
    project
        .write("p.yml", format!("{GRID}\nremote: {{plugin: grid, {keys}}}\nsteps: [{{{step}}}]"));
}

#[track_caller]
fn wait_until_idle(project: &Project) {
    eventually("an empty queue", || project.shell("qstat").is_empty());
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_job_gets_its_resources_and_the_queue_sees_no_secret() {
    let cluster = start_cluster();
    let project = cluster.project(
        r"
secrets: {token: {env: TOKEN}}
remote: {plugin: grid, queue: all.q, time: 1h, setup: export TOOL=1.2, options: [-A, lab]}
steps:
- id: all
  resources: {cpus: 2, memory: 20MiB}
  env: {T: '${{ secrets.token }}'}
  run: echo $NSLOTS $QUEUE $TOOL $OWN $T; qstat -j $JOB_ID >details
- {run: 'echo ${{ n }} >out${{ n }}', matrix: {n: [1, 2, 3, 4, 5, 6]}, generates: ['out${{ n }}']}",
    );
    let project = project.env("TOKEN", "hush-hush").env("OWN", "exported");
    let cache = project.path("../a cache, odd:$JOB_ID");
    let project = project.env("XDG_CACHE_HOME", cache);
    project.ok().out("2 all.q 1.2 exported ***\n").err_has(&["Job 1 runs on node"]);
    let details = project.read("details");
    for part in ["h_rt=3600", "mem_free=10M", "smp range: 2", " lab\n", "job-all"] {
        assert!(details.contains(part), "{details}");
    }
    assert!(!details.contains("hush") && !details.contains("exported"), "{details}");
    assert_eq!(project.shell("cat out?"), "1\n2\n3\n4\n5\n6\n");
    wait_until_idle(&project);
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_waiting_job_has_a_reason_and_a_full_queue_holds_others_back() {
    let cluster = start_cluster();
    let project = cluster.project("");
    project
        .shell("sed 's/^max_u_jobs.*/max_u_jobs 1/' $SGE_ROOT/global >global; qconf -Mconf global");
    write_step(&project, "queue: closed.q", "run: x, resources: {gpus: 1}, matrix: {n: [1, 2]}");
    let running = project.start("p.yml");
    for text in ["dropped because it is disabled", "waits to be submitted: job rejected: only 1"] {
        eventually(text, || running.so_far().err.contains(text));
    }
    assert!(project.shell("qstat -r").contains("gpu=1"));
    running.signal(Signal::SIGINT);
    running.wait().code(130);
    assert_eq!(project.shell("qstat"), "");
}

#[test]
#[ignore = "needs Grid Engine"]
fn the_cause_of_a_refused_or_ended_job_is_reported() {
    let cluster = start_cluster();
    let project = cluster.project("");
    write_step(&project, "queue: nowhere", STUCK);
    project.fails(1).err_has(&["job requests unknown queue"]);
    write_step(&project, "time: 5s", STUCK);
    project.fails(4).err_has(&["ended early: it reached its limit of time or memory"]);

    write_step(&project, "", &format!("retry: 1, {STUCK}"));
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    project.shell("touch again; qdel -u root");
    running.wait().code(0).err_has(&["ended early: it was deleted or killed"]);

    write_step(&project, "options: [-h]", STUCK);
    let running = project.start("p.yml");
    eventually("a job", || running.so_far().err.contains("is queued"));
    project.shell("qalter -wd /nowhere -u root; qrls -u root");
    running.wait().code(1).err_has(&["it cannot start: can't chdir to /nowhere"]);
    wait_until_idle(&project);
}

#[test]
#[ignore = "needs Grid Engine"]
fn no_job_outlasts_a_timeout_or_a_killed_driver() {
    let cluster = start_cluster();
    let project = cluster.project("");
    write_step(&project, "", &format!("timeout: 1s, {STUCK}"));
    project.fails(4).err_has(&["timed out"]).err_lacks("cannot be cancelled");
    wait_until_idle(&project);

    write_step(&project, "", &format!("resources: {{cpus: 4}}, matrix: {{n: [1, 2]}}, {STUCK}"));
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    eventually("a waiting job", || running.so_far().err.contains(" waits: "));
    running.signal(Signal::SIGKILL);
    wait_until_idle(&project);
}
