//! Tests of large sweeps, which go to a real Slurm cluster as job arrays.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::docker::{SHELL, engine};
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, eventually};

/// Makes `project` log each call of `srun` and `sbatch` to the file `calls`.
pub fn logging_calls(mut project: Project) -> Project {
    for program in ["srun", "sbatch"] {
        let calls = project.path("calls");
        let script = format!(
            "#!/bin/sh\necho {program} >>{}\nexec /usr/bin/{program} \"$@\"",
            calls.display()
        );
        project = project.executable(&format!("bin/{program}"), &script);
    }
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    project.file("calls", "").env("PATH", path)
}

pub fn calls(project: &Project, program: &str) -> usize {
    project.read("calls").lines().filter(|line| *line == program).count()
}

/// Checks that each kind of step works under `slurm`, with all that a step hands back. `project`
/// is empty, and submits to a cluster.
pub fn steps_work_under(slurm: &str, project: Project) {
    let playbook = indoc! {r#"
        whitelist: [f.py]
        secrets: {token: {env: TOKEN}}
        steps:
        - id: python
          action: f
          sources: [f.py]
        - run: |
            echo "${{ steps.python }} $T ${TOKEN-unset} $TOOL"
            echo made >made; echo kept >kept
          env: {T: '${{ secrets.token }}'}
          sources: [f.py]
          generates: [made]
          artifacts: {paths: [kept], to: out}
        - {id: flaky, run: 'test -e tried || { touch tried; exit 1; }', retry: 1, sources: [f.py]}
        - {run: sleep 1000, timeout: 200ms, tags: [never], id: slow, needs: []}
    "#};
    let code =
        "import playbook\n#[playbook(f)]\ndef f(ctx):\n    playbook.log(loss=0.25)\n    return 42";
    let project = project
        .file("p.yml", format!("slurm: {{setup: export TOOL=1.2, {slurm}}}\n{playbook}"))
        .file("f.py", code)
        .env("TOKEN", "hush-hush");
    project.run("p.yml --json ../events").code(0).out("42 *** unset 1.2\n").err_has(&["attempt 2"]);
    assert!(project.read("../events").contains(r#""loss":0.25"#));
    assert_eq!(project.shell("cat made out/kept"), "made\nkept\n");
    project.ok().out("").err_lacks("runs on");
    project.run("p.yml --step slow").code(4).err_has(&["timed out after 200ms"]);
}

#[test]
fn an_element_and_an_srun_job_get_the_same_limits_and_can_both_call_srun() {
    let cluster = need!(SlurmCluster::with_settings("PropagateResourceLimitsExcept=FSIZE"));
    let project = cluster.configure(Project::new(indoc! {"
        steps:
        - matrix: {array: [true, false]}
          slurm: {array: '${{ array }}', memory: 200m}
          run: echo $(ulimit -n) $(ulimit -s) $(ulimit -f) $SLURM_JOB_NAME $(srun echo nested) >>seen
          timeout: 60s
    "}));
    let printed = project.shell("ulimit -S -n 500 -s 7000 -f 9000000; $PLAYBOOK p.yml; cat seen");
    assert_eq!(printed, "500 7000 unlimited playbook-1 nested\n".repeat(2));
}

#[test]
fn a_large_sweep_needs_no_srun_and_is_split_to_fit_the_largest_array() {
    let cluster = need!(SlurmCluster::with_settings("MaxArraySize=9"));
    let project = logging_calls(cluster.configure(Project::new(indoc! {"
        steps:
        - id: all
          matrix: {n: '${{ range(16) | list }}'}
          slurm: {memory: 200m, options: [--comment=a b]}
          run: echo $SLURM_JOB_PARTITION $SLURM_MEM_PER_NODE
        - run: echo ${{ steps.all | length }}
    "})));
    let project = project.env("SLURM_PARTITION", "urgent").env("SBATCH_OUTPUT", "elsewhere");
    let out = project.ok().err_has(&["_0 runs on node"]).out;
    assert!(out.matches("] urgent 200\n").count() == 16 && out.ends_with("\n16\n"), "{out}");
    assert_eq!(calls(&project, "srun"), 0);
    cluster.wait_until_idle();
    assert_eq!(cluster.jobs("all").len(), 16);
    assert_eq!(project.shell("ls ../cache/playbook/jobs"), "");
}

#[test]
fn steps_work_in_an_array_behind_a_login_node() {
    let machine = need!(RemoteMachine::start());
    let cluster = need!(SlurmCluster::start(Some(&machine)));
    steps_work_under("array: true}\nremote: {host: far", machine.configure(Project::new("")));
    cluster.wait_until_idle();
    machine.wait_until_idle();
}

#[test]
fn slurm_stores_no_secret_and_no_variable_of_an_array() {
    let cluster = need!(SlurmCluster::start(None));
    let project = cluster.configure(Project::new(indoc! {"
        secrets: {token: {env: TOKEN}}
        steps:
        - slurm: {array: true}
          env: {T: '${{ secrets.token }}'}
          run: echo $T $PLAIN waiting; until [ -e seen ]; do sleep 0.05; done
    "}));
    let project = project.env("TOKEN", "hush-hush").env("PLAIN", "quite-private");
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    let folders =
        "$(dirname $SLURM_CONF)/state $(dirname $SLURM_CONF)/spool-node ../cache/playbook/jobs";
    assert_ne!(project.shell(&format!("grep -rlas -D skip -e --relay {folders} || true")), "");
    let search = format!("grep -rlas -D skip -e hush-hush -e quite-private {folders} || true");
    assert_eq!(project.shell(&search), "");
    project.write("seen", "");
    running.wait().code(0).out("*** quite-private waiting\n");
}

#[test]
fn an_interrupted_or_killed_run_leaves_no_element_in_the_queue() {
    let cluster = need!(SlurmCluster::start(None));
    let project = cluster.configure(Project::new(
        "steps: [{run: echo waiting; sleep 1000, slurm: {cpus: 4}, matrix: {n: '${{ range(20) | list }}'}}]",
    ));
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let mut running = project.start("p.yml");
        running.wait_for("waiting");
        eventually("a reason", || running.so_far().err.contains(" waits: "));
        running.signal(signal);
        assert_eq!(running.wait().status, (signal == Signal::SIGINT).then_some(130));
        cluster.wait_until_idle();
        eventually("no files", || project.shell("ls ../cache/playbook/jobs").is_empty());
    }
}

#[test]
fn an_element_that_slurm_ends_names_the_cause() {
    let cluster = need!(SlurmCluster::start(None));
    // The step ends well on TERM, which must not pass for a success.
    let step = "run: 'trap \"exit 0\" TERM; echo waiting; sleep 1000 & wait'";
    let project =
        cluster.configure(Project::new(&format!("slurm: {{array: true}}\nsteps: [{{{step}}}]")));
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    cluster.shell("scancel --user=root");
    running.wait().code(4).err_has(&["_0 was cancelled"]);
    project.write(
        "p.yml",
        "slurm: {array: true, memory: 100m}\nsteps: [{run: 'head -c 1G /dev/zero | tail -n1 >/dev/null'}]",
    );
    project.fails(4).err_has(&["_0 ran out of memory"]);
    project.write("p.yml", "steps: [{run: x, slurm: {array: true, setup: ls /nowhere}}]");
    project.fails(4).err_has(&["the `setup` of job", "/nowhere"]);
}

/// A real limit needs an accounting database, so a wrapper counts the queue and refuses as Slurm does.
#[test]
fn arrays_shrink_and_wait_at_the_limit_on_submitted_jobs() {
    let sbatch = indoc! {r#"
        #!/bin/sh
        last=$(printf '%s\n' "$@" | sed -n 's/^--array=0-//p')
        [ $(($(squeue -rh | wc -l) + last)) -lt 3 ] && echo Welcome to cluster 7 && exec /usr/bin/sbatch "$@"
        echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2
        exit 1
    "#};
    let cluster = need!(SlurmCluster::start(None));
    let project = logging_calls(cluster.configure(Project::new(indoc! {"
        steps:
        - matrix: {n: [1, 2, 3, 4, 5]}
          slurm: {array: true}
          run: until [ -e seen ]; do sleep 0.05; done; echo done
    "})));
    let project = project.executable("bin/sbatch", sbatch);
    let running = project.start("p.yml");
    eventually("a wait", || running.so_far().err.contains("the limit on submitted jobs"));
    project.write("seen", "");
    assert_eq!(running.wait().code(0).out.matches("] done\n").count(), 5);
    assert_eq!(calls(&project, "srun"), 0);
}

#[test]
fn tasks_go_through_srun_where_an_array_cannot_work() {
    let cluster = need!(SlurmCluster::start(None));
    let project = logging_calls(cluster.configure(Project::new("")));
    let run = |slurm: &str| {
        project
            .write("p.yml", format!("steps: [{{run: echo ran, slurm: {{array: true, {slurm}}}}}]"));
        project.run("p.yml")
    };
    run("options: [--mpi=none]").code(0).out("ran\n").err_has(&["`--mpi=none` does not carry"]);
    run("partition: nowhere").code(1).err_has(&["Slurm does not take the job: invalid partition"]);
    // Without its tickets, a job cannot reach playbook.
    let sbatch = "#!/bin/sh\nrm ../cache/playbook/jobs/*/*/0.0\nexec /usr/bin/sbatch \"$@\"";
    project.write("bin/sbatch", sbatch);
    run("").code(0).out("ran\n").err_has(&["an `srun` of its own", "ended before its step began"]);
}

#[test]
fn a_container_runs_in_an_array() {
    need!(engine());
    let cluster = need!(SlurmCluster::start(None));
    let playbook = format!("steps: [{{run: cat in, docker: {SHELL}, slurm: {{array: true}}}}]");
    let project = cluster.configure(Project::new(&playbook)).file("in", "shared\n");
    project.ok().out("shared\n").err_has(&["_0 runs on node"]);
    project.left_nothing();
}

#[test]
#[ignore = "waits for Slurm to notice a lost node"]
fn an_element_that_loses_its_node_is_retried_on_another() {
    let cluster = need!(SlurmCluster::start_with(3, "SlurmdTimeout=15", None));
    let project = cluster.configure(Project::new(indoc! {"
        steps:
        - slurm: {array: true}
          retry: 1
          run: test -e lost && exit; hostname >lost; echo waiting; sleep 1000
    "}));
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    cluster.cut_power(project.read("lost").trim());
    running.wait().code(0).err_has(&["_0 lost its node"]);
}
