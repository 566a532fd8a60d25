//! Tests that run the playbooks in `examples/` as the README describes.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::docker::{Image, PYTHON, engine};
use crate::support::docker_project::DockerProject;
use crate::support::registry::Registry;
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, eventually, free_port, installed, repository};

fn with_examples() -> Project {
    let project = Project::new("");
    let [examples, dist] = ["examples", "plugins/dist"].map(repository);
    project.shell(&format!(
        "mkdir plugins; cp -r '{}' .; cp -r '{}' plugins",
        examples.display(),
        dist.display()
    ));
    project
}

#[test]
fn the_hello_example_greets_from_python_a_shell_and_a_plugin() {
    let out = with_examples()
        .run("examples/hello/hello.yml --set who=Ada")
        .code(0)
        .err_lacks("warning")
        .out;
    let lines: Vec<_> = out.lines().collect();
    assert!(
        lines[0].starts_with("Hello from Python 3.") && lines[0].ends_with(" on the host, Ada!"),
        "{out}"
    );
    assert!(lines[1].starts_with("Hello from the shell"), "{out}");
    assert_eq!(lines[2..], ["Hello from the sandbox, Ada!"]);
}

#[test]
fn the_pipeline_example_finds_each_samples_variants_and_reuses_its_work() {
    let project = with_examples();
    let run = |arguments| {
        project.shell(&format!(
            "cd examples/pipeline; '{}' -q run {arguments}",
            env!("CARGO_BIN_EXE_playbook")
        ))
    };
    let variants = "treated_1\t52\tT>C\ntreated_1\t117\tG>A\ntreated_2\t117\tG>A";
    assert_eq!(run("").trim(), variants);
    assert_eq!(run(""), "");
    assert_eq!(run("min_depth=100"), "");
    assert_eq!(project.read("examples/pipeline/out/variants.tsv"), "");
}

#[test]
fn the_hello_example_runs_in_containers() {
    need!(engine());
    let project = with_examples();
    let file = "examples/hello/container.yml";
    // Tests pull from no public registry.
    let local = project.read(file).replace("python:3.13-slim", PYTHON);
    assert!(local.contains(PYTHON));
    project.write(file, local);
    let out = project.run(file).code(0).err_lacks("warning").out;
    let lines: Vec<_> = out.lines().collect();
    assert!(
        lines[0].ends_with("on the container, world!") && lines[2].ends_with("on the host, world!"),
        "{out}"
    );
    assert_eq!(lines[1], "Hello from the sandbox, world!");
}

#[test]
fn the_search_example_tests_its_best_network_and_keeps_its_trials() {
    let project = with_examples();
    let file = "examples/train/search.yml";
    let written = project.read(file);
    let run = |trials| {
        project.write(file, written.replace("trials: 20", &format!("trials: {trials}")));
        project.run(file).code(0)
    };
    assert!(run(2).err_lacks("warning").out.contains("has a test accuracy of"));
    run(3).err_has(&["3 ok, 3 reused"]);
}

#[test]
fn the_training_example_learns_with_its_layered_settings() {
    let project = with_examples();
    let out = project.run("examples/train/train.yml").code(0).err_lacks("warning").out;
    let accuracy = |model: &str| -> f64 {
        out.split_once(&format!("{model}: accuracy ")).unwrap().1[..4].parse().unwrap()
    };
    assert!(accuracy("linear") < 0.75 && accuracy("network") > 0.9, "{out}");

    project
        .run("examples/train/train.yml --set optimizer.lr=0.01 --vars examples/train/quick.yml")
        .code(0);
    let saved: Value = serde_json::from_str(&project.read("out/spirals/linear.json")).unwrap();
    assert_eq!(
        saved["context"]["optimizer"],
        serde_json::json!({"lr": 0.01, "momentum": 0, "decay": 0.98})
    );
    assert_eq!(saved["context"]["epochs"], 2);
    project
        .run("examples/train/train.yml --set epochs=1 --set at_least=1.1")
        .code(4)
        .err_has(&["no model reaches"]);
}

#[test]
fn the_sweep_example_is_interrupted_and_resumed_without_repeating_a_task() {
    need!(engine());
    let project = with_examples();
    let file = "examples/train/sweep.yml";
    project.write(file, project.read(file).replace("python:3.13-slim", PYTHON));
    let finished = |events: &str, status: &str| -> Vec<String> {
        let text = project.read(events);
        let events = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let runs = events.filter(|event| event["label"] == "fit" && event["status"] == status);
        runs.map(|event| event["result"]["model"].to_string()).collect()
    };
    let running = project.start(&format!("{file} -j1 --json first"));
    eventually("two finished runs", || finished("first", "ok").len() >= 2);
    running.signal(Signal::SIGINT);
    running.wait().code(130).err_lacks("warning");
    project.left_nothing();

    let out = project.run(&format!("{file} -j1 --resume --json second")).code(0).out;
    let done = finished("first", "ok");
    assert_eq!(finished("second", "reused"), done);
    assert_eq!(finished("second", "ok").len(), 6 - done.len());
    assert!(done.iter().all(|model| !out.contains(&format!("{}: epoch", model.trim_matches('"')))));
    let report = project.read("out/sweep/report.txt");
    let accuracy: f64 = report.split_whitespace().last().unwrap().parse().unwrap();
    assert!(report.starts_with("Best of 6: w") && accuracy > 0.9, "{report}");
}

#[test]
fn the_plugin_examples_run_each_kind_of_plugin() {
    let project = with_examples();
    let expected = "Hello from the sandbox, Ada!\nHooray for Ada!\nHooray for Ada!\n";
    let under_policy = "examples/plugins/plugins.yml --policy examples/plugins/policy.yml";
    project.run("examples/plugins/plugins.yml").code(0).out(expected).err_lacks("WARN");
    project.run(under_policy).code(0).out(expected);
    project.shell("sed -i 's/.bash.}/[]}/' examples/plugins/policy.yml");
    project.run(under_policy).code(5).out("");

    let runbook = "examples/plugins/RUNBOOK.md --from plugins/dist/runbook.wasm";
    project.run(runbook).code(0).out("This is Linux.\n1 2 3\n");
    project.run(&format!("{runbook} -- --list")).code(0).out("Look around\nCount\n");
    project.write("p.yml", project.run(&format!("import {runbook}")).code(0).out);
    project.ok().out("This is Linux.\n1 2 3\n");

    need!(engine());
    project
        .run("examples/plugins/guarded.yml")
        .code(5)
        .out("Hello from the sandbox, the workspace!\n");
}

#[test]
fn the_integration_example_passes_against_a_real_redis() {
    need!(engine().and(installed("redis-server")));
    let project = with_examples();
    let redis = Image::with_programs(&project, "redis-server redis-cli");
    let file = "examples/integration/test.yml";
    project.write(
        file,
        project.read(file).replace("python:3.13-slim", PYTHON).replace("redis:7", &redis.name),
    );
    assert!(
        project.shell("cd examples/integration; $PLAYBOOK test.yml 2>&1").contains("Ran 2 tests")
    );
}

#[test]
fn the_gpu_example_requests_one_gpu_from_the_engine() {
    let project = need!(
        with_examples().executable("bin/nvidia-smi", "#!/bin/sh\necho 0, GPU-example").recorded()
    );
    project.write(
        "examples/gpu/train.yml",
        project.read("examples/gpu/train.yml").replace("pytorch/pytorch", PYTHON),
    );
    let said = project.shell("PATH=$PWD/bin:$PATH; cd examples/gpu; ! $PLAYBOOK train.yml 2>&1");
    assert!(said.contains("Using GPU 0") && !said.contains("warning"), "{said}");
    assert_eq!(
        project.last_creation()["HostConfig"]["DeviceRequests"][0]["DeviceIDs"][0],
        "GPU-example"
    );
}

#[test]
fn the_delivery_example_deploys_and_rolls_back_a_broken_version() {
    let registry = need!(Registry::start());
    let project = need!(DockerProject::new()).with(|project| project.logged_in(&registry.address));
    // The builder image gets the host's C compiler.
    project.sh(r"mkdir root; own=$(dirname $(cc -print-libgcc-file-name)); libs=$(dirname $(realpath $(cc -print-file-name=libc.a)))
        cp -aL --parents /usr/include/{*.h,sys,net*,linux,asm*,*-linux-gnu} $own/{include,*.o,libgcc*.a,liblto*} $libs/{crt*.o,libc.a} root 2>/dev/null || true");
    let builder = Image::with_programs(&project, "cc as ld $(cc -print-prog-name=cc1)");
    let example =
        |file: &str| std::fs::read_to_string(repository("examples/delivery").join(file)).unwrap();
    let playbook = example("deliver.yml")
        .replace("gcc:14", &builder.name)
        .replace("busybox:1.37", "BASE")
        .replace("service: greeter", "service: NAME");
    project.put("p.yml", &playbook).put("greeter.c", &example("greeter.c"));
    let port = free_port();
    let deliver = |flags: &str| {
        project.run(&format!(
            "p.yml -s registry={}/{} -s port={port} {flags}",
            registry.address, project.name
        ))
    };
    let page = || project.sh(&format!("curl -sS http://127.0.0.1:{port}/"));

    deliver("").code(0).out("Hello from version 1.0\n").err_lacks("warning");
    assert_eq!(page(), "Hello from version 1.0\n");
    assert_eq!(
        registry.home.shell("ls storage/docker/registry/v2/repositories/*/greeter/_manifests/tags"),
        "1.0\n"
    );
    project.sh("sed -i 's/int main(void) {/& return 3;/' greeter.c");
    deliver("-s version=1.1").code(4).err_has(&["the service `greeter`"]).err_lacks("Pushing");
    deliver("-s version=1.1 --skip-tags test")
        .code(4)
        .err_has(&["the previous one is running again"]);
    assert_eq!(page(), "Hello from version 1.0\n");
}

#[test]
fn the_sweep_example_gives_the_same_results_on_the_host_over_ssh_and_on_slurm() {
    need!(engine());
    let machine = need!(RemoteMachine::start());
    let cluster = need!(SlurmCluster::start(None));
    let file = "examples/train/sweep.yml";
    let results = [("-p here", ""), ("-p ssh", "Connecting to far"), ("-p slurm", "runs on node")]
        .map(|(profile, message)| {
            let project = machine.configure(cluster.configure(with_examples()));
            project.write(file, project.read(file).replace("python:3.13-slim", PYTHON));
            project
                .run(&format!("{file} {profile} -s epochs=5"))
                .code(0)
                .err_has(&[message])
                .err_lacks("warning");
            let weights = project
                .shell("ls out/sweep/w*.json")
                .lines()
                .map(|file| {
                    serde_json::from_str::<Value>(&project.read(file)).unwrap()["layers"].take()
                })
                .collect::<Vec<_>>();
            (project.read("out/sweep/report.txt"), weights)
        });
    let (report, weights) = &results[0];
    assert!(
        report.starts_with("Best of 6")
            && weights.iter().filter(|layers| layers.is_array()).count() == 6
    );
    assert_eq!([&results[1], &results[2]], [&results[0]; 2]);
}
