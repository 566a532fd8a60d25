//! Tests of `resources`: the pools of cores and memory, `parallel`, and what reaches other places.

use serde_json::json;

use crate::support::docker::{Image, PYTHON, SHELL, engine};
use crate::support::engines::OtherEngine;
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, eventually};

/// A script that fails if another task runs it at the same time.
const ALONE: &str = "mkdir busy; sleep 0.2; rmdir busy";

/// A script that ends only once `count` tasks have run it.
fn meeting(count: usize) -> String {
    format!(
        "mktemp at.XXXXXX >/dev/null; until [ $(ls at.* | wc -l) -ge {count} ]; do sleep 0.02; done"
    )
}

/// A playbook that sweeps `script` over three items.
fn sweep(keys: &str, script: &str) -> String {
    format!("steps:\n- {{matrix: {{n: [1, 2, 3]}}, timeout: 60s, {keys}, run: '{script}'}}\n")
}

#[test]
fn tasks_run_together_only_if_their_cores_and_memory_fit() {
    let request = "resources: {cpus: 1.5, memory: 3g}";
    let project = Project::new(&sweep(request, ALONE));
    project.run("p.yml -j8 --cpus 2 --memory 9g").code(0).err_lacks("alone");
    project.run("p.yml -j8 --cpus 9 --memory 5g").code(0).err_lacks("alone");
    // The three slots come from `--cpus`.
    project.write("p.yml", sweep(request, &format!("{}; echo $PLAYBOOK_CPUS >>got", meeting(3))));
    project.run("p.yml --cpus 5 --memory 9g").code(0);
    assert_eq!(project.read("got"), "2\n2\n2\n");
}

#[test]
fn a_request_may_be_an_expression_and_a_step_replaces_the_default() {
    let show = "run: 'echo ${PLAYBOOK_CPUS-none}'";
    Project::new(&format!(
        "resources: {{cpus: 2}}\nsteps:
- {{id: count, run: 'echo 3 >$PLAYBOOK_OUTPUT; echo $PLAYBOOK_CPUS'}}
- {{resources: {{cpus: '${{{{ steps.count }}}}'}}, {show}}}
- {{resources: {{memory: 1m}}, {show}}}
- {{resources: {{cpus: 4}}, steps: [{{{show}}}]}}"
    ))
    .run("p.yml --cpus 4")
    .code(0)
    .out("2\n3\nnone\n4\n");
}

#[test]
fn parallel_bounds_one_step_in_all_items_of_a_group_and_holds_back_no_other() {
    let project = Project::new(&format!(
        "steps:\n- matrix: {{n: [1, 2, 3]}}\n  steps:
  - {{resources: {{parallel: 1}}, timeout: 60s, run: 'mkdir busy; {}; rmdir busy'}}
- {{needs: [], run: 'sleep 0.2; touch at.other'}}",
        meeting(2)
    ));
    project.run("p.yml -j2").code(0);
    project.file("p.yml", sweep("resources: {parallel: 1}", ALONE)).run("p.yml -j3").code(0);
}

#[test]
fn a_request_larger_than_the_pool_runs_alone_with_one_warning() {
    let others = format!("- {{needs: [], run: '{ALONE}'}}\n");
    let project = Project::new(&(sweep("resources: {cpus: 3}", ALONE) + &others));
    let run = project.run("p.yml -j8 --cpus 2").code(0);
    let warning = "Step 1 asks for `cpus: 3`, and the pool of this machine has 2, so it runs alone";
    assert_eq!(run.err.matches(warning).count(), 1, "{}", run.err);
    project.write("p.yml", sweep("resources: {memory: 2g}", ALONE));
    project.run("p.yml -j8 --memory 1.5g").code(0).err_has(&["`memory: 2GiB`", "has 1536MiB"]);
}

#[test]
fn the_pool_respects_the_affinity() {
    let project = Project::new("steps: [{resources: {cpus: 2}, run: 'true'}]");
    let first = "$(awk -F'[-,\t]' '/^Cpus_allowed_list/ {print $2}' /proc/self/status)";
    let log = project.shell(&format!("taskset -c {first} $PLAYBOOK p.yml 2>&1"));
    assert!(log.contains("the pool of this machine has 1,"), "{log}");
}

#[test]
fn the_pool_respects_the_control_group() {
    need!(engine());
    let project = Project::new(
        "steps: [{resources: {memory: 1g}, run: 'true'}, {resources: {cpus: 2}, run: 'true'}]",
    );
    let image = Image::with_programs(&project, "$PLAYBOOK");
    let log = project.shell(&format!(
        "docker run --rm -i --pull never --network none --memory 300m --cpus 1 -w /tmp {} \
        $PLAYBOOK - <p.yml 2>&1",
        image.name
    ));
    assert!(log.contains("has 300MiB,") && log.contains("has 1,"), "{log}");
}

#[test]
fn small_tasks_do_not_overtake_a_large_one_but_a_task_without_resources_does() {
    let project = Project::new(
        "steps:
- {resources: {cpus: 1}, timeout: 60s, run: 'until test -e go; do sleep 0.02; done; echo first >>order'}
- {needs: [], resources: {cpus: 2}, run: echo large >>order}
- {needs: [], resources: {cpus: 1}, run: echo small >>order}
- {needs: [], run: 'sleep 0.2; touch go'}",
    );
    project.run("p.yml -j2 --cpus 2").code(0);
    assert_eq!(project.read("order"), "first\nlarge\nsmall\n");
}

#[test]
fn a_task_that_waits_for_a_retry_holds_no_cores() {
    let project = Project::new(
        "resources: {cpus: 1}\nsteps:
- {retry: {times: 1, delay: 50ms}, run: test -e fixed}
- {needs: [], run: touch fixed}",
    );
    project.run("p.yml -j2 --cpus 1").code(0);
}

#[test]
fn a_background_step_keeps_its_share_and_blocks_no_later_step() {
    let server = "- {background: true, resources: {cpus: 2}, run: sleep 1000}\n";
    let project = Project::new(&sweep("resources: {cpus: 1}", ALONE).replacen(
        '\n',
        &format!("\n{server}"),
        1,
    ));
    project.run("p.yml -j3 --cpus 3").code(0).err_lacks("alone");
    project.run("p.yml -j3 --cpus 2").code(0).err_has(&["has 0 beside the background steps"]);
}

#[test]
fn after_a_failure_the_tasks_that_wait_do_not_start() {
    let project = Project::new(&sweep("resources: {cpus: 1}", "echo ${{ n }} >>ran; false"));
    project.run("p.yml -j3 --cpus 1").code(4).errors(1);
    assert_eq!(project.read("ran"), "1\n");
    project.run("p.yml -j3 --cpus 1 --keep-going").code(4);
    assert_eq!(project.read("ran"), "1\n1\n2\n3\n");
}

#[test]
fn a_task_that_has_waited_notices_that_its_script_was_edited() {
    let project = Project::new(&sweep("resources: {cpus: 1}", "sh work.sh"))
        .file("work.sh", "echo 'echo edited' >new; mv new work.sh");
    project
        .run("p.yml -j3 --cpus 1")
        .code(4)
        .out("")
        .err_has(&["work.sh was edited during the sweep"]);
}

#[test]
fn only_a_step_that_reads_its_number_of_cores_runs_again_when_the_number_changes() {
    need!(engine());
    let code = "import os\n#[playbook(reads)]\ndef reads(ctx): print(ctx.name, os.environ['PLAYBOOK_CPUS'])";
    let project = Project::python(
        code,
        &format!(
            "n: 1\nsize: 100m\nresources: {{cpus: '${{{{ n }}}}', memory: '${{{{ size }}}}'}}\nsteps:
- {{needs: [], generates: [], run: echo plain}}
- {{needs: [], generates: [], run: echo boxed, docker: {SHELL}}}
- {{needs: [], generates: [], run: echo script $PLAYBOOK_CPUS}}
- {{needs: [], generates: [], run: echo container $PLAYBOOK_CPUS, docker: {SHELL}}}
- {{needs: [], generates: [], name: host, action: reads}}
- {{needs: [], generates: [], name: image, action: reads, docker: {PYTHON}}}"
        ),
    );
    project.run("p.yml -j1").code(0).out("plain\nboxed\nscript 1\ncontainer 1\nhost 1\nimage 1\n");
    project
        .run("p.yml -j1 --resume --set size=200m --cpus 7 --memory 1m")
        .code(0)
        .out("")
        .err_lacks("alone");
    project
        .run("p.yml -j1 --resume --set n=2")
        .code(0)
        .out("script 2\ncontainer 2\nhost 2\nimage 2\n");
}

#[test]
fn a_wrong_request_or_pool_size_is_refused_with_a_fix() {
    for (request, message) in [
        ("cpus: -1", "between 0.01 and 1000000"),
        ("cpus: 1e300", "between 0.01 and 1000000"),
        ("cpus: many", "`cpus` must be a number"),
        ("cpus: '${{ 0 - 2 }}'", "between 0.01 and 1000000"),
        ("memory: 16", "give its unit"),
        ("parallel: 0", "no task could start"),
        ("cpu: 2", "did you mean `cpus`"),
    ] {
        let project =
            Project::new(&format!("steps: [{{run: echo ran, resources: {{{request}}}}}]"));
        project.fails(3).out("").errors(1).err_has(&[message, "p.yml:1"]);
    }
    let project = Project::new("steps: [{run: echo ran}]");
    project.run("p.yml --memory 16").code(2).err_has(&["with its unit"]);
    project.run("p.yml --cpus 0").code(2).err_has(&["--cpus"]);
}

#[test]
fn playbook_raises_its_limit_on_descriptors_and_steps_get_the_callers() {
    let project = Project::python(
        "import resource\n#[playbook(f)]\ndef f(ctx): print(resource.getrlimit(resource.RLIMIT_NOFILE)[0])",
        &format!(
            "steps:\n- {{matrix: {{n: '${{{{ range(30) | list }}}}'}}, timeout: 90s, run: '{}'}}
- {{run: ulimit -Sn}}\n- {{action: f}}",
            meeting(30).replace("0.02", "0.5")
        ),
    );
    assert_eq!(project.shell("ulimit -Sn 64; $PLAYBOOK -q p.yml -j 30"), "64\n64\n");
}

#[test]
fn a_container_is_limited_to_the_request_unless_it_has_limits_of_its_own() {
    let project = need!(Project::new("").recorded());
    let limits = |request: &str, keys: &str| {
        let docker = format!("docker: {{image: {SHELL}, {keys}}}");
        project.write(
            "p.yml",
            format!("steps: [{{run: 'true', resources: {{{request}}}, {docker}}}]"),
        );
        project.ok();
        let config = project.last_creation()["HostConfig"].take();
        json!([config["NanoCpus"], config["Memory"]])
    };
    let request = "cpus: 0.5, memory: 200m";
    assert_eq!(limits(request, ""), json!([500_000_000, 200 << 20]));
    assert_eq!(limits(request, "cpus: 0.75, memory: 300m"), json!([750_000_000, 300 << 20]));
    assert_eq!(limits(request, "reuse: true"), json!([null, null]));
    project.write("../proxy/info.json", r#"{"NCPU": 1}"#);
    assert_eq!(limits("cpus: 5000", ""), json!([1_000_000_000, null]));
    project.write("../proxy/info.json", r#"{"CpuCfsQuota": false}"#);
    assert_eq!(limits("cpus: 1", ""), json!([null, null]));
}

#[test]
fn a_remote_engine_has_a_pool_of_its_own() {
    // The engine listens on the loopback interface of its own network namespace.
    let other = need!(OtherEngine::start("apart", &["--host", "tcp://127.0.0.1:2375"]));
    let project = Project::new(&format!(
        "docker: {{image: {SHELL}, host: 'tcp://127.0.0.1:2375'}}\nsteps:
- {{resources: {{memory: 100m}}, run: 'true'}}\n- {{resources: {{cpus: 5000}}, run: 'true'}}"
    ));
    let log = project.shell(&format!(
        "nsenter --net=/proc/{}/ns/net $PLAYBOOK p.yml --memory 1m 2>&1",
        other.process.id()
    ));
    assert!(!log.contains("Step 1 asks"), "{log}");
    assert!(log.contains("`cpus: 5000`, and the pool of the engine that this machine"), "{log}");
}

#[test]
fn a_slurm_job_gets_the_request_and_takes_nothing_from_the_pool() {
    let cluster = need!(SlurmCluster::start(None));
    let show = r#"run: 'echo $PLAYBOOK_CPUS $(squeue -hj $SLURM_JOB_ID -o "%C %m")'"#;
    let project = cluster.configure(Project::new(&format!(
        "resources: {{cpus: 2.5, memory: 300m}}\nsteps:
- {{slurm: true, {show}}}
- {{slurm: {{cpus: 4, memory: 400m}}, {show}}}
- {{slurm: {{options: [-c2, --mem-per-cpu=250]}}, {show}}}
- {{slurm: true, run: ulimit -Sn}}"
    )));
    let printed = project.shell("ulimit -Sn 500; $PLAYBOOK -q p.yml --cpus 1 --memory 1m 2>&1");
    assert_eq!(printed, "3 3 300M\n3 4 400M\n3 2 250M\n500\n");
}

#[test]
fn over_ssh_the_pool_is_the_remote_machines() {
    let machine = need!(RemoteMachine::start());
    machine.add_to_profile(
        "taskset -pc $(awk -F'[-,\t]' '/^Cpus_allowed_list/ {print $2}' /proc/self/status) $$",
    );
    let project =
        machine.configure(Project::new(&sweep("remote: far, resources: {cpus: 1}", ALONE)));
    project.run("p.yml -j3 --cpus 64").code(0).err_lacks("alone");

    // The remote task runs alone in its pool, and leaves this machine to the local task.
    project.write(
        "p.yml",
        "steps:
- {remote: far, resources: {cpus: 2}, run: 'until test -e ~/go; do sleep 0.02; done; test $PLAYBOOK_CPUS = 2'}
- {id: local, needs: [], resources: {cpus: 1}, run: 'until test -e go; do sleep 0.02; done'}
- {needs: [local], run: touch done}",
    );
    let running = project.start("p.yml -j2 --cpus 1");
    eventually("a warning", || running.so_far().err.contains("the pool of far has 1,"));
    project.write("go", "");
    eventually("the local steps", || project.has("done"));
    machine.shell("touch go");
    running.wait().code(0);
}
