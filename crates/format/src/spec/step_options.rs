//! The keys of a step that may depend on earlier results, and so are read again as a task starts.

use std::num::NonZeroU32;
use std::time::Duration;

use nix::sys::signal::Signal;
use playbook_protocol::{Background, Container, HopKind, Keep, Resources, Route};

use super::check::Level;
use super::{
    EnvFile, EnvironmentSpec, HOP_KEYS, HopKey, check, docker, env_file, hops, keep, resources,
    service, units,
};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::{Entry, Node};

/// The keys that take a default from the top level, besides `env` and the keys of hops.
const INHERITED: [&str; 3] = ["python", "shell", "resources"];
const NOT_INHERITED: [&str; 9] = [
    "name",
    "cwd",
    "timeout",
    "retry",
    "on_failure",
    "background",
    "sources",
    "generates",
    "artifacts",
];

/// Where and how a step runs, with the top level's defaults applied.
pub struct StepOptions {
    /// The keys as written, with the defaults among them.
    pub node: Node,
    pub name: Option<String>,
    /// The hops as written. The plan leaves out the hops that do not apply.
    pub route: Route,
    /// `docker.interactive`, which is no part of what makes two containers equal.
    pub interactive: bool,
    /// The number of GPUs that `resources.gpus` reserves.
    pub gpus: u32,
    /// `resources.cpus` and `resources.memory`.
    pub resources: Resources,
    /// `resources.parallel`: how many tasks of the step may run at once.
    pub parallel: Option<NonZeroU32>,
    /// The interpreter or virtual environment to use as it is.
    pub python: Option<String>,
    /// The environment to make, if `python` lists packages.
    pub environment: Option<EnvironmentSpec>,
    /// Whether `python.worker` is `shared`.
    pub shares_worker: bool,
    pub shell: Option<Vec<String>>,
    /// The environment variables. A value of `None` unsets its variable.
    pub env: Vec<(String, Option<String>)>,
    pub env_files: Vec<EnvFile>,
    pub cwd: Option<String>,
    pub timeout: Option<Duration>,
    /// The number of extra attempts, and the delay before each.
    pub retry: (u32, Duration),
    pub on_failure: OnFailure,
    pub background: Option<Background>,
    pub sources: Vec<String>,
    pub generates: Vec<String>,
    /// The globs of `sources` and of `generates` that start with `!`, without that sign.
    pub not_sources: Vec<String>,
    pub not_generated: Vec<String>,
    /// `artifacts` and `docker.commit`. Like `interactive`, `commit` is no part of what makes two
    /// containers equal.
    pub keep: Keep,
}

/// The value of `on_failure`.
#[derive(Clone, Copy, PartialEq)]
pub enum OnFailure {
    Stop,
    Continue,
    Expect,
}

impl StepOptions {
    /// The step's container as written, even if the command line moves the step to the host.
    pub fn container(&self) -> Option<&Container> {
        self.route.container()
    }

    /// Whether the step has the key of a hop with `property`, even if the value turns the hop off.
    pub fn mentions_hop(&self, property: impl Fn(HopKind) -> bool) -> bool {
        let is_mentioned = |key: &HopKey| self.node.get(key.name()).is_some_and(key.applies);
        HOP_KEYS.iter().any(|key| property(key.kind) && is_mentioned(key))
    }

    /// Whether the step has a hop with `property`, or an expression that may yield one.
    pub fn may_have_hop(&self, property: impl Fn(HopKind) -> bool) -> bool {
        let is_template = |key: &HopKey| self.node.get(key.name()).is_some_and(Node::is_template);
        self.route.any(&property)
            || HOP_KEYS.iter().any(|key| property(key.kind) && is_template(key))
    }

    /// Returns the option keys of `step`, with the defaults of the playbook `top` filled in.
    pub(super) fn effective(top: &Node, step: &Node) -> Node {
        let inherited = HOP_KEYS
            .iter()
            // Two rows share their key with the row of SSH.
            .filter(|key| !matches!(key.kind, HopKind::Launch | HopKind::Kubernetes))
            .map(HopKey::name)
            .chain(INHERITED)
            .filter_map(|key| step.entry(key).or_else(|| top.entry(key)));
        let mut entries: Vec<_> = inherited
            .chain(NOT_INHERITED.into_iter().filter_map(|key| step.entry(key)))
            .cloned()
            .collect();
        let env = match (top.get("env"), step.get("env")) {
            (Some(lower), Some(higher))
                if lower.is_map() && lower.child("=").is_none() && higher.is_map() =>
            {
                Some(lower.merged(higher))
            }
            // One `env` is an expression. Both wait under names that no variable can have, until
            // `read_expanded` merges them.
            (Some(lower), Some(higher)) => Some(Node::new_map(
                &higher.span,
                [Entry::named("=", lower.clone()), Entry::named("==", higher.clone())],
            )),
            (lower, higher) => higher.or(lower).cloned(),
        };
        entries.extend(env.map(|env| Entry::named("env", env)));
        entries.extend(env_file::effective(top, step));
        Node::new_map(&step.span, entries)
    }

    /// Validates and reads the options after their expressions have been expanded.
    pub fn read_expanded(node: &Node, problems: &mut Diagnostics) -> Self {
        let mut node = match node.get("env").filter(|env| env.child("=").is_some()).map(merged_env)
        {
            Some(Some(env)) => node.with("env", env),
            Some(None) => node.without(&["env"]),
            None => node.clone(),
        };
        for key in ["sources", "generates", env_file::KEY] {
            if let Some(list) = node.get(key).filter(|list| list.is_list()) {
                node = node.with(key, list.spliced());
            }
        }
        if let Some(python) = node.get("python").filter(|python| python.is_map()) {
            let spliced = |Entry { key, value }: &Entry| Entry {
                key: key.clone(),
                value: if value.is_list() { value.spliced() } else { value.clone() },
            };
            node = node
                .with("python", Node::new_map(&python.span, python.entries().iter().map(spliced)));
        }
        check::level(&node, Level::Step, problems);
        Self::read(node, problems)
    }

    /// Reads the options. A value that is still a template counts as left out.
    pub(super) fn read(written: Node, problems: &mut Diagnostics) -> Self {
        let node = written.without_templates();
        let text = |key| node.get_text(key).map(str::to_owned);
        let sources = globs(&node, "sources", &written, problems);
        let generates = globs(&node, "generates", &written, problems);
        let docker = node.get("docker");
        let env = node
            .get_entries("env")
            .iter()
            .filter(|entry| !["=", "=="].contains(&entry.name()) || entry.value.text().is_some());
        let retry = node.get("retry");
        let request = node.get("resources");
        let python = written.get("python");
        let environment = python.and_then(|python| problems.ok(EnvironmentSpec::read(python))?);
        let options = Self {
            name: written.get_text("name").map(Into::into),
            route: hops::read(&node, &written, problems),
            interactive: docker.is_some_and(|docker| docker::flag(docker, "interactive")),
            gpus: request.and_then(|node| node.get_text("gpus")?.parse().ok()).unwrap_or(0),
            resources: request.map(|node| resources::read(node, problems)).unwrap_or_default(),
            parallel: request.and_then(|node| resources::parallel(node, problems)),
            python: node
                .get("python")
                .and_then(|python| python.get_or_self("path")?.text())
                .filter(|_| environment.is_none())
                .map(Into::into),
            environment,
            shares_worker: node.get("python").and_then(|python| python.get_text("worker"))
                == Some("shared"),
            shell: node
                .get("shell")
                .filter(|_| !written.get("shell").is_some_and(Node::has_templates))
                .and_then(|shell| problems.ok(shell_words(shell)))
                .flatten(),
            env: env
                .filter_map(|entry| {
                    problems.ok(variable(entry.name(), entry.value.text(), &entry.key.span))
                })
                .collect(),
            env_files: env_file::read(&node),
            cwd: text("cwd"),
            timeout: node.get_text("timeout").and_then(units::duration),
            retry: (
                retry
                    .and_then(|retry| retry.get_or_self("times")?.text()?.parse().ok())
                    .unwrap_or(0),
                retry
                    .and_then(|retry| units::duration(retry.get_text("delay")?))
                    .unwrap_or_default(),
            ),
            on_failure: match node.get_text("on_failure") {
                Some("continue") => OnFailure::Continue,
                Some("expect") => OnFailure::Expect,
                _ => OnFailure::Stop,
            },
            background: node
                .get("background")
                .and_then(|node| problems.ok(background(node)))
                .flatten(),
            sources: sources.included,
            generates: generates.included,
            not_sources: sources.excluded,
            not_generated: generates.excluded,
            keep: Keep {
                artifacts: node.get("artifacts").and_then(|node| keep::artifacts(node, problems)),
                commit: docker
                    .and_then(|docker| keep::commit(docker.get("commit")?, problems))
                    .map(Box::new),
            },
            node: written,
        };
        problems.ok(options.check_background());
        problems.ok(hops::check_reuse(&options));
        options
    }

    /// Whether the step asks for anything besides a slot, or has an expression that may.
    pub fn may_reserve(&self) -> bool {
        self.node.get("resources").is_some()
            || self.node.get("docker").is_some_and(|docker| docker.get("gpus").is_some())
    }

    pub fn tracks_files(&self) -> bool {
        !self.sources.is_empty() || !self.generates.is_empty()
    }

    /// Whether the step declares the files that it makes, even as an empty list.
    pub fn declares_outputs(&self) -> bool {
        self.node.get("generates").is_some() || self.keep.artifacts.is_some()
    }

    fn check_background(&self) -> Result<(), Diagnostic> {
        let clashes = self.tracks_files()
            || self.interactive
            || self.keep.commit.is_some()
            || self.on_failure == OnFailure::Expect;
        match self.node.entry("background") {
            Some(entry) if clashes && self.background.is_some() => {
                let message = "a background step cannot have `sources`, `generates`, \
                    `interactive`, `commit` or `on_failure: expect`";
                Err(Diagnostic::error(&entry.key.span, message)
                    .label("it runs until the playbook ends"))
            }
            _ => Ok(()),
        }
    }
}

/// The globs of `sources` or of `generates`.
struct Globs {
    included: Vec<String>,
    /// The globs that start with `!`, without that sign.
    excluded: Vec<String>,
}

/// Reads the globs under `key`. `known` is `written` without its templates.
fn globs(known: &Node, key: &str, written: &Node, problems: &mut Diagnostics) -> Globs {
    let mut included = Vec::new();
    let mut excluded = Vec::new();
    for item in known.get(key).into_iter().flat_map(Node::one_or_many) {
        let Some(text) = item.text() else { continue };
        match text.strip_prefix('!') {
            Some(rest) => excluded.extend(problems.ok(glob(rest, &item.span))),
            None => included.extend(problems.ok(glob(text, &item.span))),
        }
    }
    if let Some(list) = written
        .get(key)
        .filter(|list| included.is_empty() && !excluded.is_empty() && !list.has_templates())
    {
        let error =
            Diagnostic::error(&list.span, format!("`{key}` only excludes files, so it has none"));
        problems.push(error.label("add what to exclude them from, such as `.`"));
    }
    Globs { included, excluded }
}

fn background(node: &Node) -> Result<Option<Background>, Diagnostic> {
    if !node.is_map() && node.text().and_then(units::flag) != Some(true) {
        return Ok(None);
    }
    let ready = node.get("ready").map(|ready| match service::ready(ready)? {
        read if read.healthcheck => {
            Err(Diagnostic::error(&ready.span, "only a service has a health check")
                .label("use `port`, `http` or `run`"))
        }
        read => Ok(read),
    });
    let signal = node.get("stop_signal").map(signal);
    Ok(Some(Background {
        ready: ready.transpose()?,
        stop_signal: signal.transpose()?.unwrap_or(Signal::SIGTERM) as i32,
    }))
}

pub(super) fn glob(text: &str, span: &Span) -> Result<String, Diagnostic> {
    // Parsing is slow, and a text without these characters cannot be malformed.
    let parsed = text.contains(['*', '[', '{', '}', '\\']).then(|| globset::Glob::new(text));
    let why = match parsed {
        Some(Err(error)) => error.kind().to_string(),
        _ if text.is_empty() => "it is empty".into(),
        _ => match crate::pattern::check_length(text) {
            Ok(()) => return Ok(text.into()),
            Err(why) => why,
        },
    };
    let shown = crate::diagnostic::shorten(text, 200);
    Err(Diagnostic::error(span, format!("`{shown}` is not a glob")).label(why))
}

/// Reads a signal's name, with or without `SIG`, or its number.
pub(super) fn signal(node: &Node) -> Result<Signal, Diagnostic> {
    let name = node.text().unwrap_or("TERM").to_ascii_uppercase();
    let by_number = || Signal::try_from(name.parse::<i32>().ok()?).ok();
    let found = format!("SIG{}", name.trim_start_matches("SIG")).parse().ok().or_else(by_number);
    found.ok_or_else(|| {
        Diagnostic::error(&node.span, format!("there is no signal `{name}`"))
            .label("write it like `INT`")
    })
}

fn shell_words(shell: &Node) -> Result<Option<Vec<String>>, Diagnostic> {
    let words = match shell.text() {
        Some(text) => shlex::split(text),
        None if shell.is_map() => return Ok(None),
        None => Some(shell.texts().map(str::to_owned).collect()),
    };
    match words {
        Some(words) if !words.is_empty() => Ok(Some(words)),
        _ => Err(Diagnostic::error(
            &shell.span,
            "`shell` must name a program, with any quotes closed",
        )
        .label("write it like `bash -eu`, or as a list of words")),
    }
}

/// Validates an environment variable's name, and returns the name and the value.
pub(super) fn variable(
    name: &str,
    value: Option<&str>,
    span: &Span,
) -> Result<(String, Option<String>), Diagnostic> {
    if name.is_empty() || name.contains(['=', '\0']) {
        return Err(Diagnostic::error(span, format!("`{name}` cannot be the name of a variable"))
            .label("a name is not empty, and holds no `=`"));
    }
    Ok((name.to_owned(), value.map(str::to_owned)))
}

/// Whether `program` is a shell that reads the language of `sh`.
pub fn is_shell(program: &str) -> bool {
    let name = program.rsplit('/').next().unwrap_or(program);
    ["sh", "bash", "dash", "ash", "ksh", "mksh", "zsh"].contains(&name)
}

/// Merges the layers of an `env` that `effective` has kept apart. Returns `None` while one of them
/// is a template.
fn merged_env(env: &Node) -> Option<Node> {
    match env.child("=").zip(env.child("==")) {
        Some((lower, higher)) => Some(merged_env(lower)?.merged(&merged_env(higher)?)),
        None => (!env.is_template()).then(|| env.clone()),
    }
}
