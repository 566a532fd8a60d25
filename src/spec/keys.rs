//! The reserved keys of a playbook and of a step.

use super::docker_keys::{DOCKER, READY};
use super::grant::ALLOW;
use super::shape::Shape::{
    self, Any, Count, Duration, Either, Flag, List, MapOf, Null, Record, Text, Word,
};
use super::shape::{Field, TEXT_OR_TEXTS, field};

/// Keys that start with this are kept for later features.
pub const RESERVED_PREFIX: &str = "sys_";

pub const BUILT_INS: [&str; 11] = [
    "sys_build",
    "sys_ctxdump",
    "sys_deploy",
    "sys_exit",
    "sys_file",
    "sys_fork",
    "sys_merge",
    "sys_push",
    "sys_replace",
    "sys_shell",
    "sys_vars",
];

pub const TOP_ONLY: &[Field] = &[
    field("steps", List(&Any)),
    field("plugins", MapOf(&Either(&[Text, PLUGIN]))),
    field("finally", List(&Any)).not_built(),
    field("include", TEXT_OR_TEXTS).not_built(),
    field("profiles", MapOf(&Any)).not_built(),
    field("hooks", MapOf(&List(&Any))).not_built(),
    field("secrets", MapOf(&Any)).not_built(),
];

/// A default at the top, or a step's own.
pub const SHARED: &[Field] = &[
    field("whitelist", List(&Either(&[Text, WHITELISTED]))),
    field("docker", Either(&[Text, DOCKER])),
    field("docker_overrides", MapOf(&Any)),
    field("python", Text),
    field("shell", TEXT_OR_TEXTS),
    field("env", MapOf(&Either(&[Text, Null]))),
    field("vars", MapOf(&Any)),
    field("remote", Either(&[Text, MapOf(&Any)])).not_built(),
    field("slurm", MapOf(&Any)).not_built(),
    field("resources", Record(&[&[field("gpus", Count)]])),
    field("transform", TEXT_OR_TEXTS),
];

pub const STEP_ONLY: &[Field] = &[
    field("name", Text),
    field("id", Text),
    field("action", Text),
    field("run", TEXT_OR_TEXTS),
    field("cwd", Text),
    field("needs", TEXT_OR_TEXTS).not_built(),
    field("when", Text).not_built_beyond(&["true", "True"]),
    field("tags", TEXT_OR_TEXTS).not_built(),
    field("matrix", MapOf(&Any)).not_built(),
    field("retry", Either(&[Count, RETRY])).not_built_beyond(&["0"]),
    field("timeout", Duration),
    field("on_failure", Word(&["stop", "continue", "expect"])).not_built_beyond(&["stop"]),
    field("background", Either(&[Flag, BACKGROUND])).not_built(),
    field("sources", TEXT_OR_TEXTS).not_built(),
    field("generates", TEXT_OR_TEXTS).not_built(),
    field("artifacts", TEXT_OR_TEXTS).not_built(),
];

const WHITELISTED: Shape =
    Record(&[&[field("src", Text).required(), field("sys_path", TEXT_OR_TEXTS)]]);
const RETRY: Shape = Record(&[&[field("times", Count).required(), field("delay", Duration)]]);
const BACKGROUND: Shape = Record(&[&[field("ready", READY), field("stop_signal", Text)]]);

pub const PLUGIN: Shape = Record(&[&[
    field("src", Text).required(),
    field("config", MapOf(&Any)),
    field("sha256", Text),
    field("allow", ALLOW),
]]);

pub fn find(groups: &[&'static [Field]], name: &str) -> Option<&'static Field> {
    groups.iter().copied().flatten().find(|field| field.name == name)
}

pub fn names(groups: &[&'static [Field]]) -> impl Iterator<Item = &'static str> {
    groups.iter().copied().flatten().map(|field| field.name)
}

pub fn is_reserved(name: &str) -> bool {
    name.starts_with(RESERVED_PREFIX) || find(&[TOP_ONLY, SHARED, STEP_ONLY], name).is_some()
}
