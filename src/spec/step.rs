use std::time::Duration;

use super::check::{self, Level};
use super::settings::Settings;
use super::units;
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::{Entry, Kind, Node};

pub struct Step {
    pub span: Span,
    pub name: Option<String>,
    pub id: Option<(String, Span)>,
    pub work: Work,
    pub cwd: Option<String>,
    pub timeout: Option<Duration>,
    pub context: Vec<Entry>,
    /// With the playbook's defaults filled in.
    pub settings: Settings,
}

pub enum Work {
    Action(String, Span),
    Script(String),
    Command(Vec<String>),
}

impl Step {
    pub(super) fn read(
        node: &Node,
        defaults: &Settings,
        problems: &mut Diagnostics,
    ) -> Option<Self> {
        if !node.is_map() {
            let message = format!("a step must be a mapping, not {}", node.describe());
            problems.push(
                Diagnostic::error(&node.span, message)
                    .label("write `run: COMMAND` or `action: NAME`"),
            );
            return None;
        }
        let context = check::level(node, Level::Step, problems);
        let settings = defaults.overlaid(node, problems);
        let work = problems.ok(work(node))??;
        if let (Some(shell), Work::Command(_)) = (node.get("shell"), &work) {
            let warning = Diagnostic::warning(
                &shell.span,
                "`shell` has no effect: a list of words runs with no shell",
            );
            problems.push(warning.label("remove it, or write `run` as text"));
        }
        if let (Some(overrides), None) = (node.entry("docker_overrides"), &settings.container) {
            let message = "`docker_overrides` has no effect: this step runs on the host";
            problems.push(
                Diagnostic::warning(&overrides.key.span, message)
                    .label("use `vars`, or add `docker`"),
            );
        }
        let text = |name| node.get_text(name).map(str::to_owned);
        Some(Self {
            span: node.span.clone(),
            name: text("name"),
            id: text("id").zip(node.get("id").map(|id| id.span.clone())),
            work,
            cwd: text("cwd"),
            timeout: node.get_text("timeout").and_then(units::duration),
            context,
            settings,
        })
    }
}

/// `None` for a wrong type, which the check of shapes reports.
fn work(step: &Node) -> Result<Option<Work>, Diagnostic> {
    match (step.get("action"), step.get("run")) {
        (Some(action), Some(run)) => {
            Err(Diagnostic::error(&run.span, "a step has `action` or `run`, not both")
                .label("make this a step of its own")
                .related(&action.span, "the action"))
        }
        (None, None) => Err(Diagnostic::error(&step.span, "this step has nothing to do")
            .label("add `run: COMMAND` or `action: NAME`")),
        (Some(action), None) => {
            Ok(action.text().map(|name| Work::Action(name.into(), action.span.clone())))
        }
        (None, Some(run)) => match &run.kind {
            Kind::List(words) if words.is_empty() => {
                Err(Diagnostic::error(&run.span, "`run` names no program")
                    .label("write `[PROGRAM, ARGUMENT, ...]`"))
            }
            Kind::List(_) => Ok(Some(Work::Command(run.texts().map(str::to_owned).collect()))),
            _ => Ok(run.text().map(|text| Work::Script(text.into()))),
        },
    }
}
