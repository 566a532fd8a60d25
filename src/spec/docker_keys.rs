//! The keys of `docker`.

use super::shape::Shape::{
    self, Any, Count, Duration, Either, Flag, List, MapOf, Null, Number, Record, Size, Text, Word,
};
use super::shape::{Field, TEXT_OR_TEXTS, TEXTS, field};

pub const DOCKER: Shape = Record(&[CONTAINER, STEP_CONTAINER]);

pub const READY: Shape = Either(&[
    Word(&["healthcheck"]),
    Record(&[&[
        field("port", Count),
        field("run", TEXT_OR_TEXTS),
        field("healthcheck", Flag),
        field("timeout", Duration),
    ]]),
]);

/// As a mapping, or as a list of `K=V` or `K`.
const PAIRS: Shape = Either(&[MapOf(&Either(&[Text, Null])), TEXTS]);

/// What a step's container and a service have in common.
const CONTAINER: &[Field] = &[
    field("image", Text).required(),
    field("pull", Word(&["missing", "always", "never"])),
    field("volumes", TEXTS),
    field("environment", PAIRS),
    field("ports", TEXTS),
    field("platform", Text).not_built(),
    field("caches", MapOf(&TEXT_OR_TEXTS)).not_built(),
    field("impersonate", Text).not_built(),
    field("network", Text).not_built(),
    field("ipc", Text).not_built_beyond(&["private"]),
    field("gpus", Either(&[Word(&["all"]), Count, TEXTS])).not_built_beyond(&["0"]),
    field("runtime", Text).not_built(),
    field("shm_size", Size).not_built(),
    field("gui", Flag).not_built(),
    field("entrypoint", Word(&["image"])).not_built(),
    field("name", Text).not_built(),
    field("container_name", Text).not_built(),
    field("hostname", Text).not_built(),
    field("dns", TEXT_OR_TEXTS).not_built(),
    field("dns_search", TEXT_OR_TEXTS).not_built(),
    field("extra_hosts", Either(&[MapOf(&Text), TEXTS])).not_built(),
    field("labels", PAIRS).not_built(),
    field("devices", TEXTS).not_built(),
    field("cap_add", TEXTS).not_built(),
    field("privileged", Flag).not_built(),
    field("security_opt", TEXTS).not_built(),
    field("read_only", Flag).not_built(),
    field("tmpfs", Either(&[Text, TEXTS, MapOf(&Either(&[Text, Null]))])).not_built(),
    field("ulimits", MapOf(&Either(&[Text, LIMITS]))).not_built(),
    field("memory", Size).not_built(),
    field("cpus", Number).not_built(),
    field("volumes_from", List(&Text)).not_built(),
    field("ssh_agent", Flag).not_built(),
];

const STEP_CONTAINER: &[Field] = &[
    field("vars", MapOf(&Any)),
    field("docker_overrides", MapOf(&Any)),
    field("workspace", Either(&[WORKSPACE_MODE, WORKSPACE])),
    field("interactive", Flag).not_built(),
    field("services", MapOf(&Either(&[Text, SERVICE]))).not_built(),
    field("reuse", Flag).not_built(),
    field("commit", Either(&[Text, COMMIT])).not_built(),
    field("host", Text).not_built(),
];

const WORKSPACE_MODE: Shape = Word(&["ro", "rw", "copy", "none"]);
const WORKSPACE: Shape =
    Record(&[&[field("mode", WORKSPACE_MODE), field("at", Text), field("writable", TEXTS)]]);

const LIMITS: Shape =
    Record(&[&[field("soft", Number).required(), field("hard", Number).required()]]);
const SERVICE: Shape =
    Record(&[CONTAINER, &[field("command", TEXT_OR_TEXTS), field("ready", READY)]]);

const COMMIT: Shape = Record(&[&[
    field("image", Text).required(),
    field("cmd", TEXT_OR_TEXTS),
    field("entrypoint", TEXT_OR_TEXTS),
    field("env", PAIRS),
    field("labels", PAIRS),
    field("expose", TEXTS),
]]);
