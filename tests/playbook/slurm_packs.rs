//! Tests of `slurm.pack`, which feeds many tasks through a few jobs of a real Slurm cluster.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::slurm_arrays::{calls, logging_calls, steps_work_under};
use crate::support::docker::{SHELL, engine};
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, eventually};

/// A pack's job leaves after one heartbeat without a task, which a slow machine must not cause.
fn patient(project: Project) -> Project {
    project.env("PLAYBOOK_PULSE", "10m")
}

#[test]
fn a_pack_runs_its_tasks_in_as_many_jobs_as_it_names() {
    let cluster = need!(SlurmCluster::start(None));
    for (array, sruns) in [(false, 2), (true, 0)] {
        // The first two tasks wait for each other, and no two tasks may share a job at once.
        let playbook = indoc! {"
            steps:
            - matrix: {n: '${{ range(20) | list }}'}
              run: |
                mkdir busy$SLURM_JOB_ID; touch job$SLURM_JOB_ID
                until [ $(ls job* | wc -l) -ge 2 ]; do sleep 0.02; done
                rmdir busy$SLURM_JOB_ID; touch done${{ n }}
            - run: touch job$SLURM_JOB_ID
        "};
        let project = Project::new(&format!("slurm: {{pack: 2, array: {array}}}\n{playbook}"));
        let project = patient(logging_calls(cluster.configure(project)));
        project.ok();
        assert_eq!(project.shell("ls job* | wc -l; ls done* | wc -l"), "2\n20\n");
        assert_eq!(calls(&project, "srun"), sruns);
        cluster.wait_until_idle();
    }
}

#[test]
fn tasks_do_not_wait_for_a_job_that_slurm_never_starts() {
    let cluster = need!(SlurmCluster::start(None));
    let project = patient(cluster.configure(Project::new(
        "steps: [{matrix: {n: [1, 2, 3, 4]}, slurm: {pack: 3, cpus: 8}, run: echo ran}]",
    )));
    assert_eq!(project.ok().out.matches("] ran\n").count(), 4);
    cluster.wait_until_idle();
}

#[test]
fn an_idle_pack_gives_its_nodes_to_the_next_step() {
    let cluster = need!(SlurmCluster::start(None));
    let project = cluster.configure(Project::new(
        "steps: [{slurm: {pack: 1, cpus: 8}, run: echo a}, {slurm: {cpus: 8}, run: echo b}]",
    ));
    project.env("PLAYBOOK_PULSE", "300ms").ok().out("a\nb\n");
}

#[test]
fn steps_work_in_a_pack_behind_a_login_node() {
    let machine = need!(RemoteMachine::start());
    let cluster = need!(SlurmCluster::start(Some(&machine)));
    steps_work_under("pack: 1}\nremote: {host: far", machine.configure(Project::new("")));
    cluster.wait_until_idle();
    machine.wait_until_idle();
}

#[test]
fn a_task_of_a_pack_leaves_no_process_to_the_next() {
    need!(engine());
    let cluster = need!(SlurmCluster::start(None));
    let project = patient(cluster.configure(Project::new(&format!(
        "slurm: {{pack: 1}}
steps:
- run: sleep 1000 >/dev/null 2>&1 & echo $! >pid
- run: grep -s '^State:.[^Z]' /proc/$(cat pid)/status || echo gone
- {{run: echo inside, docker: {SHELL}}}"
    ))));
    project.ok().out("gone\ninside\n");
    assert_eq!(cluster.jobs("all").len(), 1);
    project.left_nothing();
}

#[test]
fn a_cancelled_job_fails_only_its_task_and_is_replaced() {
    let cluster = need!(SlurmCluster::start(None));
    let project = cluster.configure(Project::new(indoc! {r"
        steps:
        - matrix: {n: [1, 2, 3]}
          slurm: {pack: 1}
          run: |
            mkdir first 2>/dev/null || { touch done${{ n }}; exit; }
            echo waiting; sleep 1000
    "}));
    let mut running = project.start("p.yml --keep-going");
    running.wait_for("waiting");
    cluster.shell("scancel --user=root");
    running.wait().code(4).err_has(&["was cancelled"]);
    assert_eq!(project.shell("ls done* | wc -l"), "2\n");
    project.write("p.yml", "steps: [{run: x, slurm: {pack: 2, setup: ls /nowhere}}]");
    project.fails(4).err_has(&["the `setup` of job"]);
    project.write("p.yml", "steps: [{run: kill -9 $PPID, slurm: {pack: 1}}]");
    project.run("p.yml").err_has(&["ended before its step did"]).err_lacks("the nodes must see");
}

#[test]
fn after_a_failure_no_task_starts_that_has_waited_in_a_pack_or_in_the_queue() {
    let cluster = need!(SlurmCluster::start(None));
    let sweep = |keys: &str, run: &str| {
        let step = format!("{{matrix: {{n: [1, 2, 3]}}, slurm: {{{keys}}}, run: '{run}'}}");
        patient(cluster.configure(Project::new(&format!("steps: [{step}]"))))
    };
    let project = sweep("pack: 1", "echo >>ran; false");
    project.run("p.yml").code(4).errors(1).err_has(&["has stopped while it was queued"]);
    assert_eq!(project.read("ran"), "\n");
    project.run("p.yml --keep-going").code(4);
    assert_eq!(project.read("ran"), "\n".repeat(4));

    for array in [false, true] {
        let begin = r#"options: ["--begin=now+${{ n - 1 }}days"]"#;
        sweep(&format!("array: {array}, {begin}"), "false").run("p.yml").code(4).errors(1);
        cluster.wait_until_idle();
    }
}

#[test]
fn an_interrupted_or_killed_pack_leaves_no_job() {
    let cluster = need!(SlurmCluster::start(None));
    let project = cluster.configure(Project::new(
        "steps: [{run: echo waiting; sleep 1000, slurm: {pack: 2, cpus: 8}, matrix: {n: [1, 2, 3]}}]",
    ));
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let mut running = project.start("p.yml");
        running.wait_for("waiting");
        eventually("a waiting job", || cluster.jobs("pending").len() == 1);
        running.signal(signal);
        assert_eq!(running.wait().status, (signal == Signal::SIGINT).then_some(130));
        cluster.wait_until_idle();
    }
}

#[test]
fn a_pack_beyond_the_default_length_of_the_queue_is_filled() {
    let cluster = need!(SlurmCluster::start(None));
    // No job can start, so no task makes room for another.
    cluster.shell("scontrol update partitionname=main state=down");
    let project = cluster.configure(Project::new(
        "steps: [{run: x, slurm: {pack: 70}, matrix: {n: '${{ range(80) | list }}'}}]",
    ));
    let running = project.start("p.yml");
    eventually("a queued job", || running.so_far().err.contains("is queued"));
    eventually("70 tasks", || running.so_far().err.matches("n=69").count() > 0);
    assert!(!running.so_far().err.contains("n=70"));
    running.signal(Signal::SIGINT);
    running.wait().code(130);
    cluster.wait_until_idle();
}

#[test]
#[ignore = "waits for a time limit"]
fn a_job_takes_no_task_that_would_run_into_its_time_limit() {
    let cluster = need!(SlurmCluster::start(None));
    let project = cluster.configure(Project::new(
        "steps: [{matrix: {n: [1, 2, 3]}, slurm: {pack: 1, time: 1m}, run: sleep 20}]",
    ));
    project.ok().err_lacks("time limit");
    assert!(cluster.jobs("all").len() > 1);
}
