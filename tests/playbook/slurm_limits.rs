//! Tests of a Slurm cluster's limits, of steps inside an allocation, and of a Slurm job's GPUs.

use serde_json::json;

use crate::gpus::{gpu_uuid, with_fake_gpus};
use crate::support::docker::SHELL;
use crate::support::remote::SlurmCluster;
use crate::support::{Project, free_port};

#[test]
fn a_container_gets_exactly_the_gpus_of_its_slurm_job() {
    let cluster = need!(SlurmCluster::start(None));
    let project =
        need!(cluster.configure(with_fake_gpus(2, "")).env("CUDA_VISIBLE_DEVICES", "0").recorded());
    let run = |slurm: &str, keys: &str| {
        project.write(
            "p.yml",
            format!(
                "steps: [{{run: echo cpu, slurm: {slurm}, docker: {{image: {SHELL}, {keys}}}}}]"
            ),
        );
        project.run("p.yml")
    };
    // Another Slurm job holds the first GPU.
    cluster.shell("salloc --gres=gpu:1 --no-shell");
    for (slurm, keys) in [
        ("{options: [--gpus=1]}", ""),
        ("{gpus: 1}", "gpus: all"),
        ("true", "gpus: 1"),
        ("{gpus: 1}", "gpus: [1]"),
    ] {
        run(slurm, keys).code(1).out("");
        assert_eq!(
            project.last_creation()["HostConfig"]["DeviceRequests"][0]["DeviceIDs"],
            json!([gpu_uuid(&project, 1)]),
            "{slurm} {keys}"
        );
    }
    run("{gpus: 1}", "gpus: [0]").code(1).err_has(&["not one of those that Slurm has given"]);
    for keys in ["gpus: all", "gpus: [0]", "runtime: nvidia", "devices: [nvidia.com/gpu=0]"] {
        run("true", keys).code(3).err_has(&["GPUs that Slurm has not given"]);
    }
    run("true", "").code(0).out("cpu\n");
}

#[test]
fn steps_inside_an_allocation_share_it_and_run_in_parallel() {
    let cluster = need!(SlurmCluster::start(None));
    let meet = "touch at${{ n }}; until [ -e at1 -a -e at2 ]; do sleep 0.05; done; echo $SLURM_JOB_ID $CUDA_VISIBLE_DEVICES >got${{ n }}";
    let project = cluster.configure(Project::new(&format!(
        "steps: [{{matrix: {{n: [1, 2]}}, slurm: {{gpus: 1}}, timeout: 60s, run: '{meet}'}}]"
    )));
    for start in ["sbatch --wait -o log --wrap", "salloc"] {
        let job = format!(
            "--exclusive --gres=gpu:2 --mem=4000 {}",
            start.split_once(' ').unwrap_or_default().1
        );
        let (program, shell) =
            (start.split(' ').next().unwrap(), if start == "salloc" { "sh -c" } else { "" });
        project.shell(&format!("rm -f at? got?; {program} {job} {shell} 'echo $SLURM_JOB_ID >id; $PLAYBOOK p.yml' || {{ cat log >&2; false; }}"));
        let id = project.read("id");
        assert_eq!(
            project.shell("cat got? | sort"),
            format!("{0} 0\n{0} 1\n", id.trim()),
            "{start}"
        );
    }
    project.write(
        "p.yml",
        "steps: [{slurm: true, run: 'scancel $SLURM_JOB_ID.$SLURM_STEP_ID; sleep 60'}]",
    );
    project.shell("salloc -c1 $PLAYBOOK p.yml 2>err || code=$?; test $code = 4 && grep 'was cancelled' err || { cat err >&2; false; }");
    project.write("p.yml", "steps: [{matrix: {n: [1, 2]}, slurm: {gpus: 1}, run: 'mkdir on$CUDA_VISIBLE_DEVICES; sleep 1; rmdir on$CUDA_VISIBLE_DEVICES'}]");
    project.shell("srun -c2 --gres=gpu:2 $PLAYBOOK p.yml");
    project.write("p.yml", "steps: [{slurm: {cpus: 4}, run: 'true'}]");
    project.shell("! salloc -c1 $PLAYBOOK p.yml 2>err; grep 'must fit into job' err || { cat err >&2; false; }");
    project.write("p.yml", "steps: [{slurm: {partition: urgent}, run: echo $SLURM_JOB_PARTITION}]");
    assert_eq!(project.shell("salloc -c1 $PLAYBOOK p.yml"), "urgent\n");
}

#[test]
fn a_sweep_waits_for_free_ports_and_ignores_variables_that_would_redirect_srun() {
    let cluster = need!(SlurmCluster::start(None));
    let project = Project::new(
        "steps: [{matrix: {n: [1, 2, 3, 4, 5]}, slurm: true, run: 'sleep 1; touch done${{ n }}'}]",
    );
    // The range is below the kernel's ephemeral ports, and has room for two `srun` processes.
    let first = 10_000 + free_port() % 2000 * 10;
    project.write(
        "slurm.conf",
        cluster.shell("cat $SLURM_CONF") + &format!("SrunPortRange={first}-{}\n", first + 8),
    );
    let conf = project.path("slurm.conf");
    let project =
        project.env("SLURM_CONF", conf).env("SRUN_OUTPUT", "out").env("SRUN_INPUT", "none");
    project.ok().err_has(&["SrunPortRange"]);
    assert_eq!(project.shell("ls done* | wc -l"), "5\n");
    cluster.wait_until_idle();
}

/// A real limit needs an accounting database, so a fake `srun` prints Slurm's messages.
#[test]
fn playbook_waits_at_a_limit_on_submitted_jobs_and_fails_at_other_limits() {
    let srun = r#"#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
if [ $LIMIT = QOSMaxSubmitJobPerUserLimit ] && mkdir slot 2>/dev/null; then
  SLURM_JOB_ID=$$ SLURMD_NODENAME=n "$@"; rmdir slot; exit
fi
echo "srun: error: $LIMIT" >&2
echo "srun: error: Unable to allocate resources: Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)" >&2
exit 1"#;
    let project =
        Project::new("steps: [{matrix: {n: [1, 2, 3]}, slurm: true, run: 'touch done${{ n }}'}]")
            .executable("bin/srun", srun);
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    let project = project.env("PATH", path).env("LIMIT", "QOSMaxSubmitJobPerUserLimit");
    project.ok().err_has(&["the limit on submitted jobs"]);
    assert_eq!(project.shell("ls done* | wc -l"), "3\n");
    project
        .env("LIMIT", "QOSMaxWallDurationPerJobLimit")
        .fails(1)
        .err_has(&["does not take the job"]);
}

#[test]
fn an_srun_option_that_adds_slurm_tasks_is_refused() {
    for option in ["--ntasks-per-node=2", "--ntasks-per-gpu=2", "--tasks-per-node=2"] {
        Project::new(&format!("steps: [{{run: 'true', slurm: {{options: [{option}]}}}}]"))
            .fails(3)
            .err_has(&["one task"]);
    }
}
