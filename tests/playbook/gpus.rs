//! GPUs, with no card: the requests that a real engine gets, and lending from a stand-in driver.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::docker::SHELL;
use crate::support::engines::OtherEngine;
use crate::support::{Project, eventually};

/// With a driver that has `cards` cards, whose UUIDs no other test has.
pub fn with_cards(cards: usize, playbook: &str) -> Project {
    let project = Project::new(playbook);
    let lines: Vec<_> =
        (0..cards).map(|index| format!("echo {index}, {}\n", uuid(&project, index))).collect();
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    project
        .executable("bin/nvidia-smi", &format!("#!/bin/sh\n{}", lines.concat()))
        .env("PATH", path)
}

pub fn uuid(project: &Project, index: usize) -> String {
    format!(
        "GPU-{index}{}",
        &project.path("..").canonicalize().unwrap().file_name().unwrap().to_string_lossy()[13..]
    )
}

fn holding(cards: usize) -> String {
    format!(
        "steps: [{{run: 'echo got $CUDA_VISIBLE_DEVICES.; until test -e go; do sleep 0.05; done', resources: {{gpus: {cards}}}}}]"
    )
}

#[test]
fn two_runs_never_get_the_same_card_and_a_killed_one_frees_its_own() {
    let project = with_cards(3, &holding(2)).file("one.yml", holding(1));
    let mut first = project.start("p.yml");
    first.sees("got 0,1.");
    let mut second = project.start("one.yml");
    second.sees("got 2.");
    let mut third = project.start("p.yml");
    eventually("word of the wait", || {
        third.so_far().err.contains("Waiting for 2 GPUs: 3 of 3 in use")
    });
    assert_eq!(third.so_far().out, "");
    first.signal(Signal::SIGKILL);
    third.sees("got 0,1.");
    project.write("go", "");
    second.wait().code(0);
    third.wait().code(0);
}

#[test]
fn another_user_waits_for_the_card_too() {
    let project = with_cards(1, &holding(1));
    let mut ours = project.start("p.yml");
    ours.sees("got 0.");
    let project = project.as_stranger();
    let theirs = project.start("p.yml");
    eventually("word of the wait", || theirs.so_far().err.contains("Waiting for 1 GPU"));
    theirs.signal(Signal::SIGINT);
    theirs.wait().code(130).out("");
}

#[test]
fn the_pool_is_what_the_variable_leaves_and_never_the_cpu() {
    let project = with_cards(3, &holding(2)).file("go", "");
    assert_eq!(project.shell("CUDA_VISIBLE_DEVICES=2,0 $PLAYBOOK p.yml"), "got 2,0.\n");
    project
        .write("p.yml", "steps: [{run: echo $CUDA_VISIBLE_DEVICES, docker: {image: a, gpus: 2}}]");
    project.run("p.yml --no-docker").code(0).out("0,1\n");
    let project = project.file("p.yml", holding(2)).env("CUDA_VISIBLE_DEVICES", "1");
    project.fails(1).out("").err_has(&["needs 2 GPUs, and this machine offers 1"]);
    let project =
        project.executable("bin/nvidia-smi", "#!/bin/sh\necho 'no driver is loaded'; exit 9");
    project.fails(1).out("").err_has(&["no driver is loaded"]);
    project.env("PATH", "/nowhere").fails(1).err_has(&["nvidia-smi"]);
}

#[test]
fn each_mig_slice_is_lent_like_a_card() {
    let meet = "touch at${{ n }}; until [ -e at1 -a -e at2 -a -e at3 ]; do sleep 0.02; done; echo $CUDA_VISIBLE_DEVICES >got${{ n }}";
    let project = with_cards(
        0,
        &format!(
            "steps: [{{matrix: {{n: [1, 2, 3]}}, resources: {{gpus: 1}}, timeout: 60s, run: '{meet}'}}]"
        ),
    );
    let (whole, parted) = (uuid(&project, 0), uuid(&project, 1));
    let listing = format!(
        "GPU 0: NVIDIA A100 (UUID: {whole})\nGPU 1: NVIDIA A100 (UUID: {parted})
  MIG 3g.40gb     Device  0: (UUID: MIG-a{parted})\n  MIG 3g.40gb     Device  1: (UUID: MIG-b{parted})"
    );
    let project = project.executable("bin/nvidia-smi", &format!("#!/bin/sh\necho '{listing}'"));
    project.run("p.yml -j3").code(0);
    assert_eq!(project.shell("cat got? | sort"), format!("0\nMIG-a{parted}\nMIG-b{parted}\n"));
}

#[test]
fn an_index_among_cards_of_different_models_must_be_counted_by_bus() {
    let project = with_cards(0, "steps: [{resources: {gpus: 1}, run: echo $CUDA_VISIBLE_DEVICES}]");
    let listing = format!(
        "GPU 0: Tesla T4 (UUID: {})\nGPU 1: NVIDIA A100 (UUID: {})",
        uuid(&project, 0),
        uuid(&project, 1)
    );
    let project = project
        .executable("bin/nvidia-smi", &format!("#!/bin/sh\necho '{listing}'"))
        .env("CUDA_VISIBLE_DEVICES", "0");
    project.fails(1).err_has(&["CUDA_DEVICE_ORDER=PCI_BUS_ID"]);
    project.env("CUDA_DEVICE_ORDER", "PCI_BUS_ID").ok().out("0\n");
}

#[test]
fn amds_cards_are_lent_too() {
    let id = format!("{:016x}", crate::support::free_port());
    let listing = format!(
        "=== Unique ID ===\nGPU[0]\t\t: Unique ID: 0x1{}\nGPU[1]\t\t: Unique ID: 0x{}",
        &id[1..],
        id.trim_start_matches('0')
    );
    let project = Project::new("steps: [{resources: {gpus: 1}, run: 'echo $ROCR_VISIBLE_DEVICES ${HIP_VISIBLE_DEVICES-unset}'}]")
        .executable("bin/rocm-smi", &format!("#!/bin/sh\necho '{listing}'"));
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    let (project, _proxy) =
        need!(project.env("PATH", path).env("HIP_VISIBLE_DEVICES", "1").recorded());
    project.ok().out(&format!("GPU-{id} unset\n"));
    let asked = |keys: &str| {
        project.write(
            "p.yml",
            format!("steps: [{{run: echo cpu, docker: {{image: {SHELL}, {keys}}}}}]"),
        );
        project.fails(1).out("");
        project.last_creation()["HostConfig"].take()
    };
    assert_eq!(
        asked("gpus: 1")["DeviceRequests"],
        json!([{"DeviceIDs": ["1"], "Capabilities": [["gpu", "amd"]]}])
    );
    assert!(asked("devices: [amd.com/gpu=0]")["ShmSize"].as_u64() >= Some(1 << 30));
    project.write("../proxy/info.json", r#"{"DiscoveredDevices": [{"ID": "amd.com/gpu=1"}]}"#);
    assert_eq!(
        asked("gpus: 1")["DeviceRequests"],
        json!([{"Driver": "cdi", "DeviceIDs": ["amd.com/gpu=1"]}])
    );
}

#[test]
fn a_python_worker_ends_with_its_lease() {
    let code = "import atexit, os\natexit.register(print, 'freed')\n#[playbook(f)]\ndef f(c): print(os.environ['CUDA_VISIBLE_DEVICES'])";
    with_cards(1, "whitelist: [f.py]\nresources: {gpus: 1}\nsteps: [{action: f}, {action: f}]")
        .file("f.py", code)
        .ok()
        .out("0\nfreed\n0\nfreed\n");
}

#[test]
fn the_engine_is_asked_in_the_way_that_it_understands() {
    let (project, _proxy) = need!(with_cards(2, "").recorded());
    let asked = |keys: &str| -> Value {
        project.write(
            "p.yml",
            format!("steps: [{{run: echo on the cpu, docker: {{image: {SHELL}, {keys}}}}}]"),
        );
        project.fails(1).out("").err_has(&["Container Toolkit"]);
        project.last_creation()["HostConfig"].take()
    };
    let plain = |key: &str, value: Value| json!([{key: value, "Capabilities": [["gpu"]]}]);
    let cdi = |name: &str| json!([{"Driver": "cdi", "DeviceIDs": [name]}]);
    assert_eq!(asked("gpus: all")["DeviceRequests"], plain("Count", json!(-1)));
    assert_eq!(
        asked("gpus: [0, GPU-b]")["DeviceRequests"],
        plain("DeviceIDs", json!(["0", "GPU-b"]))
    );
    assert_eq!(asked("gpus: 1")["DeviceRequests"], plain("DeviceIDs", json!([uuid(&project, 0)])));
    assert_eq!(asked("gpus: [nvidia.com/gpu=1]")["DeviceRequests"], cdi("nvidia.com/gpu=1"));
    assert_eq!(
        asked("devices: [vendor.example/tpu=0]")["DeviceRequests"],
        cdi("vendor.example/tpu=0")
    );
    assert!(asked("gpus: all")["ShmSize"].as_u64() >= Some(1 << 30));
    assert_eq!(asked("gpus: all, shm_size: 1m")["ShmSize"], 1 << 20);

    // The keys of playbook-rs's own GPU example, on an engine that has no such runtime.
    let port = crate::support::free_port();
    let example = asked(&format!(
        "runtime: nvidia, gui: False, ports: ['127.0.0.1:{port}:6006'], volumes: ['.:/workspace/build']"
    ));
    assert_eq!(
        (&example["Runtime"], &example["DeviceRequests"]),
        (&Value::Null, &plain("Count", json!(-1)))
    );

    project.write(
        "../proxy/info.json",
        r#"{"DiscoveredDevices": [{"Source": "cdi", "ID": "nvidia.com/gpu=all"}]}"#,
    );
    assert_eq!(asked("gpus: all")["DeviceRequests"], cdi("nvidia.com/gpu=all"));
    project.left_nothing();
}

#[test]
fn an_engine_with_the_runtime_uses_it() {
    let other = need!(OtherEngine::start("docker", &["--add-runtime", "nvidia=runc"]));
    let step = |keys: &str| {
        format!(
            "- {{run: echo $NVIDIA_VISIBLE_DEVICES, docker: {{image: {SHELL}, runtime: nvidia, {keys}}}}}\n"
        )
    };
    // An idle, reused container must not keep the only free card from the next step.
    let steps = ["", "gpus: all", "gpus: 1, reuse: true", "gpus: 1", "gpus: 1, reuse: true"]
        .map(step)
        .concat();
    let project = with_cards(2, &format!("steps:\n{steps}"))
        .env("DOCKER_HOST", other.address())
        .env("CUDA_VISIBLE_DEVICES", "1");
    project.ok().out(&format!("all\n{}", format!("{}\n", uuid(&project, 1)).repeat(4)));
}
