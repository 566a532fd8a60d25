//! Tests of GPUs that need no hardware: reservations with a fake driver, and the requests that a
//! real engine gets.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::docker::SHELL;
use crate::support::engines::OtherEngine;
use crate::support::{Project, eventually};

/// Creates a project with a fake `nvidia-smi` that lists `count` GPUs.
pub fn with_fake_gpus(count: usize, playbook: &str) -> Project {
    let project = Project::new(playbook);
    let lines: Vec<_> =
        (0..count).map(|index| format!("echo {index}, {}\n", gpu_uuid(&project, index))).collect();
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    project
        .executable("bin/nvidia-smi", &format!("#!/bin/sh\n{}", lines.concat()))
        .env("PATH", path)
}

/// Returns the UUID of a fake GPU. No other test has the same, so reservations do not collide.
pub fn gpu_uuid(project: &Project, index: usize) -> String {
    format!(
        "GPU-{index}{}",
        &project.path("..").canonicalize().unwrap().file_name().unwrap().to_string_lossy()[13..]
    )
}

/// Returns a playbook whose step reserves that many GPUs until the file `go` exists.
fn reserving(cards: usize) -> String {
    format!(
        "steps: [{{run: 'echo got $CUDA_VISIBLE_DEVICES.; until test -e go; do sleep 0.05; done', resources: {{gpus: {cards}}}}}]"
    )
}

#[test]
fn two_runs_never_reserve_the_same_gpu_and_a_killed_run_releases_its_gpus() {
    let project = with_fake_gpus(3, &reserving(2)).file("one.yml", reserving(1));
    let mut first = project.start("p.yml");
    first.wait_for("got 0,1.");
    let mut second = project.start("one.yml");
    second.wait_for("got 2.");
    let mut third = project.start("p.yml");
    eventually("word of the wait", || {
        third.so_far().err.contains("Waiting for 2 GPUs: 3 of 3 in use")
    });
    assert_eq!(third.so_far().out, "");
    first.signal(Signal::SIGKILL);
    third.wait_for("got 0,1.");
    project.write("go", "");
    second.wait().code(0);
    third.wait().code(0);
}

#[test]
fn another_users_run_waits_for_a_reserved_gpu() {
    let project = with_fake_gpus(1, &reserving(1));
    let mut ours = project.start("p.yml");
    ours.wait_for("got 0.");
    let project = project.as_stranger();
    let theirs = project.start("p.yml");
    eventually("word of the wait", || theirs.so_far().err.contains("Waiting for 1 GPU"));
    theirs.signal(Signal::SIGINT);
    theirs.wait().code(130).out("");
}

#[test]
fn cuda_visible_devices_limits_the_gpu_pool_and_a_step_never_falls_back_to_the_cpu() {
    let project = with_fake_gpus(3, &reserving(2)).file("go", "");
    assert_eq!(project.shell("CUDA_VISIBLE_DEVICES=2,0 $PLAYBOOK p.yml"), "got 2,0.\n");
    project
        .write("p.yml", "steps: [{run: echo $CUDA_VISIBLE_DEVICES, docker: {image: a, gpus: 2}}]");
    project.run("p.yml --no-docker").code(0).out("0,1\n");
    let project = project.file("p.yml", reserving(2)).env("CUDA_VISIBLE_DEVICES", "1");
    project.fails(1).out("").err_has(&["needs 2 GPUs, and this machine offers 1"]);
    let project =
        project.executable("bin/nvidia-smi", "#!/bin/sh\necho 'no driver is loaded'; exit 9");
    project.fails(1).out("").err_has(&["no driver is loaded"]);
    project.env("PATH", "/nowhere").fails(1).err_has(&["nvidia-smi"]);
}

#[test]
fn each_mig_slice_is_reserved_like_a_gpu() {
    let meet = "touch at${{ n }}; until [ -e at1 -a -e at2 -a -e at3 ]; do sleep 0.02; done; echo $CUDA_VISIBLE_DEVICES >got${{ n }}";
    let project = with_fake_gpus(
        0,
        &format!(
            "steps: [{{matrix: {{n: [1, 2, 3]}}, resources: {{gpus: 1}}, timeout: 60s, run: '{meet}'}}]"
        ),
    );
    let (whole, parted) = (gpu_uuid(&project, 0), gpu_uuid(&project, 1));
    let listing = format!(
        "GPU 0: NVIDIA A100 (UUID: {whole})\nGPU 1: NVIDIA A100 (UUID: {parted})
  MIG 3g.40gb     Device  0: (UUID: MIG-a{parted})\n  MIG 3g.40gb     Device  1: (UUID: MIG-b{parted})"
    );
    let project = project.executable("bin/nvidia-smi", &format!("#!/bin/sh\necho '{listing}'"));
    project.run("p.yml -j3").code(0);
    assert_eq!(project.shell("cat got? | sort"), format!("0\nMIG-a{parted}\nMIG-b{parted}\n"));
}

#[test]
fn an_index_among_gpus_of_different_models_requires_pci_bus_order() {
    let project =
        with_fake_gpus(0, "steps: [{resources: {gpus: 1}, run: echo $CUDA_VISIBLE_DEVICES}]");
    let listing = format!(
        "GPU 0: Tesla T4 (UUID: {})\nGPU 1: NVIDIA A100 (UUID: {})",
        gpu_uuid(&project, 0),
        gpu_uuid(&project, 1)
    );
    let project = project
        .executable("bin/nvidia-smi", &format!("#!/bin/sh\necho '{listing}'"))
        .env("CUDA_VISIBLE_DEVICES", "0");
    project.fails(1).err_has(&["CUDA_DEVICE_ORDER=PCI_BUS_ID"]);
    project.env("CUDA_DEVICE_ORDER", "PCI_BUS_ID").ok().out("0\n");
}

#[test]
fn amd_gpus_are_reserved_and_requested_from_the_engine() {
    let id = format!("{:016x}", crate::support::free_port());
    let listing = format!(
        "=== Unique ID ===\nGPU[0]\t\t: Unique ID: 0x1{}\nGPU[1]\t\t: Unique ID: 0x{}",
        &id[1..],
        id.trim_start_matches('0')
    );
    let project = Project::new("steps: [{resources: {gpus: 1}, run: 'echo $ROCR_VISIBLE_DEVICES ${HIP_VISIBLE_DEVICES-unset}'}]")
        .executable("bin/rocm-smi", &format!("#!/bin/sh\necho '{listing}'"));
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    let project = need!(project.env("PATH", path).env("HIP_VISIBLE_DEVICES", "1").recorded());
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
fn a_python_worker_exits_when_its_gpu_is_released() {
    let code = "import atexit, os\natexit.register(print, 'freed')\n#[playbook(f)]\ndef f(c): print(os.environ['CUDA_VISIBLE_DEVICES'])";
    with_fake_gpus(1, "whitelist: [f.py]\nresources: {gpus: 1}\nsteps: [{action: f}, {action: f}]")
        .file("f.py", code)
        .ok()
        .out("0\nfreed\n0\nfreed\n");
}

#[test]
fn gpus_are_requested_in_the_form_that_the_engine_supports() {
    let project = need!(with_fake_gpus(2, "").recorded());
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
    assert_eq!(
        asked("gpus: 1")["DeviceRequests"],
        plain("DeviceIDs", json!([gpu_uuid(&project, 0)]))
    );
    assert_eq!(asked("gpus: [nvidia.com/gpu=1]")["DeviceRequests"], cdi("nvidia.com/gpu=1"));
    assert_eq!(
        asked("devices: [vendor.example/tpu=0]")["DeviceRequests"],
        cdi("vendor.example/tpu=0")
    );
    assert!(asked("gpus: all")["ShmSize"].as_u64() >= Some(1 << 30));
    assert_eq!(asked("gpus: all, shm_size: 1m")["ShmSize"], 1 << 20);

    // These are the keys of playbook-rs's GPU example. The engine has no `nvidia` runtime.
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
fn an_engine_with_the_nvidia_runtime_gets_gpus_through_it() {
    let other = need!(OtherEngine::start("docker", &["--add-runtime", "nvidia=runc"]));
    let step = |keys: &str| {
        format!(
            "- {{run: echo $NVIDIA_VISIBLE_DEVICES, docker: {{image: {SHELL}, runtime: nvidia, {keys}}}}}\n"
        )
    };
    // An idle reused container must not keep the only free GPU from the next step.
    let steps = ["", "gpus: all", "gpus: 1, reuse: true", "gpus: 1", "gpus: 1, reuse: true"]
        .map(step)
        .concat();
    let project = with_fake_gpus(2, &format!("steps:\n{steps}"))
        .env("DOCKER_HOST", other.address())
        .env("CUDA_VISIBLE_DEVICES", "1");
    project.ok().out(&format!("all\n{}", format!("{}\n", gpu_uuid(&project, 1)).repeat(4)));
}
