//! Loads a playbook: reads its files and plugins, and resolves the action of every step.

mod arguments;
mod clashes;
mod compose;
mod detect;
mod document;
pub(crate) mod facts;
mod flatten;
pub(crate) mod git;
mod import;
mod import_access;
mod lock_file;
mod outline;
mod plugins;
mod private_paths;
mod reads;
mod remote_grants;
mod remote_playbooks;
mod run_plugins;
mod scope;
mod whitelist;
mod workflow;

use std::path::PathBuf;
use std::sync::Arc;

pub use arguments::Arguments;
pub(crate) use arguments::not_known_yet;
pub use clashes::ClashPlace;
pub use compose::{Composer, Composition};
pub use detect::is_playbook;
pub use document::{Document, InputFile, ReadOutcome, StepExit};
pub(crate) use facts::KnownFacts;
pub use lock_file::{Claim, LockFile, LockMode, LockedImage, LockedPackages, PinId, Pins, Section};
pub use outline::Outline;
use playbook_format::context::{Context, Overrides};
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean};
use playbook_format::json_schema::Schema;
use playbook_format::spec;
use playbook_format::spec::{BuiltIn, BuiltInPlace, Secret, Work};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Action, HopKind};
pub use plugins::LoadedPlugin;
pub use private_paths::PrivatePath;
pub use reads::ContextReads;
pub use remote_grants::{RecordedGrants, grant_settings};
pub use remote_playbooks::{FoundPlaybook, RemotePlaybooks};
pub use run_plugins::RunPlugins;
pub use scope::{ARGS, BeforeTheRun, RunHistory, Scope};
pub use workflow::{SubWorkflowFile, Workflow};

use self::flatten::Flattener;
use self::plugins::Plugins;
use self::whitelist::WhitelistedFiles;
use crate::policy::Policy;

/// A playbook whose plugins are loaded and whose actions are all known to exist.
pub struct LoadedPlaybook {
    /// The variables at the playbook's top level.
    pub context: Vec<Entry>,
    pub steps: Vec<LoadedStep>,
    /// The index of the first step of `finally`.
    pub finally: usize,
    pub secrets: Vec<Secret>,
    pub volume_policies: Vec<Arc<LoadedPlugin>>,
    /// The playbook's own admission plugins.
    pub admission: Vec<Arc<LoadedPlugin>>,
    pub run_plugins: RunPlugins,
    pub lock: LockFile,
    /// False if loading has reported errors, so that steps may be missing.
    pub is_complete: bool,
}

/// A step as written, with the code that its action resolves to.
pub struct LoadedStep {
    pub spec: spec::StepSpec,
    pub kind: StepKind,
    /// What a function or plugin step calls, as `function@file`.
    pub callee: Option<String>,
    /// The file of the step's function, if it has a PEP 723 header.
    pub script: Option<PathBuf>,
    /// The plugin that provides the step's action, or runs the step's function.
    pub plugin: Option<Arc<LoadedPlugin>>,
    pub transformers: Vec<Arc<LoadedPlugin>>,
    /// The launchers that the step's `remote.plugin` names, or may name once it is expanded.
    pub launchers: Vec<Arc<LoadedPlugin>>,
    /// The plugin that chooses the items of the step's matrix.
    pub sampler: Option<Arc<LoadedPlugin>>,
    /// The folders that a container or a remote machine needs for the step: the folders of the
    /// step's code, and the base of a relative grant.
    pub code: Vec<PathBuf>,
    /// The folder that the step treats as the working directory, as a path from the real one. It
    /// is empty except in a sub-workflow.
    pub folder: PathBuf,
    /// The index of the step that includes this step's playbook. `None` in the main playbook.
    pub within: Option<usize>,
    /// The playbook that this step includes, whose steps follow it.
    pub included: Option<Box<SubWorkflow>>,
}

/// The top level of a playbook that a step includes.
pub struct SubWorkflow {
    pub file: SubWorkflowFile,
    /// The variables at the playbook's top level.
    pub top: Context,
    pub volume_policies: Vec<Arc<LoadedPlugin>>,
    /// The playbook's own admission plugins.
    pub admission: Vec<Arc<LoadedPlugin>>,
}

/// What a step does.
pub enum StepKind {
    /// Calls a whitelisted function or a plugin's action.
    Call(Box<Action>),
    /// Runs the script or command under `run`.
    Run(Node),
    /// The name of a built-in action, and the step's keys that are its parameters.
    BuiltIn(String, Node),
    /// Runs the steps that follow it in the list.
    Group,
}

impl LoadedStep {
    /// Whether the step works on an engine's images or containers.
    pub fn is_delivery(&self) -> bool {
        self.place() == BuiltInPlace::Engine
    }

    /// Whether the step acts on the run itself or on an engine, and so needs no container.
    pub fn runs_in_driver(&self) -> bool {
        self.place() != BuiltInPlace::Route
    }

    /// The step's `action` and its schema, if it is a plugin's action that declares one.
    pub fn schema(&self) -> Option<(&str, &Schema)> {
        let (StepKind::Call(call), Work::Action(name, ..)) = (&self.kind, &self.spec.work) else {
            return None;
        };
        let Action::Plugin { action, .. } = &**call else { return None };
        Some((name, self.plugin.as_ref()?.description.schemas.actions.get(action)?))
    }

    fn place(&self) -> BuiltInPlace {
        match &self.kind {
            StepKind::BuiltIn(name, _) => {
                BuiltIn::named(name).map_or(BuiltInPlace::Route, |row| row.place)
            }
            StepKind::Group => BuiltInPlace::Scheduler,
            StepKind::Call(_) | StepKind::Run(_) => BuiltInPlace::Route,
        }
    }
}

/// Loads the composed playbook `root`. The result may run only if no error was added to `problems`.
pub async fn playbook(
    root: &Node,
    overrides: &Overrides,
    policy: &Policy,
    lock: &LockFile,
    problems: &mut Diagnostics,
) -> LoadedPlaybook {
    let mut remote = RemotePlaybooks::pinned(lock);
    let workflow = Workflow::read(root, overrides, policy, &mut remote, problems).await;
    workflow.check_remote_grants(lock, problems);
    Flattener::load(workflow, policy, lock, problems).await
}

/// Resolves the steps of one playbook, and reads each whitelisted file on first use.
struct Loader<'a> {
    plugins: Plugins,
    files: WhitelistedFiles,
    policy: &'a Policy,
    problems: &'a mut Diagnostics,
}

impl Loader<'_> {
    async fn step(&mut self, spec: spec::StepSpec, is_final: bool) -> Option<LoadedStep> {
        let whitelist = &spec.settings.whitelist;
        self.files.read(whitelist, &self.plugins, self.policy, self.problems).await;
        let transformers = self.transformers(&spec.settings.transform);
        let launchers = self.launchers(&spec.options)?;
        let sampler = self.sampler(&spec);
        let (kind, callee, plugin) = match &spec.work {
            Work::Group { .. } => (StepKind::Group, None, None),
            Work::Run(run) => (StepKind::Run(run.clone()), None, None),
            Work::Action(name, span, parameters) if name.starts_with("sys_") => {
                self.problems.ok(check_built_in(name, span, &spec, is_final))?;
                (StepKind::BuiltIn(name.clone(), parameters.clone()), None, None)
            }
            Work::Action(name, span, _) => {
                let is_plugin_action = name.contains('.') && !self.files.exports(name, whitelist);
                let found = if is_plugin_action {
                    self.plugins.action(name, span)
                } else {
                    self.files.find(name, span, whitelist)
                };
                let Callee { action, label, plugin } = self.problems.ok(found)??;
                if spec.options.node.get("cwd").is_some()
                    && matches!(&action, Action::Plugin { plugin, .. } if plugin.grant.exec.is_empty())
                {
                    let error = Diagnostic::error(
                        &spec.span,
                        "a plugin has no working directory, so `cwd` would do nothing",
                    );
                    self.problems
                        .push(error.help("start its paths with the name of a granted folder"));
                }
                (StepKind::Call(action.into()), Some(label), plugin)
            }
        };
        let mut code = Vec::new();
        if spec.options.mentions_hop(|kind| !kind.shares_files()) {
            code = self.files.folders(whitelist);
            let grant = plugin.as_ref().map(|declared| &declared.plugin.grant);
            code.extend(grant.filter(|grant| grant.is_relative()).map(|grant| grant.base.clone()));
            let grants = launchers.iter().map(|declared| &declared.plugin.grant);
            code.extend(grants.filter(|grant| grant.is_relative()).map(|grant| grant.base.clone()));
        }
        let script =
            if let StepKind::Call(call) = &kind { self.files.script_of(call) } else { None };
        Some(LoadedStep {
            script,
            spec,
            kind,
            callee,
            plugin,
            transformers,
            launchers,
            sampler,
            code,
            folder: PathBuf::new(),
            within: None,
            included: None,
        })
    }

    /// Returns `None` if the launcher that `options` names is missing or did not load.
    fn launchers(&mut self, options: &spec::StepOptions) -> Option<Vec<Arc<LoadedPlugin>>> {
        if !options.mentions_hop(|kind| kind == HopKind::Launch) {
            return Some(Vec::new());
        }
        let written = options.node.get("remote").and_then(|remote| remote.get("plugin"));
        let known = written.filter(|name| !name.is_template()).and_then(Node::located_text);
        let Some((name, span)) = known.filter(|(name, _)| !name.is_empty()) else {
            let loaded = self.plugins.loaded();
            return Some(
                loaded.filter(|own| own.description.exports("launcher")).cloned().collect(),
            );
        };
        Some(vec![self.problems.ok(self.plugins.get(&name, &span, "launcher"))??])
    }

    fn sampler(&mut self, step: &spec::StepSpec) -> Option<Arc<LoadedPlugin>> {
        let settings = step.sampler.as_ref()?;
        let name = settings.get("plugin").or(settings.is_template().then_some(settings))?;
        if name.is_template() {
            let message = "a sampler is loaded before the run, so its name cannot be an expression";
            self.problems
                .push(Diagnostic::error(&name.span, message).label("write `plugin: NAME`"));
            return None;
        }
        if let Some(background) =
            step.options.background.as_ref().and(step.written.get("background"))
        {
            let message = "a step in the background has no result for a search to rank it by";
            self.problems.push(Diagnostic::error(&background.span, message).label("remove this"));
        }
        let declared =
            self.problems.ok(self.plugins.get(name.text()?, &name.span, "sampler"))??;
        declared.check_on_host(self.policy, self.problems);
        Some(declared)
    }

    fn transformers(&mut self, names: &[(String, Span)]) -> Vec<Arc<LoadedPlugin>> {
        let transformer = |(name, span): &(String, Span)| {
            let declared =
                self.problems.ok(self.plugins.get(name, span, "context-transformer"))??;
            declared.check_on_host(self.policy, self.problems);
            Some(declared)
        };
        names.iter().filter_map(transformer).collect()
    }
}

/// The function or plugin action that a step's `action` names.
struct Callee {
    action: Action,
    label: String,
    plugin: Option<Arc<LoadedPlugin>>,
}

/// The result of looking up an action. `Ok(None)` means that an error which is already reported
/// prevents the lookup.
type CalleeLookup = Result<Option<Callee>, Diagnostic>;

fn check_built_in(
    name: &str,
    span: &Span,
    step: &spec::StepSpec,
    is_final: bool,
) -> Result<(), Diagnostic> {
    let place = BuiltIn::named(name).map(|row| row.place);
    let is_for_scheduler = place == Some(BuiltInPlace::Scheduler);
    let keys: &[&str] = match place {
        Some(BuiltInPlace::Engine) => &["artifacts", "background", "cwd"],
        Some(BuiltInPlace::Scheduler) => &["artifacts", "cwd"],
        Some(BuiltInPlace::Route | BuiltInPlace::Driver) | None => &[],
    };
    let useless = keys.iter().find_map(|key| step.options.node.get(key));
    let needs_a_job =
        step.matrix.is_some() || step.options.background.is_some() || step.options.tracks_files();
    Err(if let Some(key) = useless {
        Diagnostic::error(&key.span, format!("`{name}` runs no program, so this would do nothing"))
            .label("remove it")
    } else if place.is_none() {
        let fix = did_you_mean(name, BuiltIn::names())
            .unwrap_or_else(|| "names that start with `sys_` are reserved".into());
        Diagnostic::error(span, format!("unknown action `{name}`")).label(fix)
    } else if name == "sys_fork" && is_final {
        Diagnostic::error(span, "`finally` runs once, so it cannot fork").label("use `matrix`")
    } else if is_for_scheduler && needs_a_job {
        Diagnostic::error(
            span,
            format!("`{name}` cannot have `matrix`, `background`, `sources` or `generates`"),
        )
    } else {
        return Ok(());
    })
}
