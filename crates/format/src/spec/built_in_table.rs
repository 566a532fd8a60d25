//! The table of the built-in actions.

use super::delivery::{build, deploy, images};
use super::http_server;
use super::shape::Shape::{Any, Flag, MapOf, Record, Text, Word};
use super::shape::{Shape, field};

/// A built-in action.
pub struct BuiltIn {
    pub name: &'static str,
    pub place: BuiltInPlace,
    /// The action's own keys. An action without them reads the step's context.
    pub(super) parameters: Option<Shape>,
    /// The keys that hold paths, with `.` between levels and `*` for any name.
    pub(super) paths: &'static [&'static str],
}

/// Where a built-in action does its work.
#[derive(Clone, Copy, PartialEq)]
pub enum BuiltInPlace {
    /// At the end of the step's route, like a script.
    Route,
    /// On an engine's images or containers, from outside any container.
    Engine,
    /// On the driver's machine, whatever hops the step has.
    Driver,
    /// In the scheduler: the action changes the run itself, and is no job.
    Scheduler,
}

/// All built-in actions. The schema lists their parameters in this order.
pub(super) const BUILT_INS: &[BuiltIn] = &[
    row("sys_build", BuiltInPlace::Engine).keys(build::BUILD).paths(&[
        "context",
        "dockerfile",
        "extract",
    ]),
    row("sys_push", BuiltInPlace::Engine).keys(images::PUSH),
    row("sys_rmi", BuiltInPlace::Engine).keys(images::REMOVAL),
    row("sys_tag", BuiltInPlace::Engine).keys(images::TAG),
    row("sys_commit", BuiltInPlace::Engine).keys(images::COMMIT),
    row("sys_login", BuiltInPlace::Engine).keys(images::LOGIN),
    row("sys_deploy", BuiltInPlace::Engine).keys(deploy::DEPLOY).paths(&[
        "container.volumes",
        "container.workdir",
        "services.*.container.volumes",
    ]),
    row("sys_run", BuiltInPlace::Engine)
        .keys(deploy::ONE_OFF)
        .paths(&["container.volumes", "container.workdir"]),
    row("sys_command", BuiltInPlace::Route).keys(COMMAND),
    row("sys_log", BuiltInPlace::Scheduler).keys(LOG).paths(&["path"]),
    row("sys_serve", BuiltInPlace::Route).keys(http_server::SERVE),
    row("sys_file", BuiltInPlace::Route).keys(FILE).paths(&["path", "from"]),
    row("sys_replace", BuiltInPlace::Route).keys(REPLACE).paths(&["path"]),
    row("sys_merge", BuiltInPlace::Route).keys(MERGE).paths(&["path"]),
    row("sys_shell", BuiltInPlace::Route),
    row("sys_ctxdump", BuiltInPlace::Driver).paths(&["ctxdump"]),
    row("sys_exit", BuiltInPlace::Scheduler),
    row("sys_fork", BuiltInPlace::Scheduler),
    row("sys_vars", BuiltInPlace::Scheduler).paths(&["states.from"]),
];

const COMMAND: Shape = Record(&[&[
    field("capture", Flag).about("Returns stdout as the result, and does not print it")
]]);
const LOG: Shape = Record(&[&[
    field("path", Text).about("A file that gets a copy of the output"),
    field("timestamps", Flag).about("Whether log lines show the time"),
    field("color", Flag).about("Whether the output may be coloured"),
]]);
const FILE: Shape = Record(&[&[
    field("path", Text).required().about("The file to write"),
    field("contents", Text).about("The text to write, in place of `from`"),
    field("from", Text).about("A path or URL to copy, in place of `contents`"),
    field("sha256", Text).about("The digest that the contents must have"),
    field("mode", Text).about("The permissions, in octal"),
    field("owner", Text).about("The owner, as `USER` or `USER:GROUP`"),
]]);
const REPLACE: Shape = Record(&[&[
    field("path", Text).required().about("The file to edit"),
    field("from", Text).about("The text to find, in place of `pattern`"),
    field("pattern", Text).about("A regular expression to find, in place of `from`"),
    field("to", Text).required().about("The replacement"),
    field("which", Word(&["first", "last", "all"]))
        .about("The match to replace; `first` by default"),
    field("optional", Flag).about("Lets the step succeed if nothing matches"),
]]);
const MERGE: Shape = Record(&[&[
    field("path", Text).required().about("The YAML or JSON file to edit"),
    field("data", MapOf(&Any)).required().about("The mapping to merge into the file, at any depth"),
]]);

const fn row(name: &'static str, place: BuiltInPlace) -> BuiltIn {
    BuiltIn { name, place, parameters: None, paths: &[] }
}

impl BuiltIn {
    pub fn named(name: &str) -> Option<&'static Self> {
        BUILT_INS.iter().find(|built_in| built_in.name == name)
    }

    /// The names of all built-in actions, sorted.
    pub fn names() -> Vec<&'static str> {
        let mut names: Vec<_> = BUILT_INS.iter().map(|built_in| built_in.name).collect();
        names.sort_unstable();
        names
    }

    const fn keys(self, parameters: Shape) -> Self {
        Self { parameters: Some(parameters), ..self }
    }

    const fn paths(self, paths: &'static [&'static str]) -> Self {
        Self { paths, ..self }
    }
}
