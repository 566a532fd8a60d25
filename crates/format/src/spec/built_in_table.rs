//! The table of the built-in actions.

use super::delivery::{build, deploy, images};
use super::shape::Shape::{Any, Flag, MapOf, Record, Text, Word};
use super::shape::{Shape, field};
use super::site;

/// A built-in action.
pub struct BuiltIn {
    pub name: &'static str,
    pub place: Place,
    /// The action's own keys. An action without them reads the step's context.
    pub(super) parameters: Option<Shape>,
    /// The keys that hold paths, with `.` between levels and `*` for any name.
    pub(super) paths: &'static [&'static str],
}

/// Where a built-in action does its work.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    /// At the end of the step's route, like a script.
    Route,
    /// On an engine's images or containers, from outside any container.
    Engine,
    /// On the driver's machine, whatever hops the step has.
    Driver,
    /// In the scheduler: the action changes the run itself, and is no job.
    Scheduler,
}

/// The schema lists the actions' parameters in this order.
pub(super) const BUILT_INS: &[BuiltIn] = &[
    row("sys_build", Place::Engine).keys(build::BUILD).paths(&["context", "dockerfile", "extract"]),
    row("sys_push", Place::Engine).keys(images::PUSH),
    row("sys_rmi", Place::Engine).keys(images::REMOVAL),
    row("sys_tag", Place::Engine).keys(images::TAG),
    row("sys_commit", Place::Engine).keys(images::SAVING),
    row("sys_login", Place::Engine).keys(images::LOGIN),
    row("sys_deploy", Place::Engine).keys(deploy::DEPLOY).paths(&[
        "container.volumes",
        "container.workdir",
        "services.*.container.volumes",
    ]),
    row("sys_run", Place::Engine)
        .keys(deploy::ONE_OFF)
        .paths(&["container.volumes", "container.workdir"]),
    row("sys_command", Place::Route).keys(COMMAND),
    row("sys_log", Place::Scheduler).keys(LOG).paths(&["path"]),
    row("sys_serve", Place::Route).keys(site::SITE),
    row("sys_file", Place::Route).keys(FILE).paths(&["path", "from"]),
    row("sys_replace", Place::Route).keys(REPLACE).paths(&["path"]),
    row("sys_merge", Place::Route).keys(MERGE).paths(&["path"]),
    row("sys_shell", Place::Route),
    row("sys_ctxdump", Place::Driver).paths(&["ctxdump"]),
    row("sys_exit", Place::Scheduler),
    row("sys_fork", Place::Scheduler),
    row("sys_vars", Place::Scheduler).paths(&["states.from"]),
];

const COMMAND: Shape = Record(&[&[field("capture", Flag)]]);
const LOG: Shape =
    Record(&[&[field("path", Text), field("timestamps", Flag), field("color", Flag)]]);
const FILE: Shape = Record(&[&[
    field("path", Text).required(),
    field("contents", Text),
    field("from", Text),
    field("sha256", Text),
    field("mode", Text),
    field("owner", Text),
]]);
const REPLACE: Shape = Record(&[&[
    field("path", Text).required(),
    field("from", Text),
    field("pattern", Text),
    field("to", Text).required(),
    field("which", Word(&["first", "last", "all"])),
    field("optional", Flag),
]]);
const MERGE: Shape =
    Record(&[&[field("path", Text).required(), field("data", MapOf(&Any)).required()]]);

const fn row(name: &'static str, place: Place) -> BuiltIn {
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
