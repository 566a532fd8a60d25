//! From a path to a playbook whose every action is known to exist.

mod detect;
mod document;
mod import;
mod markers;
mod outline;
mod plugins;
mod whitelist;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_wire::{Action, Plugin};

pub use document::{Document, Origin, Read};
pub use plugins::Declared;

use self::plugins::Plugins;
use self::whitelist::Files;
use crate::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean};
use crate::policy::Policy;
use crate::spec::{self, BUILT_INS, Playbook, Work};
use crate::yaml::{self, Entry, Node};

#[derive(Default)]
pub struct Loaded {
    /// The top level's context.
    pub context: Vec<Entry>,
    pub steps: Vec<Step>,
    pub volume_policies: Vec<Plugin>,
}

pub struct Step {
    pub spec: spec::Step,
    pub action: Action,
    /// What a function or plugin step calls, as `function@file`.
    pub callee: Option<String>,
    /// The plugin that does its work.
    pub plugin: Option<Arc<Declared>>,
    pub transformers: Vec<Arc<Declared>>,
    /// The folders that a container must have for it: those of its code, and of a relative grant.
    pub code: Vec<PathBuf>,
}

/// The result is fit to run only if it adds no errors.
pub async fn playbook(root: &Node, policy: &Policy, problems: &mut Diagnostics) -> Loaded {
    let playbook = Playbook::read(root, problems);
    let plugins = Plugins::load(playbook.plugins, policy, problems).await;
    let mut loader = Loader { plugins, files: Files::default(), policy, problems };
    loader.files.read(&playbook.defaults.whitelist, &loader.plugins, policy, loader.problems).await;
    loader.transformers(&playbook.defaults.transform);

    let mut steps = Vec::with_capacity(playbook.steps.len());
    for spec in playbook.steps {
        steps.extend(loader.step(spec).await);
    }
    let in_use = steps.iter().any(|step: &Step| step.spec.settings.container.is_some());
    let reviewers =
        loader.plugins.loaded().filter(|declared| declared.description.exports("volume-policy"));
    let mut volume_policies = Vec::new();
    for declared in reviewers.filter(|_| in_use) {
        declared.check_on_host(policy, loader.problems);
        volume_policies.push(declared.plugin.clone());
    }
    Loaded { context: playbook.context, steps, volume_policies }
}

struct Loader<'a> {
    plugins: Plugins,
    files: Files,
    policy: &'a Policy,
    problems: &'a mut Diagnostics,
}

impl Loader<'_> {
    async fn step(&mut self, spec: spec::Step) -> Option<Step> {
        let settings = &spec.settings;
        self.files.read(&settings.whitelist, &self.plugins, self.policy, self.problems).await;
        let transformers = self.transformers(&settings.transform);
        let (action, callee, plugin) = match &spec.work {
            Work::Script(text) => {
                let shell = settings.shell.as_deref().map(<[_]>::to_vec);
                (Action::Script { text: text.clone(), shell }, None, None)
            }
            Work::Command(words) => (Action::Command(words.clone()), None, None),
            Work::Action(name, span) => {
                let found = if name.starts_with("sys_") {
                    Err(built_in(name, span))
                } else if name.contains('.') && !self.files.exports(name, &settings.whitelist) {
                    self.plugins.action(name, span)
                } else {
                    self.files.find(name, span, &settings.whitelist)
                };
                let Callee { action, label, plugin } = self.problems.ok(found)??;
                (action, Some(label), plugin)
            }
        };
        if spec.cwd.is_some()
            && matches!(&action, Action::Plugin { plugin, .. } if plugin.grant.exec.is_empty())
        {
            let error = Diagnostic::error(
                &spec.span,
                "a plugin has no working directory, so `cwd` would do nothing",
            );
            self.problems.push(error.help("start its paths with the name of a granted folder"));
        }
        let mut code = Vec::new();
        if settings.container.is_some() {
            code = self.files.folders(&settings.whitelist);
            let grant = action.plugin().map(|plugin| &plugin.grant);
            code.extend(grant.filter(|grant| grant.is_relative()).map(|grant| grant.base.clone()));
        }
        Some(Step { spec, action, callee, plugin, transformers, code })
    }

    fn transformers(&mut self, names: &[(String, Span)]) -> Vec<Arc<Declared>> {
        let transformer = |(name, span): &(String, Span)| {
            let declared =
                self.problems.ok(self.plugins.get(name, span, "context-transformer"))??;
            declared.check_on_host(self.policy, self.problems);
            Some(declared)
        };
        names.iter().filter_map(transformer).collect()
    }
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
    plugin: Option<Arc<Declared>>,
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
