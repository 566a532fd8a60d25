//! Tests of the signal that a step gets before the time limit of its Slurm job.

use indoc::indoc;

use crate::support::docker::{SHELL, engine};
use crate::support::remote::SlurmCluster;
use crate::support::{Project, eventually};

/// A script that saves a checkpoint on SIGNAL, and ends at once if it finds one.
const SCRIPT: &str = r"|
    test -e saved$RANK && { echo resumed; exit; }
    trap 'touch saved$RANK; exit 0' SIGNAL
    echo waiting; sleep 1000 & wait";

/// Runs `step` under a limit of two hours, which is cut to less than the signal's notice once all
/// `ranks` are ready.
fn resumes_from_its_checkpoint(project: Project, slurm: &str, step: &str, ranks: usize) {
    let cluster = need!(SlurmCluster::start(None));
    let slurm = format!("{{time: 2h, signal: {{name: USR1, before: 1h}}, {slurm}}}");
    let playbook = format!("whitelist: [f.py]\nsteps:\n- slurm: {slurm}\n  retry: 1\n  {step}");
    let project = cluster.configure(project).file("p.yml", playbook).env("PLAYBOOK_PULSE", "100ms");
    let running = project.start("p.yml");
    eventually("all ranks", || running.so_far().out.matches("waiting").count() == ranks);
    cluster.shell("scontrol update jobid=$(squeue -ho %i) timelimit=30");
    running
        .wait()
        .code(0)
        .out(&("waiting\n".repeat(ranks) + &"resumed\n".repeat(ranks)))
        .err_has(&["gets SIGUSR1", "was about to reach its time limit"]);
}

fn script(slurm: &str, keys: &str, ranks: usize) {
    let step = format!("{keys}run: {}", SCRIPT.replace("SIGNAL", "USR1"));
    resumes_from_its_checkpoint(Project::new("").file("f.py", ""), slurm, &step, ranks);
}

#[test]
fn each_rank_saves_a_checkpoint_for_its_retry() {
    script("tasks_per_node: 2", "", 2);
}

#[test]
fn a_container_in_an_array_saves_a_checkpoint_for_its_retry() {
    need!(engine());
    script("array: true", &format!("docker: {{image: {SHELL}, workspace: rw}}\n  "), 1);
}

#[test]
fn a_function_in_a_pack_saves_a_checkpoint_for_its_retry() {
    let code = indoc! {r#"
        import os, signal, sys, time

        def save(*_):
            open("saved", "w").close()
            sys.exit()

        #[playbook(f)]
        def f(ctx):
            if os.path.exists("saved"):
                return print("resumed")
            signal.signal(signal.SIGUSR1, save)
            print("waiting")
            while True:
                time.sleep(0.1)
    "#};
    resumes_from_its_checkpoint(Project::new("").file("f.py", code), "pack: 1", "action: f", 1);
}

#[test]
#[ignore = "waits for a time limit"]
fn by_default_term_comes_in_the_last_tenth_of_the_time_limit() {
    let cluster = need!(SlurmCluster::start(None));
    // The partition sets the limit, so playbook can only learn it from Slurm.
    cluster.shell("scontrol update partitionname=main defaulttime=1");
    let script = SCRIPT.replace("SIGNAL", "TERM");
    let project = Project::new(&format!("steps:\n- slurm: true\n  retry: 1\n  run: {script}"));
    let finished = cluster.configure(project).ok().out("waiting\nresumed\n");
    finished.err_has(&["gets SIGTERM", "was about to reach its time limit"]);
    assert_eq!(cluster.jobs("timeout"), [""; 0]);
}
