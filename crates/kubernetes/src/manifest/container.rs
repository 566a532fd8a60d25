//! The containers of a pod, and the volumes that they mount.

use std::time::Duration;

use playbook_format::spec::size;
use playbook_protocol::{Container, Kubernetes, Ready, Resources, Service};
use serde_json::{Value, json};

use super::merge::merge;
use super::user;
use crate::files::WORKSPACE;
use crate::in_pod::PodRole;
use crate::task::Task;
use crate::{INSTALL_CONTAINER, OWN_FOLDER, images};

const OWN_VOLUME: &str = "playbook";
const WORKSPACE_VOLUME: &str = "playbook-workspace";
const NVIDIA_GPU: &str = "nvidia.com/gpu";

/// The timers that the processes in a pod must share with the driver.
const TIMER_VARIABLES: [&str; 2] = ["PLAYBOOK_GRACE", "PLAYBOOK_PULSE"];

/// The volumes of a pod.
pub struct Volumes {
    list: Vec<Value>,
    /// The mounts of each container that runs an agent.
    of_agent: Vec<Value>,
}

impl Volumes {
    pub fn new(task: &Task) -> Self {
        let empty = |name| json!({"name": name, "emptyDir": {}});
        let mut list = vec![empty(OWN_VOLUME), empty(WORKSPACE_VOLUME)];
        let mut of_agent =
            vec![mount(OWN_VOLUME, OWN_FOLDER, true), mount(WORKSPACE_VOLUME, WORKSPACE, true)];
        let claims = &task.hop.claims;
        for (index, claim) in claims.iter().enumerate() {
            // A pod that has one claim as two volumes never starts.
            let first = claims.iter().position(|other| other.name == claim.name).unwrap_or(index);
            let name = format!("playbook-claim-{first}");
            of_agent.push(mount(&name, &claim.target, claim.writable));
            if first == index {
                let is_written = claims.iter().any(|it| it.name == claim.name && it.writable);
                let source = json!({"claimName": claim.name, "readOnly": !is_written});
                list.push(json!({"name": name, "persistentVolumeClaim": source}));
            }
        }
        Self { list, of_agent }
    }

    /// Adds a volume in memory, and returns its mount.
    fn in_memory(&mut self, target: &str, limit: Option<u64>) -> Value {
        let name = format!("playbook-memory-{}", self.list.len());
        let limit = limit.map(|bytes| bytes.to_string());
        self.list.push(json!({"name": name, "emptyDir": {"medium": "Memory", "sizeLimit": limit}}));
        mount(&name, target, true)
    }

    pub fn into_list(self) -> Vec<Value> {
        self.list
    }
}

fn mount(volume: &str, target: &str, writable: bool) -> Value {
    json!({"name": volume, "mountPath": target, "readOnly": (!writable).then_some(true)})
}

/// The container that runs the step.
pub fn step(
    task: &Task,
    patience: Duration,
    requests: Option<Resources>,
    volumes: &mut Volumes,
) -> Value {
    let command = if task.has_install_container() {
        PodRole::Keeper(patience).command(&task.binary.binary)
    } else {
        task.binary.wait_command(patience)
    };
    let mut container = common(task, task.container, requests, volumes);
    let own = json!({
        "name": Kubernetes::STEP_CONTAINER,
        "command": literal(&command),
        "workingDir": task.layout.workspace,
        "env": timer_variables(task),
        "volumeMounts": volumes.of_agent,
    });
    merge(&mut container, own);
    container
}

/// The init container that takes the binary and the workspace, before any other starts.
pub fn installer(
    task: &Task,
    patience: Duration,
    requests: Option<Resources>,
    volumes: &Volumes,
) -> Value {
    let step = task.container;
    json!({
        "name": INSTALL_CONTAINER,
        "image": task.hop.helper_image.clone().unwrap_or_else(|| images::name(step)),
        "imagePullPolicy": images::pull_policy(step),
        "command": literal(&task.binary.wait_command(patience)),
        "env": timer_variables(task),
        // A quota may demand amounts of each container. A pod needs only the largest at a time.
        "resources": resources(task, step, requests, 0),
        "securityContext": user::hardened(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": volumes.of_agent,
    })
}

/// A service as a sidecar: it starts before the step, in its order, and ends with the step.
pub fn sidecar(task: &Task, service: &Service, runs_step: bool, volumes: &mut Volumes) -> Value {
    let Service { name, container, command, ready } = service;
    let variables = container.environment.iter().filter_map(|(name, value)| {
        let value = value.clone().or_else(|| task.link.run().var(name))?;
        Some(json!({"name": name, "value": escape(&value)}))
    });
    let mut sidecar = common(task, container, runs_step.then(Resources::default), volumes);
    let own = json!({
        "name": name,
        "restartPolicy": "Always",
        "command": container.options.entrypoint.as_deref().map(literal),
        "args": command.as_deref().map(literal),
        "workingDir": container.options.workdir,
        "env": variables.collect::<Vec<_>>(),
        "startupProbe": ready.as_ref().map(probe),
    });
    merge(&mut sidecar, own);
    sidecar
}

fn common(
    task: &Task,
    container: &Container,
    requests: Option<Resources>,
    volumes: &mut Volumes,
) -> Value {
    let options = &container.options;
    let mut mounts = Vec::new();
    let layout = &task.layout;
    if let Some(at) = layout.workspace.as_ref().filter(|_| container.workspace.is_some()) {
        mounts.push(mount(WORKSPACE_VOLUME, at, layout.is_copy_writable));
        for name in layout.writable.iter().filter(|_| !layout.is_copy_writable) {
            let name = name.to_string_lossy();
            let mut folder = mount(WORKSPACE_VOLUME, &format!("{at}/{name}"), true);
            folder["subPath"] = json!(name);
            mounts.push(folder);
        }
    }
    mounts.extend(options.shm_size.map(|bytes| volumes.in_memory("/dev/shm", Some(bytes))));
    for (target, options) in &options.tmpfs {
        mounts.push(volumes.in_memory(target, options.strip_prefix("size=").and_then(size)));
    }
    json!({
        "image": images::name(container),
        "imagePullPolicy": images::pull_policy(container),
        "resources": resources(task, container, requests, container.gpu_count()),
        "securityContext": user::context(container, task.container),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": mounts,
    })
}

/// The container's limits, and what it asks the scheduler for. Without `requests`, the pod only
/// shows its images, and asks for nothing.
fn resources(task: &Task, container: &Container, requests: Option<Resources>, gpus: u32) -> Value {
    let options = &container.options;
    let cpus = options.nano_cpus.map(|nanos| nanos.div_ceil(1_000_000));
    // A written limit is a request too. One that only a policy has set is not.
    let request = |asked: fn(Resources) -> u64, limit: Option<u64>, is_implied: bool| {
        limit.map(|limit| match requests.map(asked) {
            Some(0) if !is_implied => limit,
            asked => asked.unwrap_or(0).min(limit),
        })
    };
    let thousandths = |cpus: Option<u64>| cpus.map(|cpus| format!("{cpus}m"));
    let bytes = |memory: Option<u64>| memory.map(|bytes| bytes.to_string());
    let gpu = task.hop.gpu_resource.as_deref().unwrap_or(NVIDIA_GPU);
    json!({
        "requests": {
            "cpu": thousandths(request(|it| it.cpus.thousandths, cpus, container.has_reserved_cpus)),
            "memory": bytes(request(|it| it.memory, options.memory, container.has_implied_memory)),
        },
        "limits": {
            "cpu": thousandths(cpus),
            "memory": bytes(options.memory),
            gpu: (gpus > 0 && requests.is_some()).then(|| gpus.to_string()),
        },
    })
}

/// The probe for the first condition of `ready`. The driver keeps the time, so it never gives up.
fn probe(ready: &Ready) -> Value {
    let seconds = ready.timeout.as_secs().clamp(1, 1 << 24);
    let mut probe = match (&ready.run, ready.request()) {
        (Some(words), _) => json!({"exec": {"command": literal(words)}}),
        (None, Some((port, path))) => json!({"httpGet": {"port": port, "path": path}}),
        (None, None) => json!({"tcpSocket": {"port": ready.ports.first()}}),
    };
    let times = json!({"periodSeconds": 1, "timeoutSeconds": seconds, "failureThreshold": 1 << 25});
    merge(&mut probe, times);
    probe
}

fn timer_variables(task: &Task) -> Vec<Value> {
    let given = |name| Some(json!({"name": name, "value": escape(&task.link.run().var(name)?)}));
    TIMER_VARIABLES.into_iter().filter_map(given).collect()
}

/// Kubernetes expands `$(NAME)` in commands and variables, and turns `$$` into `$`.
fn escape(text: &str) -> String {
    text.replace('$', "$$")
}

fn literal(words: &[String]) -> Vec<String> {
    words.iter().map(|word| escape(word)).collect()
}
