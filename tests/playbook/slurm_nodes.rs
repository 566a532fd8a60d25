//! Tests of steps that run as several ranks, on a real Slurm cluster of three nodes.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::slurm_arrays::steps_work_under;
use crate::support::docker::{SHELL, engine};
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, eventually};

fn sorted(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort_unstable();
    lines
}

#[test]
fn each_rank_knows_its_place_and_rank_0_gives_the_result() {
    let cluster = need!(SlurmCluster::with_three_nodes(None));
    let playbook = indoc! {r"
        steps:
        - id: all
          slurm: {nodes: 3, tasks_per_node: 2, setup: export TOOL=1.2, KEYS}
          resources: {gpus: 1}
          run: |
            printf '%s ' $RANK $LOCAL_RANK $NODE_RANK $WORLD_SIZE $LOCAL_WORLD_SIZE
            touch port$MASTER_PORT at$RANK
            until [ $(ls at* | wc -l) = 6 ]; do sleep 0.05; done
            echo $(hostname) $MASTER_ADDR $CUDA_VISIBLE_DEVICES $TOOL
            echo rank=$RANK >$PLAYBOOK_OUTPUT
        - run: echo result ${{ steps.all.rank }} $(ls port* | wc -l)
    "};
    for keys in ["", "array: true", "pack: 1"] {
        let project = cluster.configure(Project::new(&playbook.replace("KEYS", keys)));
        let finished = project.ok().err_has(&["runs on n1, n2, n3"]);
        let ranks = (0..6).map(|rank| {
            format!("{rank} {} {} 6 2 n{} n1 0,1 1.2", rank % 2, rank / 2, rank / 2 + 1)
        });
        let expected: Vec<_> = ranks.chain(["result 0 1".into()]).collect();
        assert_eq!(sorted(&finished.out), expected, "{keys}");
        cluster.wait_until_idle();
    }
}

#[test]
fn ranks_packs_and_large_sweeps_stay_inside_an_allocation() {
    let cluster = need!(SlurmCluster::with_three_nodes(None));
    let project = cluster.configure(Project::new(indoc! {"
        steps:
        - {slurm: {nodes: 3}, run: echo $RANK $(hostname)}
        - {slurm: {pack: 1}, run: echo packed}
        - {slurm: {array: true}, run: echo alone}
    "}));
    let printed = project.shell("salloc -N3 $PLAYBOOK p.yml");
    assert_eq!(sorted(&printed), ["0 n1", "1 n2", "2 n3", "alone", "packed"]);
    assert_eq!(cluster.jobs("all").len(), 1);
}

#[test]
fn a_job_that_its_partition_can_never_run_fails() {
    let cluster = need!(SlurmCluster::start(None));
    cluster.shell("scontrol update partitionname=main maxtime=60");
    let project = cluster.configure(Project::new(indoc! {"
        steps:
        - {run: x, needs: [], slurm: {nodes: 2}}
        - {run: x, needs: [], slurm: {time: 2h, array: true}}
    "}));
    project.run("p.yml --keep-going").code(1).err_has(&[
        "it asks for 2 nodes, and the partition main gives at most 1",
        "it asks for 2h, and the partition main gives at most 1h",
    ]);
    cluster.wait_until_idle();
}

#[test]
fn one_failure_stops_all_ranks() {
    let cluster = need!(SlurmCluster::with_three_nodes(None));
    let project = cluster.configure(Project::new(indoc! {"
        steps:
        - slurm: {nodes: 3}
          run: |
            [ $RANK = 1 ] && trap '' TERM
            touch at$RANK
            [ $RANK = 2 ] || sleep 1000
            until [ -e at0 -a -e at1 ]; do sleep 0.05; done; exit 7
    "}));
    let project = project.env("PLAYBOOK_GRACE", "300ms");
    project.fails(4).err_has(&["exit code 7, in rank 2 on n3"]);
    cluster.wait_until_idle();
    project.write("p.yml", "steps: [{run: x, slurm: {nodes: 3, setup: 'test $(hostname) != n2'}}]");
    project.fails(4).err_has(&["the `setup` of job", "failed, in rank 1 on n2"]);
    cluster.wait_until_idle();
}

#[test]
fn the_setup_of_a_rank_knows_its_place_and_export_limits_its_variables() {
    let cluster = need!(SlurmCluster::with_three_nodes(None));
    let playbook = indoc! {r#"
        steps:
        - run: echo $SEEN ${MINE-unset}
          slurm:
            nodes: 2
            tasks_per_node: 2
            setup: export SEEN="$RANK $LOCAL_RANK $NODE_RANK $WORLD_SIZE $LOCAL_WORLD_SIZE"
            KEY
    "#};
    let keys = [("", "mine"), ("array: true", "mine"), ("options: ['--export=PATH']", "unset")];
    for (key, mine) in keys {
        let project = cluster.configure(Project::new(&playbook.replace("KEY", key)));
        let project = project.env("MINE", "mine");
        let ranks = (0..4).map(|rank| format!("{rank} {} {} 4 2 {mine}", rank % 2, rank / 2));
        assert_eq!(sorted(&project.ok().out), ranks.collect::<Vec<_>>(), "{key}");
    }
    let project = Project::new("steps: [{run: 'echo ${MINE-unset}', slurm: {array: true}}]");
    let project = cluster.configure(project).env("MINE", "mine").env("SLURM_EXPORT_ENV", "PATH");
    project.ok().out("unset\n").err_has(&["`SLURM_EXPORT_ENV` does not carry over"]);
}

#[test]
fn ranks_run_functions_and_containers_and_are_reused_by_what_any_rank_has_read() {
    need!(engine());
    let cluster = need!(SlurmCluster::with_three_nodes(None));
    let code = indoc! {r#"
        import os
        #[playbook(f)]
        def f(ctx):
            if os.environ["RANK"] == "1":
                print("read", ctx["width"])
            return os.environ["RANK"] + "/" + os.environ["WORLD_SIZE"]
    "#};
    let playbook = format!(
        "whitelist: [f.py]
width: 1
slurm: {{nodes: 2}}
steps:
- {{id: f, action: f, sources: [f.py]}}
- {{run: 'echo $RANK ${{{{ steps.f }}}}', docker: {SHELL}, tags: [box]}}"
    );
    let project = cluster.configure(Project::new(&playbook)).file("f.py", code);
    assert_eq!(sorted(&project.ok().out), ["0 0/2", "1 0/2", "read 1"]);
    project.run("p.yml --skip-tags box").code(0).out("");
    project.run("p.yml --skip-tags box -s width=2").code(0).out("read 2\n");
    project.write("p.yml", playbook.replace("nodes: 2", "nodes: 3"));
    project.run("p.yml --skip-tags box -s width=2").code(0).out("read 2\n");
    project.left_nothing();
}

#[test]
fn artifacts_hold_what_the_last_rank_has_written() {
    let cluster = need!(SlurmCluster::with_three_nodes(None));
    let project = cluster.configure(Project::new(indoc! {"
        steps:
        - slurm: {nodes: 2}
          artifacts: {paths: [shard*], to: out}
          run: |
            [ $RANK = 0 ] || { until [ -e shard0 ]; do sleep 0.05; done; sleep 0.5; }
            touch shard$RANK
    "}));
    project.ok();
    assert_eq!(project.shell("ls out"), "shard0\nshard1\n");
}

#[test]
fn steps_work_as_a_rank_behind_a_login_node() {
    let machine = need!(RemoteMachine::start());
    let cluster = need!(SlurmCluster::with_three_nodes(Some(&machine)));
    steps_work_under("nodes: 1}\nremote: {host: far", machine.configure(Project::new("")));
    let playbook = "steps: [{remote: far, slurm: {nodes: 3}, run: echo $RANK $(hostname)}]";
    let finished = machine.configure(Project::new(playbook)).ok();
    assert_eq!(sorted(&finished.out), ["0 n1", "1 n2", "2 n3"]);
    cluster.wait_until_idle();
}

#[test]
fn interrupted_killed_or_cancelled_ranks_leave_no_job() {
    let cluster = need!(SlurmCluster::with_three_nodes(None));
    let project = cluster
        .configure(Project::new("steps: [{slurm: {nodes: 3}, run: echo waiting; sleep 1000}]"));
    for signal in [Some(Signal::SIGINT), Some(Signal::SIGKILL), None] {
        let running = project.start("p.yml");
        eventually("three ranks", || running.so_far().out.matches("waiting").count() == 3);
        if let Some(signal) = signal {
            running.signal(signal);
            assert_eq!(running.wait().status, (signal == Signal::SIGINT).then_some(130));
        } else {
            cluster.shell("scancel --user=root");
            running.wait().code(4).err_has(&["was cancelled"]);
        }
        cluster.wait_until_idle();
    }
}

#[test]
fn mistakes_in_the_keys_are_found_before_the_first_step() {
    for (keys, message) in [
        ("slurm: {nodes: 0}", "`nodes` must be from 1 to 10000"),
        ("slurm: {pack: 10001}", "`pack` must be from 1 to 10000"),
        ("slurm: {nodes: 200, tasks_per_node: 200}", "this makes 40000 ranks"),
        ("slurm: {address: 'a:80'}", "no address"),
        ("slurm: {signal: KILL}", "cannot catch SIGKILL"),
        ("slurm: {signal: {name: SOON}}", "there is no signal `SOON`"),
        ("slurm: {time: 5m, signal: {before: 5m}}", "as soon as the step starts"),
        ("slurm: {nodes: 2}, docker: {image: a, ports: [80]}", "`ports` cannot be used"),
    ] {
        let project = Project::new(&format!("steps: [{{run: echo first}}, {{run: x, {keys}}}]"));
        project.fails(3).out("").err_has(&[message]);
    }
}

#[test]
fn all_ranks_together_count_towards_the_policy() {
    let policy = "steps: {max: {cpus: 4, memory: 4g, gpus: 4}}";
    for (keys, code) in [
        ("slurm: {nodes: 2, tasks_per_node: 2, memory: 2g, gpus: 2}", 0),
        ("slurm: {nodes: 2, cpus: 2, options: [--gpus=4]}", 0),
        ("slurm: {nodes: 2, tasks_per_node: 2}, resources: {cpus: 1, memory: 1g, gpus: 1}", 0),
        ("slurm: {nodes: 5}", 5),
        ("slurm: {tasks_per_node: 3, cpus: 2}", 5),
        ("slurm: {nodes: 2, memory: 3g}", 5),
        ("slurm: {nodes: 2, gpus: 3}", 5),
        ("slurm: {tasks_per_node: 3, options: [--gpus-per-task=2]}", 5),
        ("slurm: {tasks_per_node: 3}, resources: {gpus: 2}", 5),
        ("slurm: {nodes: 2}, docker: {image: a, memory: 3g}", 5),
    ] {
        let project =
            Project::new(&format!("steps: [{{run: x, {keys}}}]")).file("policy.yml", policy);
        project.run("check p.yml --policy policy.yml").code(code);
    }
}

#[test]
#[ignore = "waits for Slurm to notice a lost node"]
fn ranks_that_lose_a_node_are_retried_on_others() {
    let cluster = need!(SlurmCluster::start_with(3, "SlurmdTimeout=15", None));
    let project = cluster.configure(Project::new(indoc! {"
        steps:
        - slurm: {nodes: 2}
          retry: 1
          run: echo $(hostname); test -e again || sleep 1000
    "}));
    let running = project.start("p.yml");
    eventually("two ranks", || sorted(&running.so_far().out) == ["n1", "n2"]);
    cluster.cut_power("n2");
    project.write("again", "");
    let finished = running.wait().code(0).err_has(&["lost its node"]);
    assert_eq!(sorted(&finished.out), ["n1", "n1", "n2", "n3"]);
}

#[test]
#[ignore = "needs PyTorch: run it under `tests/on-platform torch`"]
fn torch_reduces_a_tensor_over_three_nodes() {
    let cluster = need!(SlurmCluster::with_three_nodes(None));
    let code = indoc! {r#"
        import socket
        import torch
        import torch.distributed as dist

        #[playbook(reduce)]
        def reduce(ctx):
            dist.init_process_group("gloo")
            total = torch.tensor([dist.get_rank() + 1.0])
            dist.all_reduce(total)
            hosts = [None] * dist.get_world_size()
            dist.all_gather_object(hosts, socket.gethostname())
            dist.destroy_process_group()
            return f"{total.item()} {' '.join(hosts)}"
    "#};
    let project = cluster.configure(Project::new(indoc! {"
        whitelist: [f.py]
        steps:
        - {id: sum, action: reduce, slurm: {nodes: 3, tasks_per_node: 2}}
        - run: echo ${{ steps.sum }} >sum
    "}));
    let project = project.file("f.py", code);
    project.ok();
    assert_eq!(project.read("sum"), "21.0 n1 n1 n2 n2 n3 n3\n");
}
