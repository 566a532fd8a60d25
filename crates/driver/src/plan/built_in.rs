//! Turns the parameters of a built-in action into an operation.

use std::path::Path;

use playbook_format::context::Context;
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::expression::{Expander, Unresolved};
use playbook_format::mask::Mask;
use playbook_format::paths::expand_home;
use playbook_format::spec::{Grid, StepOptions};
use playbook_format::yaml::{Entry, Key, Node, Writer};
use playbook_format::{expression, spec};
use playbook_protocol::{Action, Change, Contents, Delivery, Digest, FileEdit};

use super::{Logging, Operation, TaskResolver};
use crate::load::RunHistory;

/// What `sys_fork` asks for.
#[derive(Clone)]
pub struct Fork {
    pub grid: Grid,
    /// Named pools of values. Each running branch reserves one value from every pool.
    pub resources: Vec<Entry>,
}

impl<H: RunHistory> TaskResolver<'_, H> {
    pub(super) fn delivery(
        &self,
        name: &str,
        parameters: &Node,
        options: &StepOptions,
    ) -> Result<Operation, Unresolved> {
        let mut problems = Diagnostics::default();
        let host = options.container().and_then(|container| container.host.as_deref());
        let run = self.plan.run();
        let read =
            spec::read_delivery(name, parameters, host, &|name| run.var(name), &mut problems);
        let mut work = read.ok_or_else(|| {
            problems.first_error().map_or(Unresolved::Unknown, |error| error.clone().into())
        })?;
        if let Delivery::Build(build) = &mut work {
            build.has_sources = !options.sources.is_empty();
            let secret = build.args.iter().filter(|(_, value)| run.mask().text(value) != *value);
            build.secret_args = secret.map(|(name, _)| name.clone()).collect();
        }
        for container in work.containers() {
            container.agent_binary.clone_from(&self.plan.mode.agent_binary);
        }
        Ok(Operation::Job(Action::Deliver(work)))
    }

    pub(super) fn image_command(
        &self,
        parameters: &Node,
        options: &StepOptions,
    ) -> Result<Operation, Unresolved> {
        if parameters.has_templates() || options.node.get("docker").is_some_and(Node::is_template) {
            return Err(Unresolved::Unknown);
        } else if self.plan.container(self.step, options).is_none() {
            let error = Diagnostic::error(
                self.step.span(),
                "`sys_command` runs the command of an image, and has none",
            );
            return Err(error.label("give the step `docker`, and leave --no-docker out").into());
        } else if self.plan.is_in_pod(self.step, options) {
            let message = "`sys_command` cannot find out the command of an image on Kubernetes";
            let error = Diagnostic::error(self.step.span(), message);
            return Err(error.label("write the command under `run`").into());
        }
        Ok(Operation::Job(Action::OfImage { captures: spec::flag(parameters, "capture") }))
    }

    pub(super) fn built_in(
        &self,
        name: &str,
        parameters: &Node,
        context: &Context,
        expander: &mut Expander,
    ) -> Result<Operation, Unresolved> {
        let span = self.step.span();
        let get = |key: &str| match context
            .get(&Key::text(key))
            .map(|entry| &entry.value)
            .filter(|value| !value.is_null())
        {
            Some(value) if value.is_template() => Err(Unresolved::Unknown),
            None if self.has_unknown_state
                || !self.transforms && !self.step.loaded.transformers.is_empty() =>
            {
                Err(Unresolved::Unknown)
            }
            value => Ok(value),
        };
        let wrong = |found: Option<&Node>, example: &str| {
            Unresolved::from(Diagnostic::error(
                found.map_or(span, |found| &found.span),
                format!("`{name}` needs `{example}`"),
            ))
        };
        match name {
            "sys_exit" => {
                let code = get("exit_code")?;
                let parsed = code.map_or(Some(0), |code| code.text()?.parse().ok());
                parsed.map(Operation::Exit).ok_or_else(|| wrong(code, "exit_code: 0 to 255"))
            }
            "sys_vars" => {
                let states = get("states")?;
                let from = states
                    .filter(|states| states.entries().len() == 1)
                    .and_then(|states| states.get("from"));
                let (from, text) = from
                    .zip(from.and_then(Node::text))
                    .ok_or_else(|| wrong(states, "states: {from: FILE}"))?;
                if from.is_template() {
                    Err(Unresolved::Unknown)
                } else {
                    Ok(Operation::Vars(from.span.source.folder.join(expand_home(text))))
                }
            }
            "sys_log" if parameters.has_templates() => Err(Unresolved::Unknown),
            "sys_log" => {
                let flag = |key| parameters.get(key).map(|_| spec::flag(parameters, key));
                let path = parameters.get_text("path").map(Into::into);
                Ok(Operation::Log(Logging {
                    path,
                    shows_time: flag("timestamps"),
                    shows_color: flag("color"),
                }))
            }
            "sys_ctxdump" => {
                let folder = get("ctxdump")?;
                Ok(dump(
                    folder.and_then(Node::text).ok_or_else(|| wrong(folder, "ctxdump: FOLDER"))?,
                    context,
                    self.plan.run().mask(),
                ))
            }
            "sys_fork" => {
                let grid = get("grid")?;
                let resources = context.get(&Key::text("resource")).map(|entry| &entry.value);
                let axes = grid.filter(|grid| {
                    grid.is_list() && grid.items().iter().all(|axis| axis.entries().len() == 1)
                });
                let axes = axes.ok_or_else(|| wrong(grid, "grid: [{NAME: [VALUE, ...]}, ...]"))?;
                if axes.has_templates() || resources.is_some_and(Node::has_templates) {
                    return Err(Unresolved::Unknown);
                }
                let is_pool = |pool: &Entry| !pool.value.items().is_empty();
                if resources.is_some_and(|pools| {
                    !pools.is_null() && (!pools.is_map() || !pools.entries().iter().all(is_pool))
                }) {
                    return Err(wrong(resources, "resource: {NAME: [VALUE, ...]}"));
                }
                let entries: Vec<_> =
                    axes.items().iter().flat_map(Node::entries).cloned().collect();
                let grid = self.grid(&entries, &axes.span, expander)?;
                Ok(Operation::Fork(Fork {
                    grid,
                    resources: resources.map_or(&[][..], Node::entries).to_vec(),
                }))
            }
            _ => {
                let mut problems = Diagnostics::default();
                let action = if name == "sys_serve" {
                    spec::read_http_server(parameters, &mut problems).map(Action::Serve)
                } else {
                    spec::file_edit(name, parameters, &mut problems).map(Action::File)
                };
                let unresolved = || {
                    problems.first_error().map_or(Unresolved::Unknown, |error| error.clone().into())
                };
                action.map(Operation::Job).ok_or_else(unresolved)
            }
        }
    }
}

impl Fork {
    /// A branch's `fork_uuid`, which is the same in every run for the same `parameters`.
    pub fn uuid(parameters: &[Entry]) -> String {
        uuid(&Writer::new(false).mapping(parameters.iter()).0)
    }
}

fn dump(folder: &str, context: &Context, mask: &Mask) -> Operation {
    let masked: Vec<_> = context.entries().map(|entry| mask.entry(entry)).collect();
    let (text, _) = Writer::new(false).mapping(masked.iter());
    let path = Path::new(folder).join(format!("ctxdump-{}.yml", uuid(&text))).display().to_string();
    let change =
        Change::Write { contents: Contents::Text(text), sha256: None, mode: None, owner: None };
    let is_secret = context.has_private_values;
    Operation::Job(Action::File(FileEdit { path, change, is_secret }))
}

/// A version 8 UUID, made from the SHA-256 of `text`.
fn uuid(text: &str) -> String {
    let Digest(digest) = Digest::of(text.as_bytes());
    uuid::Builder::from_custom_bytes(std::array::from_fn(|at| digest[at])).into_uuid().to_string()
}

/// The script of `sys_shell`, with its expressions unexpanded. The words are joined, and only words
/// with a space are quoted, so that the shell interprets `|` and `$X`.
pub(super) fn shell_script(raw: &Context) -> Result<Option<Node>, Diagnostic> {
    let Some(bash) =
        raw.get(&Key::text("bash")).map(|entry| &entry.value).filter(|bash| !bash.is_null())
    else {
        return Ok(None);
    };
    if bash.text().is_some() {
        return Ok(Some(bash.clone()));
    }
    let word = |word: &Node| match word.text()? {
        text if word.is_template() && text.starts_with("${{") && text.ends_with("}}") => {
            Some(text.into())
        }
        text if word.is_template() && text.contains(' ') => {
            Some(expression::in_double_quotes(text))
        }
        text if text.contains(' ') || text.is_empty() => {
            Some(format!("\"{}\"", expression::literal(&text.replace('"', "\\\""))))
        }
        text => Some(if word.is_template() { text.into() } else { expression::literal(text) }),
    };
    let words: Option<Vec<String>> = bash.one_or_many().iter().map(word).collect();
    let words = words
        .ok_or_else(|| Diagnostic::error(&bash.span, "`sys_shell` needs `bash: [WORD, ...]`"))?;
    Ok(Some(Node::new_template(&bash.span, &words.join(" "))))
}
