//! The shapes and descriptions of the keys of `docker`, and of other containers.

use playbook_protocol::ContainerEngine;

use super::shape::Shape::{
    Any, Count, Duration, Either, Flag, List, MapOf, Null, Number, Record, Size, Text, Word,
};
use super::shape::{Field, Shape, TEXT_OR_TEXTS, TEXTS, field};

pub const DOCKER: Shape = Record(&[CONTAINER, STEP_CONTAINER]);

pub const READY: Shape = Either(&[
    Word(&["healthcheck"]),
    Record(&[&[
        field("port", Either(&[Count, List(&Count)])).about("Ports that must accept a connection"),
        field("http", Text).about("A path on the first `port` that must answer with 200 to 399"),
        field("run", TEXT_OR_TEXTS).about("A command that must succeed"),
        field("healthcheck", Flag)
            .about("Waits for the image's health check; not for a background step"),
        field("timeout", Duration).about("How long to wait; `1m` by default"),
    ]]),
]);

/// Names with values: a mapping, or a list of `NAME=VALUE` or `NAME`.
pub const PAIRS: Shape = Either(&[MapOf(&Either(&[Text, Null])), TEXTS]);

pub const PULL: Shape = Word(&["missing", "always", "never"]);
pub const HOSTS: Shape = Either(&[MapOf(&Text), TEXTS]);

/// The keys that all containers have in common.
pub const CONTAINER: &[Field] = &[
    field("image", Text).required().about("The image's name"),
    field("pull", PULL).about("When to pull the image; `missing` by default"),
    field("volumes", TEXTS).about("Mounts, as `SOURCE:TARGET[:OPTIONS]`; read-only without `rw`"),
    field("environment", PAIRS)
        .about("Environment variables; a name alone passes the host's value"),
    field("ports", TEXTS).about("Ports to publish, as `[[ADDRESS:]HOST:]CONTAINER[/PROTOCOL]`"),
    field("platform", Text).about("The image's platform, such as `linux/arm64`"),
    field("caches", MapOf(&TEXT_OR_TEXTS))
        .about("Folders to keep between runs, each with its cache keys"),
    field("impersonate", Text)
        .about("The user: `true` (you), `dynamic`, `root`, `false` or `USER[:GROUP]`"),
    field("network", Text).about("`none`, `host`, `container:NAME`, or a network's name"),
    field("ipc", Text).about("The IPC namespace, such as `host`"),
    field("gpus", Either(&[Word(&["all"]), Count, TEXTS, Flag]))
        .about("`all`, a number of GPUs to reserve, or device ids"),
    field("runtime", Text).about("The container runtime, such as `nvidia`"),
    field("shm_size", Size).about("The size of `/dev/shm`"),
    field("gui", Flag).about("Shares your X display"),
    field("name", Text).about("The container's name"),
    field("container_name", Text).about("Another spelling of `name`"),
    field("hostname", Text).about("The container's host name"),
    field("dns", TEXT_OR_TEXTS).about("The addresses of DNS servers"),
    field("dns_search", TEXT_OR_TEXTS).about("DNS search domains"),
    field("extra_hosts", HOSTS).about("More host names, with their addresses"),
    field("labels", PAIRS).about("The container's labels"),
    field("devices", TEXTS).about("Devices, as `SOURCE[:TARGET][:rwm]` or as CDI names"),
    field("cap_add", TEXTS).about("Linux capabilities to add"),
    field("privileged", Flag).about("Gives the container all capabilities and devices"),
    field("security_opt", TEXTS).about("Security options, as in Docker"),
    field("read_only", Flag).about("Makes the root file system read-only"),
    field("tmpfs", Either(&[Text, TEXTS, MapOf(&Either(&[Text, Null]))]))
        .about("Folders to keep in memory, with their mount options"),
    field("ulimits", MapOf(&Either(&[Text, ULIMIT])))
        .about("Resource limits by name, as `N` or `SOFT:HARD`"),
    field("memory", Size).about("The memory limit"),
    field("cpus", Number).about("The CPU limit, such as `1.5`"),
    field("volumes_from", List(&Text))
        .about("Containers whose mounts to share, as `NAME` or `NAME:rw`"),
    field("ssh_agent", Either(&[Flag, SSH_AGENT]))
        .about("Shares your SSH agent, or starts one with the given keys"),
    field("engine_socket", Either(&[Flag, ENGINE_SOCKET]))
        .about("Mounts the engine's socket, which is as good as root on its machine"),
    field("cache_folder", Text).about("A folder of your choice to store the `caches` in"),
    field("links", TEXTS).about("Containers to reach by name, as `NAME` or `NAME:ALIAS`"),
    field("cap_drop", TEXTS).about("Linux capabilities to drop"),
    field("cpu_shares", Count).about("The relative CPU weight"),
    field("memory_swap", Either(&[Size, Word(&["-1"])]))
        .about("The limit on memory and swap together, or -1 for none"),
    field("cgroup", Word(&["host", "private"])).about("The cgroup namespace"),
    field("cgroup_parent", Text).about("The parent cgroup"),
    field("domainname", Text).about("The container's domain name"),
];

/// The keys of a container that runs a program of its own, and not playbook's agent.
pub const PROGRAM: &[Field] = &[
    field("command", TEXT_OR_TEXTS).about("A list of words, or a text for `sh -c`"),
    field("entrypoint", Either(&[Word(&["image"]), TEXTS]))
        .about("A list of words that replaces the image's entrypoint"),
    field("workdir", Text).about("The working directory in the container"),
    field("expose", TEXT_OR_TEXTS).about("Ports to expose, such as `80` or `53/udp`"),
    field("publish_all", Flag).about("Publishes all exposed ports"),
    field("tty", Flag).about("Gives the container a terminal"),
    field("stdin_open", Flag).about("Keeps the container's stdin open"),
];

const SSH_AGENT: Shape =
    Record(&[&[field("keys", List(&SSH_KEY)).required().about("The keys that the agent holds")]]);
const SSH_KEY: Shape = Record(&[&[
    field("file", Text).about("The key's path, in place of `key`"),
    field("key", Text).about("The key's text, in place of `file`"),
    field("passphrase", Text).about("The passphrase of an encrypted key"),
    field("ask", Flag).about("Prompts for the passphrase"),
]]);
const ENGINE_SOCKET: Shape = Record(&[&[
    field("at", Text).about("The path in the container; `/var/run/docker.sock` by default"),
    field("remove", TEXTS).about("Names or labels of containers to remove when the step ends"),
]]);

const STEP_CONTAINER: &[Field] = &[
    field("vars", MapOf(&Any)).about("Context that applies only inside the container"),
    field("docker_overrides", MapOf(&Any)).about("Another spelling of `vars`"),
    field("workspace", Either(&[WORKSPACE_MODE, WORKSPACE]))
        .about("How the working directory is mounted; `ro` by default"),
    field("interactive", Flag).about("Gives the step your stdin and terminal"),
    field("services", MapOf(&Either(&[Text, SERVICE])))
        .about("Containers that run beside the step, by name"),
    field("entrypoint", Word(&["image"])).about("With `image`, the image's entrypoint runs first"),
    field("init", TEXTS).about("A command that runs as process 1, beside the step"),
    field("hardened", Flag).about("With `false`, any user gets Docker's usual capabilities"),
    field("reuse", Flag).about("Lets steps with equal settings share one container"),
    field("commit", Either(&[Text, COMMIT]))
        .about("Saves the container as an image after the step succeeds"),
    field("engine", Word(ContainerEngine::NAMES))
        .about("The program that runs the container; `PLAYBOOK_ENGINE` or `docker` by default"),
    field("host", Text).about("The engine's address"),
];

const WORKSPACE_MODE: Shape = Word(&["ro", "rw", "copy", "none"]);
const WORKSPACE: Shape = Record(&[&[
    field("mode", WORKSPACE_MODE)
        .about("Read-only (the default), writable, a private copy, or no workspace"),
    field("at", Text).about("The path in the container"),
    field("writable", TEXTS).about("Folders inside the workspace that the step may change"),
    field("ignore", TEXTS).about("With `mode: copy`, files to leave out, as in `.dockerignore`"),
]]);

const ULIMIT: Shape = Record(&[&[
    field("soft", Number).required().about("The soft limit, or -1 for none"),
    field("hard", Number).required().about("The hard limit, or -1 for none"),
]]);
const SERVICE: Shape = Record(&[
    CONTAINER,
    PROGRAM,
    &[
        field("ready", READY).about("What the step waits for before it starts"),
        field("aliases", TEXTS).about("More names for the service on the step's network"),
        field("workspace", Flag).about("Gives the service the step's workspace"),
    ],
]);

const COMMIT: Shape = Record(&[&[
    field("image", Text).required().about("The new image's name"),
    field("cmd", TEXT_OR_TEXTS)
        .about("The image's command: a list of words, or a text for `sh -c`"),
    field("entrypoint", TEXT_OR_TEXTS)
        .about("The image's entrypoint; setting it clears the old `cmd`"),
    field("env", PAIRS).about("The image's environment variables"),
    field("labels", PAIRS).about("The image's labels"),
    field("expose", TEXT_OR_TEXTS).about("The ports that the image exposes"),
    field("user", Text).about("The image's user"),
    field("workdir", Text).about("The image's working directory"),
]]);
