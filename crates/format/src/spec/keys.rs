//! The reserved keys of a playbook and of a step.

use super::docker_keys::READY;
use super::grant::ALLOW;
use super::resources::RESOURCES;
use super::shape::Shape::{
    Any, Count, Duration, Either, Flag, List, MapOf, Null, Record, Text, Word,
};
use super::shape::{Field, Shape, TEXT_OR_TEXTS, TEXTS, field};
use super::{env_file, hops, python};

/// Keys with this prefix are reserved for later features.
pub const RESERVED_PREFIX: &str = "sys_";

pub const TOP_ONLY: &[Field] = &[
    field("steps", List(&Any)).about("The steps to run"),
    field("plugins", MapOf(&Either(&[Text, PLUGIN]))).about("WebAssembly plugins, by name"),
    field("finally", List(&Any)).about("Steps that always run last"),
    field("include", TEXT_OR_TEXTS).about("Other playbooks, which this file overrides"),
    field("profiles", MapOf(&Either(&[MapOf(&Any), Null])))
        .about("Sets of keys that override the top level, chosen with -p"),
    field("hooks", MapOf(&List(&Any))).about("Steps to insert, under `before_ID` or `after_ID`"),
    field("secrets", MapOf(&SECRET)).about("Values that are masked and never stored"),
];

/// The keys that stand in a step, or at the top level as the default for all steps.
pub const SHARED: &[Field] = &[
    field("whitelist", List(&Either(&[Text, WHITELISTED])))
        .about("The files whose marked functions `action` may name"),
    hops::docker::KEY.field,
    field("docker_overrides", MapOf(&Any)).about("Context that applies only inside the container"),
    field("python", python::SHAPE)
        .about("A Python interpreter, a virtual environment, or the packages to make one of"),
    field("shell", TEXT_OR_TEXTS).about("The program that runs a `run` script"),
    field("env", MapOf(&Either(&[Text, Null])))
        .about("Environment variables; null unsets a variable"),
    field(env_file::KEY, env_file::SHAPE)
        .about("Files of environment variables, which the caller's variables and `env` override"),
    field("vars", MapOf(&Any)).about("Context variables of any name, even a reserved one"),
    hops::ssh::KEY.field,
    hops::slurm::KEY.field,
    field("resources", RESOURCES).about("What to reserve for each task"),
    field("transform", TEXT_OR_TEXTS).about("Plugins that change the context before a step"),
];

pub const STEP_ONLY: &[Field] = &[
    field("name", Text).about("The step's label in the output"),
    field("id", Text).about("The name by which `needs`, `steps.ID` and --step refer to the step"),
    field("action", Text).about("A marked function, a built-in action, or `PLUGIN.ACTION`"),
    field("run", TEXT_OR_TEXTS).about("A script, or a list of words to run with no shell"),
    field("steps", List(&Any)).about("Makes the step a group of these steps"),
    field("finally", List(&Any)).about("In a group, steps that always run last for each item"),
    field("include", Either(&[Text, INCLUSION]))
        .about("Runs another playbook as a group, with its own values, ids and folder"),
    field("cwd", Text).about("The step's working directory"),
    field("needs", TEXT_OR_TEXTS)
        .about("The ids of the steps to wait for; by default, every step above"),
    field("when", Text).about("An expression; the step is skipped unless it is true"),
    field("tags", TEXT_OR_TEXTS).about("Labels for --tags and --skip-tags"),
    field("matrix", Shape::Matrix)
        .about("Lists of values by name; each combination runs as one task"),
    field("retry", Either(&[Count, RETRY])).about("The number of extra attempts after a failure"),
    field("timeout", Duration).about("The time limit for each attempt, with its unit"),
    field("on_failure", Word(&["stop", "continue", "expect"]))
        .about("Whether a failure stops the run, is tolerated or is expected"),
    field("background", Either(&[Flag, BACKGROUND]))
        .about("Keeps the step running while later steps run"),
    field("sources", TEXT_OR_TEXTS).about("Globs of the files that the step reads"),
    field("generates", TEXT_OR_TEXTS)
        .about("Globs of the files that the step writes, or `[]` if it writes none"),
    field("artifacts", Either(&[Text, TEXTS, ARTIFACTS]))
        .about("Files to copy back from where the step ran"),
];

const INCLUSION: Shape = Record(&[&[
    field("src", Text).required().about("A file, `oci://...` or `https://...`"),
    field("sha256", Text).about("The digest that a remote playbook must have"),
    field("profiles", TEXT_OR_TEXTS).about("The profiles of that playbook to apply"),
]]);
const ARTIFACTS: Shape = Record(&[&[
    field("paths", TEXT_OR_TEXTS).required().about("The paths and globs to copy"),
    field("to", Text).about("A folder to copy into, in place of `artifacts/ID`"),
    field("flatten", Flag).about("Drops the folders above each match"),
    field("optional", Flag).about("Lets a path or glob match nothing"),
    field("overwrite", Flag).about("Lets the step replace files that it did not deliver"),
    field("modes", Text).about("The name of a JSON file to add, with the mode of each path"),
]]);
const SECRET: Shape = Record(&[&[
    field("env", Text).about("The environment variable that holds the secret"),
    field("file", Text).about("The file that holds the secret"),
    field("key", TEXT_OR_TEXTS).about("The keys that lead to the secret, if `file` is YAML"),
    field("run", Text).about("A command that prints the secret"),
    field("login", Text).about("A registry whose stored `USER:PASSWORD` is the secret"),
    field("plugin", Text).about("A secret source among `plugins`, which fetches the secret"),
    field("ref", Any).about("What `plugin` is to fetch"),
    field("allow_empty", Flag).about("Accepts an empty value"),
]]);
const WHITELISTED: Shape = Record(&[&[
    field("src", Text).required().about("The file's path"),
    field("sys_path", TEXT_OR_TEXTS)
        .about("Folders to add to Python's `sys.path`, after the file's own"),
]]);
const RETRY: Shape = Record(&[&[
    field("times", Count).required().about("The number of extra attempts"),
    field("delay", Duration).about("The wait before each extra attempt"),
]]);
const BACKGROUND: Shape = Record(&[&[
    field("ready", READY).about("What to wait for before later steps start"),
    field("stop_signal", Text).about("The signal that stops the step; `TERM` by default"),
]]);

pub const PLUGIN: Shape = Record(&[&[
    field("src", Text).required().about("A file, `bundled:NAME`, `oci://...` or `https://...`"),
    field("config", MapOf(&Any)).about("The plugin's own settings"),
    field("sha256", Text).about("The digest that the plugin must have"),
    field("allow", ALLOW).about("The plugin's grant: what it may use outside its sandbox"),
    field("tls", TLS).about("The TLS settings of the plugin's HTTPS requests"),
]]);
const TLS: Shape = Record(&[&[
    field("certs", Text).about("A folder of certificates"),
    field("verify", Flag).about("With `false`, servers' certificates are not verified"),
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
