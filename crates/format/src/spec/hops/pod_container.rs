//! Which keys of `docker` a pod can honour. Any other key is refused, so a new key is refused too
//! until the Kubernetes back end has learned it.

use playbook_protocol::{Container, Gpus, HopKind, Kubernetes, User};

use super::is_off;
use super::kubernetes::is_label;
use crate::diagnostic::{Diagnostic, Span};
use crate::spec::StepOptions;
use crate::yaml::{Entry, Node};

/// The keys that a pod honours for the step's container and for a service.
const OF_ANY: [&str; 13] = [
    "cap_add",
    "cap_drop",
    "cpus",
    "environment",
    "gpus",
    "image",
    "impersonate",
    "memory",
    "privileged",
    "pull",
    "read_only",
    "tmpfs",
    "workspace",
];
const OF_STEP: [&str; 11] = [
    "docker_overrides",
    "engine",
    "extra_hosts",
    "hardened",
    "hostname",
    "interactive",
    "labels",
    "platform",
    "services",
    "shm_size",
    "vars",
];
const OF_SERVICE: [&str; 6] = ["aliases", "command", "entrypoint", "expose", "ready", "workdir"];

/// Fails unless the step has a container that a pod can run. `span` is the step's.
pub fn check_pod(options: &StepOptions, span: &Span) -> Result<(), Diagnostic> {
    let Some(docker) = options.node.get("docker") else {
        return Err(Diagnostic::error(span, "a step needs an image to run on Kubernetes")
            .label("give it `docker: IMAGE`, or `remote: null` for this machine"));
    };
    check_keys(docker, &OF_STEP)?;
    if options.route.contains(HopKind::Apptainer) {
        return Err(refusal(docker, "engine", "the cluster chooses the engine: remove this"));
    }
    let Some(container) = options.container() else { return Ok(()) };
    check_values(docker, container)?;
    for (entry, service) in docker.get_entries("services").iter().zip(&container.services) {
        let name = entry.name();
        let is_taken =
            name == Kubernetes::STEP_CONTAINER || name.starts_with(Kubernetes::OWN_PREFIX);
        if is_taken || !is_label(name) {
            let message = format!("a container in a pod cannot be called `{name}`");
            return Err(Diagnostic::error(&entry.key.span, message)
                .label("use small letters, digits and `-`, but not `step` or `playbook...`"));
        }
        check_keys(&entry.value, &OF_SERVICE)?;
        check_values(&entry.value, &service.container)?;
        let ready = entry.value.get("ready");
        if let Some(ready) = ready.filter(|_| service.ready.as_ref().is_some_and(|r| r.healthcheck))
        {
            return Err(Diagnostic::error(&ready.span, "Kubernetes runs no image's health check")
                .label("wait with `port`, `http` or `run`"));
        }
    }
    Ok(())
}

fn check_keys(container: &Node, own: &[&str]) -> Result<(), Diagnostic> {
    let asks_for_nothing = |value: &Node| {
        let is_empty = value.items().is_empty() && value.entries().is_empty();
        value.is_null() || is_off(value) || (value.is_list() || value.is_map()) && is_empty
    };
    let is_refused = |entry: &&Entry| {
        !OF_ANY.contains(&entry.name())
            && !own.contains(&entry.name())
            && !asks_for_nothing(&entry.value)
    };
    let Some(entry) = container.entries().iter().find(is_refused) else { return Ok(()) };
    let fix = match entry.name() {
        "volumes" | "caches" | "volumes_from" => "mount a claim with `remote.kubernetes.volumes`",
        "ipc" => "for shared memory, set the step's `shm_size`",
        "ports" | "publish_all" => "the step reaches its services without it",
        "reuse" => "each task has a pod of its own",
        "commit" => "build the image with `sys_build`",
        "runtime" => "set `runtimeClassName` under `remote.kubernetes.pod`",
        "dns" | "dns_search" => "set `dnsConfig` under `remote.kubernetes.pod`",
        _ => "`remote.kubernetes.pod` takes Kubernetes' own fields",
    };
    Err(refusal(container, entry.name(), fix).help("a profile can set the key to null"))
}

fn check_values(node: &Node, container: &Container) -> Result<(), Diagnostic> {
    let has_numbers = match &container.user {
        User::Caller | User::Root | User::Image => true,
        User::Dynamic => false,
        User::Named(text) => text.splitn(2, ':').all(|id| id.parse::<u32>().is_ok()),
    };
    let is_address = |entry: &String| {
        let address = entry.split_once(':').map_or("", |(_, address)| address);
        address.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok()
    };
    let is_only_size = |options: &str| {
        let size = options.strip_prefix("size=").and_then(crate::spec::units::size);
        options.is_empty() || size.is_some()
    };
    let options = &container.options;
    let (key, fix) = if !has_numbers {
        ("impersonate", "write `true`, `false`, `root` or `UID[:GID]` in numbers")
    } else if matches!(container.gpus, Some(Gpus::All | Gpus::Ids(_))) {
        ("gpus", "ask for a number of GPUs, as in `gpus: 1`")
    } else if !options.extra_hosts.iter().all(is_address) {
        ("extra_hosts", "give each name an IP address")
    } else if !options.tmpfs.iter().all(|(_, options)| is_only_size(options)) {
        ("tmpfs", "a pod takes no option but `size`")
    } else if options.entrypoint.as_ref().is_some_and(Vec::is_empty) {
        ("entrypoint", "write the whole command here")
    } else {
        return Ok(());
    };
    Err(refusal(node, key, fix))
}

fn refusal(container: &Node, key: &str, fix: &str) -> Diagnostic {
    let span = container.entry(key).map_or(&container.span, |entry| &entry.key.span);
    Diagnostic::error(span, format!("Kubernetes cannot honour this `{key}`")).label(fix)
}
