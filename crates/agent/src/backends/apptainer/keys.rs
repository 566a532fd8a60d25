//! Decides which keys of `docker` Apptainer can honour.

use std::env::consts::ARCH;

use playbook_protocol::{
    Container, Device, DockerOptions, Failure, Gpus, Job, Network, User, Volume, VolumeSource,
};
use playbook_system::machine::go_architecture;

/// The keys that have some value with an effect, which Apptainer honours.
#[rustfmt::skip]
pub const HONOURED_KEYS: [&str; 26] = [
    "cap_drop", "cgroup", "dns", "docker_overrides", "engine", "entrypoint", "environment", "gpus",
    "gui", "hostname", "image", "impersonate", "interactive", "ipc", "network", "platform", "pull",
    "read_only", "reuse", "runtime", "security_opt", "shm_size", "ssh_agent", "vars",
    "volumes", "workspace",
];

/// The options of a volume that ask for nothing under Apptainer, which relabels no files.
const IDLE_VOLUME_OPTIONS: [&str; 5] = ["z", "Z", "cached", "delegated", "consistent"];

/// A key of `docker` whose value Apptainer cannot honour.
pub struct Unsupported {
    pub key: &'static str,
    /// What the user can do instead.
    pub fix: &'static str,
}

impl Unsupported {
    pub fn message(key: &str) -> String {
        let this = if HONOURED_KEYS.contains(&key) { "this " } else { "" };
        format!("Apptainer cannot honour {this}`{key}`")
    }
}

/// Lists the keys of `container` that Apptainer cannot honour. `commits` is whether the step has
/// `commit`, and `is_here` whether it runs on a machine with this one's architecture.
pub fn unsupported(container: &Container, commits: bool, is_here: bool) -> Vec<Unsupported> {
    // The patterns have no `..`, so that a new key cannot compile until it is decided here.
    #[rustfmt::skip]
    let Container {
        platform, host, name, volumes, volumes_from, links, caches, cache_folder, devices, user,
        network, ports, gpus, runtime, engine_socket, init, is_unhardened, services, options,
        has_reserved_cpus, has_implied_memory,
        image: _, pin: _, engine: _, prepared_image: _, pull: _, agent_binary: _, folder: _,
        workspace: _, environments: _,
        code: _, withheld: _, is_in_slurm_job: _, environment: _, gui: _, ssh_agent: _,
        ssh_keys: _, keep_entrypoint: _, reuse: _,
    } = container;
    // The image is always read-only, no process has a capability to drop, and `/dev/shm` has no limit
    // of its own. The keys of the last line are only for a container that runs its own program.
    #[rustfmt::skip]
    let DockerOptions {
        dns_search, extra_hosts, labels, cap_add, privileged, security_opt, ipc, tmpfs, ulimits,
        memory, nano_cpus, cpu_shares, memory_swap, cgroup, cgroup_parent, domainname,
        hostname: _, dns: _, read_only: _, cap_drop: _, shm_size: _,
        entrypoint: _, workdir: _, aliases: _, expose: _, publish_all: _, tty: _, stdin_open: _,
    } = options;

    let is_other = |value: &Option<String>, honoured: &[&str]| {
        value.as_deref().is_some_and(|value| !honoured.contains(&value))
    };
    let is_foreign = platform
        .as_deref()
        .is_some_and(|platform| architecture(platform).0 != go_architecture(ARCH));
    let has_own_network = match network {
        Network::Usual => false,
        Network::Private => true,
        Network::Named(name) => !["host", "none"].contains(&name.as_str()),
    };
    let is_no_gpu = |id: &String| id.contains('=') && !Device::names_a_gpu(id);
    let is_named = |volume: &Volume| matches!(volume.source, VolumeSource::Named(_));
    let mut volume_options = volumes.iter().flat_map(|volume| &volume.options);
    let has_mount_options =
        volume_options.any(|option| !IDLE_VOLUME_OPTIONS.contains(&option.as_str()));
    let lifts_guard = |option: &String| {
        !["no-new-privileges", "no-new-privileges:true", "no-new-privileges=true"]
            .contains(&option.as_str())
    };

    let remove = "remove it";
    let no_rights = "remove it: the step runs as you, with no privileges";
    let no_limits = "ask for it under `resources`, which a scheduler enforces";
    let no_names = "remove it: the step has the host's network and names";
    let to_volume = "mount a folder of the host under `volumes`";
    #[rustfmt::skip]
    let table = [
        ("services", !services.is_empty(), "start each in a step with `background`, and reach it at localhost"),
        ("ports", !ports.is_empty(), "remove it: the step listens on the host's network"),
        ("network", has_own_network, "use `host` or `none`"),
        ("commit", commits, "build the image with Docker, and push it"),
        ("host", host.is_some(), "use `remote` for another machine"),
        ("platform", is_here && is_foreign, "Apptainer runs only images for its machine's architecture"),
        ("volumes", volumes.iter().any(is_named), "there are no named volumes: start the source with `/`, `.` or `~`"),
        ("volumes", has_mount_options, "remove `nocopy` and the options of propagation"),
        ("volumes_from", !volumes_from.is_empty(), to_volume),
        ("caches", !caches.is_empty(), to_volume),
        ("cache_folder", cache_folder.is_some(), to_volume),
        ("tmpfs", !tmpfs.is_empty(), "use /dev/shm, which is in memory, or /tmp"),
        ("impersonate", !matches!(user, User::Caller | User::Dynamic), no_rights),
        ("hardened", *is_unhardened, no_rights),
        ("privileged", *privileged, no_rights),
        ("cap_add", !cap_add.is_empty(), no_rights),
        ("security_opt", security_opt.iter().any(lifts_guard), no_rights),
        ("devices", !devices.is_empty(), "use `gpus` for a GPU"),
        ("gpus", matches!(gpus, Some(Gpus::Ids(ids)) if ids.iter().any(is_no_gpu)), "name only GPUs"),
        ("runtime", is_other(runtime, &["nvidia"]), remove),
        ("engine_socket", engine_socket.is_some(), "remove it: Apptainer has no socket"),
        ("init", !init.is_empty(), remove),
        ("memory", memory.is_some() && !has_implied_memory, no_limits),
        ("cpus", nano_cpus.is_some() && !has_reserved_cpus, no_limits),
        ("memory_swap", memory_swap.is_some(), remove),
        ("cpu_shares", cpu_shares.is_some(), remove),
        ("ulimits", !ulimits.is_empty(), "call `ulimit` in the step"),
        ("cgroup", is_other(cgroup, &["host"]), remove),
        ("cgroup_parent", cgroup_parent.is_some(), remove),
        ("ipc", is_other(ipc, &["private"]), "for a large /dev/shm on any engine, set `shm_size`"),
        ("links", !links.is_empty(), no_names),
        ("extra_hosts", !extra_hosts.is_empty(), no_names),
        ("dns_search", !dns_search.is_empty(), no_names),
        ("domainname", domainname.is_some(), no_names),
        ("name", name.is_some(), "remove it: Apptainer keeps no list of containers"),
        ("labels", !labels.is_empty(), "remove it: Apptainer keeps no list of containers"),
    ];
    let asked = table.into_iter().filter(|(_, is_asked, _)| *is_asked);
    asked.map(|(key, _, fix)| Unsupported { key, fix }).collect()
}

/// Checks again as a job starts, since the driver cannot know the engine that a remote machine names.
pub(super) fn refuse_unsupported(container: &Container, job: &Job) -> Result<(), Failure> {
    match unsupported(container, job.keep.commit.is_some(), true).first() {
        Some(Unsupported { key, fix }) => {
            Err(Failure::invalid(Unsupported::message(key)).hint(*fix))
        }
        None => Ok(()),
    }
}

/// The architecture and the variant of a platform, which is `[OS/]ARCHITECTURE[/VARIANT]` or `OS`.
pub(super) fn architecture(platform: &str) -> (&str, Option<&str>) {
    let mut parts = platform.split('/').skip_while(|part| *part == "linux");
    (go_architecture(parts.next().unwrap_or(ARCH)), parts.next())
}
