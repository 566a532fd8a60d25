//! The reserved keys of a playbook and of a step.

use super::docker_keys::READY;
use super::grant::ALLOW;
use super::hops;
use super::shape::Shape::{
    Any, Count, Duration, Either, Flag, List, MapOf, Null, Record, Text, Word,
};
use super::shape::{Field, Shape, TEXT_OR_TEXTS, TEXTS, field};

/// Keys that start with this are kept for later features.
pub const RESERVED_PREFIX: &str = "sys_";

pub const TOP_ONLY: &[Field] = &[
    field("steps", List(&Any)).about("What to run"),
    field("plugins", MapOf(&Either(&[Text, PLUGIN]))).about("WebAssembly plugins, by name"),
    field("finally", List(&Any)).about("Steps that always run last"),
    field("include", TEXT_OR_TEXTS).about("Playbooks that are merged beneath this one"),
    field("profiles", MapOf(&Either(&[MapOf(&Any), Null]))).about("Overlays, chosen with -p"),
    field("hooks", MapOf(&List(&Any))).about("Steps to put before_ID or after_ID"),
    field("secrets", MapOf(&SECRET)).about("Values that are masked, and never stored"),
];

/// A default at the top, or a step's own.
pub const SHARED: &[Field] = &[
    field("whitelist", List(&Either(&[Text, WHITELISTED]))).about("Files of marked functions"),
    hops::docker::KEY.field,
    field("docker_overrides", MapOf(&Any)).about("Context, inside the container only"),
    field("python", Either(&[Text, PYTHON])).about("An interpreter, or an environment's folder"),
    field("shell", TEXT_OR_TEXTS).about("What runs a script"),
    field("env", MapOf(&Either(&[Text, Null]))).about("Environment variables; null unsets one"),
    field("vars", MapOf(&Any)).about("Context of any name, reserved ones too"),
    hops::ssh::KEY.field,
    hops::slurm::KEY.field,
    field("resources", Record(&[&[field("gpus", Count)]])).about("GPUs to lend the step"),
    field("transform", TEXT_OR_TEXTS).about("Plugins that change the context"),
];

pub const STEP_ONLY: &[Field] = &[
    field("name", Text).about("A label"),
    field("id", Text).about("A name for needs, steps.ID and --step"),
    field("action", Text).about("A marked function, a built-in, or PLUGIN.ACTION"),
    field("run", TEXT_OR_TEXTS).about("A script, or a list of words to run with no shell"),
    field("cwd", Text).about("The working directory"),
    field("needs", TEXT_OR_TEXTS).about("Ids to wait for; without it, every step above"),
    field("when", Text).about("An expression that must hold"),
    field("tags", TEXT_OR_TEXTS).about("Labels for --tags and --skip-tags"),
    field("matrix", MapOf(&List(&Any))).about("Names with lists: one run for each combination"),
    field("retry", Either(&[Count, RETRY])).about("Extra attempts"),
    field("timeout", Duration).about("For each attempt, with its unit"),
    field("on_failure", Word(&["stop", "continue", "expect"])).about("What a failure means"),
    field("background", Either(&[Flag, BACKGROUND])).about("Runs on until the playbook ends"),
    field("sources", TEXT_OR_TEXTS).about("Globs of the files that it reads"),
    field("generates", TEXT_OR_TEXTS).about("Globs of the files that it makes"),
    field("artifacts", Either(&[Text, TEXTS, ARTIFACTS])).about("Files to copy from where it ran"),
];

const ARTIFACTS: Shape = Record(&[&[
    field("paths", TEXT_OR_TEXTS).required(),
    field("to", Text),
    field("flatten", Flag),
    field("optional", Flag),
    field("overwrite", Flag),
    field("modes", Text),
]]);
const SECRET: Shape = Record(&[&[
    field("env", Text),
    field("file", Text),
    field("key", TEXT_OR_TEXTS),
    field("run", Text),
    field("login", Text),
    field("allow_empty", Flag),
]]);
const WHITELISTED: Shape =
    Record(&[&[field("src", Text).required(), field("sys_path", TEXT_OR_TEXTS)]]);
const PYTHON: Shape =
    Record(&[&[field("path", Text), field("worker", Word(&["fresh", "shared"]))]]);
const RETRY: Shape = Record(&[&[field("times", Count).required(), field("delay", Duration)]]);
const BACKGROUND: Shape = Record(&[&[field("ready", READY), field("stop_signal", Text)]]);

pub const PLUGIN: Shape = Record(&[&[
    field("src", Text).required(),
    field("config", MapOf(&Any)),
    field("sha256", Text),
    field("allow", ALLOW),
    field("tls", Record(&[&[field("certs", Text), field("verify", Flag)]])),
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
