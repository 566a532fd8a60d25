//! From a path to a playbook whose every action is known to exist.

mod markers;
mod plugins;
mod python_outline;
mod whitelist;

use std::path::Path;

use playbook_wire::Action;

use self::plugins::Plugins;
use self::whitelist::Files;
use crate::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean};
use crate::spec::{self, BUILT_INS, Playbook, Work};
use crate::yaml::{self, Entry};

#[derive(Default)]
pub struct Loaded {
    /// The top level's context.
    pub context: Vec<Entry>,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub spec: spec::Step,
    pub action: Action,
    /// What a function or plugin step calls, as `function@file`.
    pub callee: Option<String>,
    /// The folders that its whitelisted code is in.
    pub code: Vec<std::path::PathBuf>,
}

/// The result is fit to run only if it adds no errors.
pub async fn playbook(path: &Path, problems: &mut Diagnostics) -> Option<Loaded> {
    let root = yaml::read(path, problems)?;
    let playbook = Playbook::read(&root, problems);
    let plugins = Plugins::load(playbook.plugins, problems).await;
    let mut files = Files::default();
    files.read(&playbook.whitelist, problems);

    let mut steps = Vec::with_capacity(playbook.steps.len());
    for spec in playbook.steps {
        let whitelist = &spec.settings.whitelist;
        files.read(whitelist, problems);
        let resolved = match &spec.work {
            Work::Script(text) => {
                let shell = spec.settings.shell.as_deref().map(<[_]>::to_vec);
                Ok(Some((Action::Script { text: text.clone(), shell }, None)))
            }
            Work::Command(words) => Ok(Some((Action::Command(words.clone()), None))),
            Work::Action(name, span) => if name.starts_with("sys_") {
                Err(built_in(name, span))
            } else if name.contains('.') {
                plugins.find(name, span)
            } else {
                files.find(name, span, whitelist)
            }
            .map(|found| found.map(|Callee { action, label }| (action, Some(label)))),
        };
        if let Some((action, callee)) = problems.ok(resolved).flatten() {
            let code = if spec.settings.container.is_some() {
                files.folders(whitelist)
            } else {
                Vec::new()
            };
            steps.push(Step { spec, action, callee, code });
        }
    }
    Some(Loaded { context: playbook.context, steps })
}

/// The mapping in a `--vars` file.
pub fn variables(path: &Path, problems: &mut Diagnostics) -> Vec<Entry> {
    let Some(root) = yaml::read(path, problems) else { return Vec::new() };
    if !root.is_map() && !root.is_null() {
        let message = format!("a file of variables is a mapping, not {}", root.describe());
        problems.push(Diagnostic::error(&root.span, message).label("write `name: value` lines"));
    }
    spec::resolve_text(&root, problems).entries().to_vec()
}

struct Callee {
    action: Action,
    label: String,
}

/// `Ok(None)` where an error that is already reported keeps us from telling.
type Found = Result<Option<Callee>, Diagnostic>;

fn built_in(name: &str, span: &Span) -> Diagnostic {
    if BUILT_INS.contains(&name) {
        return spec::not_built(span, &format!("the action `{name}`")).label("use a `run` step");
    }
    let fix = did_you_mean(name, BUILT_INS)
        .unwrap_or_else(|| "names that start with `sys_` are reserved".into());
    Diagnostic::error(span, format!("unknown action `{name}`")).label(fix)
}
