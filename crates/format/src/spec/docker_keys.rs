//! The keys of `docker`.

use super::shape::Shape::{
    Any, Count, Duration, Either, Flag, List, MapOf, Null, Number, Record, Size, Text, Word,
};
use super::shape::{Field, Shape, TEXT_OR_TEXTS, TEXTS, field};

pub const DOCKER: Shape = Record(&[CONTAINER, STEP_CONTAINER]);

pub const READY: Shape = Either(&[
    Word(&["healthcheck"]),
    Record(&[&[
        field("port", Either(&[Count, List(&Count)])),
        field("run", TEXT_OR_TEXTS),
        field("healthcheck", Flag),
        field("timeout", Duration),
    ]]),
]);

/// As a mapping, or as a list of `K=V` or `K`.
pub const PAIRS: Shape = Either(&[MapOf(&Either(&[Text, Null])), TEXTS]);

pub const PULL: Shape = Word(&["missing", "always", "never"]);
pub const HOSTS: Shape = Either(&[MapOf(&Text), TEXTS]);

/// What all containers have in common.
pub const CONTAINER: &[Field] = &[
    field("image", Text).required(),
    field("pull", PULL),
    field("volumes", TEXTS),
    field("environment", PAIRS),
    field("ports", TEXTS),
    field("platform", Text),
    field("caches", MapOf(&TEXT_OR_TEXTS)),
    field("impersonate", Text),
    field("network", Text),
    field("ipc", Text),
    field("gpus", Either(&[Word(&["all"]), Count, TEXTS, Flag])),
    field("runtime", Text),
    field("shm_size", Size),
    field("gui", Flag),
    field("name", Text),
    field("container_name", Text),
    field("hostname", Text),
    field("dns", TEXT_OR_TEXTS),
    field("dns_search", TEXT_OR_TEXTS),
    field("extra_hosts", HOSTS),
    field("labels", PAIRS),
    field("devices", TEXTS),
    field("cap_add", TEXTS),
    field("privileged", Flag),
    field("security_opt", TEXTS),
    field("read_only", Flag),
    field("tmpfs", Either(&[Text, TEXTS, MapOf(&Either(&[Text, Null]))])),
    field("ulimits", MapOf(&Either(&[Text, LIMITS]))),
    field("memory", Size),
    field("cpus", Number),
    field("volumes_from", List(&Text)),
    field("ssh_agent", Either(&[Flag, Record(&[&[field("keys", List(&SSH_KEY)).required()]])])),
    field("engine_socket", Either(&[Flag, ENGINE_SOCKET])),
    field("cache_folder", Text),
    field("links", TEXTS),
    field("cap_drop", TEXTS),
    field("cpu_shares", Count),
    field("memory_swap", Either(&[Size, Word(&["-1"])])),
    field("cgroup", Word(&["host", "private"])),
    field("cgroup_parent", Text),
    field("domainname", Text),
];

/// Those of a container whose program is someone else's.
pub const PROGRAM: &[Field] = &[
    field("command", TEXT_OR_TEXTS),
    field("entrypoint", Either(&[Word(&["image"]), TEXTS])),
    field("workdir", Text),
    field("expose", TEXT_OR_TEXTS),
    field("publish_all", Flag),
    field("tty", Flag),
    field("stdin_open", Flag),
];

const SSH_KEY: Shape = Record(&[&[
    field("file", Text),
    field("key", Text),
    field("passphrase", Text),
    field("ask", Flag),
]]);
const ENGINE_SOCKET: Shape = Record(&[&[field("at", Text), field("remove", TEXTS)]]);

const STEP_CONTAINER: &[Field] = &[
    field("vars", MapOf(&Any)),
    field("docker_overrides", MapOf(&Any)),
    field("workspace", Either(&[WORKSPACE_MODE, WORKSPACE])),
    field("interactive", Flag),
    field("services", MapOf(&Either(&[Text, SERVICE]))),
    field("entrypoint", Word(&["image"])),
    field("init", TEXTS),
    field("hardened", Flag),
    field("reuse", Flag),
    field("commit", Either(&[Text, COMMIT])),
    field("host", Text),
];

const WORKSPACE_MODE: Shape = Word(&["ro", "rw", "copy", "none"]);
const WORKSPACE: Shape = Record(&[&[
    field("mode", WORKSPACE_MODE),
    field("at", Text),
    field("writable", TEXTS),
    field("ignore", TEXTS),
]]);

const LIMITS: Shape =
    Record(&[&[field("soft", Number).required(), field("hard", Number).required()]]);
const SERVICE: Shape = Record(&[
    CONTAINER,
    PROGRAM,
    &[field("ready", READY), field("aliases", TEXTS), field("workspace", Flag)],
]);

const COMMIT: Shape = Record(&[&[
    field("image", Text).required(),
    field("cmd", TEXT_OR_TEXTS),
    field("entrypoint", TEXT_OR_TEXTS),
    field("env", PAIRS),
    field("labels", PAIRS),
    field("expose", TEXT_OR_TEXTS),
    field("user", Text),
    field("workdir", Text),
]]);
