//! Tests of steps that run as Slurm jobs, on a real cluster.

use nix::sys::signal::Signal;

use crate::support::docker::{SHELL, engine};
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, Running, eventually};

/// A cluster, and a project that submits Slurm jobs to it.
struct Fixture {
    cluster: SlurmCluster,
    project: Project,
}

fn slurm_project(playbook: &str) -> Result<Fixture, String> {
    let cluster = SlurmCluster::start(None)?;
    let project = cluster.configure(Project::new(playbook));
    Ok(Fixture { cluster, project })
}

/// A run whose step has started.
struct StartedJob {
    running: Running,
    /// The id of the step's Slurm job.
    id: String,
}

/// Starts `p.yml`, and waits until its step has printed `waiting`.
fn start_job(cluster: &SlurmCluster, project: &Project) -> StartedJob {
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    StartedJob { running, id: cluster.jobs("running").pop().unwrap() }
}

const STUCK: &str = "slurm: {cpus: 8}\nsteps: [{run: 'echo waiting; test -e again || sleep 1000'}]";

#[test]
fn a_slurm_job_gets_its_resources_and_runs_its_setup() {
    need!(engine());
    let Fixture { cluster, project } = need!(slurm_project(&format!(
        r"
whitelist: [f.py]
secrets: {{token: {{env: TOKEN}}}}
slurm: {{setup: 'echo loaded; cat; cd /; export TOOL=1.2'}}
steps:
- id: shell
  slurm: {{partition: urgent, cpus: 3, memory: 300m, gpus: 2, time: 1h, options: [--comment=a b]}}
  run: echo ${{TOOL-none}} $CUDA_VISIBLE_DEVICES $T; squeue -hj $SLURM_JOB_ID -o '%j %P %C %m %l %k'
  env: {{T: '${{{{ secrets.token }}}}'}}
- {{id: python, action: f}}
- {{run: 'echo ${{{{ steps.python[1] }}}}; cat in', docker: {SHELL}}}
- {{run: 'echo ${{SLURM_JOB_ID-here}}', slurm: false}}"
    )));
    let project = project
        .file("f.py", "import os\n#[playbook(f)]\ndef f(ctx):\n    return [1, os.environ['TOOL']]")
        .file("in", "shared\n")
        .env("TOKEN", "hush-hush");
    project
        .ok()
        .out("none 0,1 ***\nshell urgent 3 300M 1:00:00 a b\n1.2\nshared\nhere\n")
        .err_has(&["loaded", "runs on node"]);
    assert!(!cluster.shell("scontrol show job").contains("hush-hush"));
    assert_eq!(cluster.jobs("all"), cluster.jobs("completed,completing"));
    project.left_nothing();
}

#[test]
fn submission_and_setup_errors_are_distinguished_from_a_failed_step() {
    let Fixture { cluster: _cluster, project } = need!(slurm_project(""));
    for (slurm, code, message) in [
        ("{partition: nowhere}", 1, "Slurm does not take the job: invalid partition"),
        ("{setup: 'ls /nowhere; echo on'}", 4, "the `setup` of job"),
        ("true", 4, "code 9"),
        ("{time: soon}", 3, "no time limit"),
        ("{gpus: many}", 3, "no number of GPUs"),
        ("{options: [--pty]}", 3, "a step is one task"),
        ("{options: [--out=log]}", 3, "a step is one task"),
        ("{options: [-vl]}", 3, "its long name"),
        ("{options: [--exclusive, ls]}", 3, "no option of `srun`"),
        ("{options: [-J, own, -c2]}", 4, "code 9"),
        ("{memory: 500}", 3, "give its unit"),
    ] {
        project.write("p.yml", format!("steps: [{{run: exit 9, slurm: {slurm}}}]"));
        project.fails(code).err_has(&[message]);
    }
    project.write("p.yml", format!("steps: [{{run: x, docker: {SHELL}, slurm: {{setup: x}}}}]"));
    project.under("host_steps: false").code(5).err_has(&["`setup`"]);
}

#[test]
fn queued_jobs_are_bounded_polled_sparingly_and_cancelled_by_a_signal() {
    let Fixture { cluster, project } = need!(slurm_project(
        "slurm: {cpus: 4}\nsteps: [{run: echo waiting; sleep 1000, matrix: {n: '${{ range(12) | list }}'}}]"
    ));
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    let project = project
        .executable("bin/squeue", "#!/bin/sh\necho >>asked\nexec /usr/bin/squeue \"$@\"")
        .env("SQUEUE_PARTITION", "urgent")
        .env("PATH", path);
    for (flags, waiting, signal) in [("-j5", 3, Signal::SIGINT), ("", 10, Signal::SIGKILL)] {
        project.write("asked", "");
        let running = project.start(&format!("p.yml {flags}"));
        eventually("a reason for each", || {
            running.so_far().err.matches(" waits: ").count() >= waiting
        });
        let pending = cluster.jobs("pending");
        assert_eq!((pending.len(), cluster.jobs("running").len()), (waiting, 2));
        let err = running.so_far().err_has(&["waits: Resources"]).err;
        assert!(pending.iter().all(|id| err.contains(&format!("Job {id} waits"))), "{err}");
        assert!(project.read("asked").len() < waiting, "{} questions", project.read("asked").len());
        running.signal(signal);
        assert_eq!(running.wait().status, (signal == Signal::SIGINT).then_some(130));
        cluster.wait_until_idle();
    }
}

#[test]
fn a_cancelled_slurm_job_is_reported_and_leaves_nothing() {
    need!(engine());
    let Fixture { cluster, project } = need!(slurm_project(&format!("docker: {SHELL}\n{STUCK}")));
    let StartedJob { running, id } = start_job(&cluster, &project);
    cluster.shell(&format!("scancel {id}"));
    running.wait().code(4).err_has(&[&format!("job {id} was cancelled")]);
    cluster.wait_until_idle();
    project.left_nothing();
}

#[test]
fn a_slurm_job_that_reaches_its_time_limit_is_reported() {
    let Fixture { cluster, project } = need!(slurm_project(&STUCK.replace("cpus: 8", "time: 10m")));
    let StartedJob { running, id } = start_job(&cluster, &project);
    cluster.shell(&format!("sleep 1; scontrol update jobid={id} endtime=now"));
    running.wait().code(4).err_has(&[&format!("job {id} reached its time limit"), "raise `time`"]);
}

#[test]
fn a_slurm_job_that_runs_out_of_memory_or_loses_its_node_is_reported() {
    let Fixture { cluster, project } = need!(slurm_project(
        "slurm: {memory: 100m}\nsteps: [{run: 'head -c 1G /dev/zero | tail -n1 >/dev/null'}]"
    ));
    project.fails(4).err_has(&["ran out of memory", "raise `memory`"]);
    project.write("p.yml", STUCK);
    let StartedJob { running, id } = start_job(&cluster, &project);
    cluster.shell("scontrol update nodename=node state=down reason=test");
    running.wait().code(4).err_has(&[&format!("job {id} lost its node")]);
}

#[test]
fn a_preempted_slurm_job_is_retried() {
    let Fixture { cluster, project } =
        need!(slurm_project(&STUCK.replace("{run", "{retry: 1, run")));
    let StartedJob { running, id } = start_job(&cluster, &project);
    project.write("again", "");
    cluster.shell("srun -p urgent -c 8 true");
    running.wait().code(0).out("waiting\nwaiting\n").err_has(&[&format!("job {id} was preempted")]);
}

#[test]
fn a_cut_connection_to_the_login_node_cancels_the_jobs() {
    let machine = need!(RemoteMachine::start());
    let cluster = need!(SlurmCluster::start(Some(&machine)));
    let steps = STUCK.replace("'}]", "; whoami', matrix: {n: [1, 2]}}]");
    let project = machine.configure(Project::new(&format!("remote: far\n{steps}")));
    let running = start_job(&cluster, &project).running;
    eventually("a reason", || running.so_far().err.contains("waits: Resources"));
    machine.signal_ssh(Signal::SIGKILL);
    running.wait().code(1).err_has(&["the connection to far is lost"]);
    cluster.wait_until_idle();
    machine.wait_until_idle();
    project.write("again", "");
    assert_eq!(project.run("p.yml --resume").code(0).out.matches("far\n").count(), 2);
}
