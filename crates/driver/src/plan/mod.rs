//! The planner: decides which steps run, in what order, where, and with what context.

mod admission;
mod built_in;
mod check;
mod check_state;
mod data_files;
mod dependencies;
mod engine;
mod env_files;
mod environments;
mod file_cache;
mod file_lists;
mod folder;
mod graph;
mod label;
mod launcher;
mod levels;
mod makers;
mod matrix;
mod missed_results;
mod outputs;
mod parameters;
mod permission;
mod pinning;
mod resolved_task;
mod resolver;
mod run_plugins;
mod script;
mod search;
mod secret_files;
mod secret_use;
mod selection;
mod step;
mod sub_workflow;
mod targets;
#[cfg(test)]
pub(crate) mod tests;
mod transform;
mod unread;
mod visibility;
mod walk;

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

pub use built_in::Fork;
pub use data_files::{DataFiles, StepFiles};
pub(crate) use environments::{environment_query, with_files};
pub use levels::Level;
pub use outputs::{Claimant, ClaimedOutputs, plain_paths, spelled_out};
pub use pinning::{NeededEnvironment, NeededImage, Needs};
use playbook_format::context::{Context, Encodings, Layer, Overrides};
use playbook_format::diagnostic::{Diagnostics, Source, Span};
use playbook_format::expression::LargeValues;
use playbook_format::spec::{Secret, StepOptions};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Container, Hop, HopKind};
use playbook_system::run_context::RunContext;
pub use resolved_task::{Logging, Operation, ResolvedTask};
pub use resolver::TaskResolver;
pub(crate) use run_plugins::needs_itself;
pub use secret_use::SecretUse;
pub use selection::{Role, Selection};
pub use step::Step;

use self::pinning::Pinning;
use self::secret_files::HardLinks;
use crate::environment;
use crate::load::{Composition, LoadedPlaybook, PrivatePath, RunPlugins, StepExit};
use crate::policy::Policy;

/// A checked playbook, with the order of its steps and the command line's choices.
pub struct Plan {
    /// The playbook's path, as the user typed it.
    pub path: String,
    /// The steps in the order of the file. A group is followed by the steps inside it.
    pub steps: Vec<Step>,
    /// The index of the first step of `finally`.
    pub finally: usize,
    pub secrets: Vec<Secret>,
    /// The uses of secrets that the check has found.
    pub secret_uses: Vec<SecretUse>,
    /// The environments that the check has found the steps to use.
    pub environments: Vec<environment::Use>,
    /// Where steps ask for environments that are known only in the run.
    pub unforeseen_environments: Vec<Span>,
    pub run_plugins: RunPlugins,
    pub policy: Arc<Policy>,
    pub mode: RunMode,
    pub files: DataFiles,
    hard_links: HardLinks,
    pinning: Pinning,
    large_values: LargeValues,
    encodings: Encodings,
    /// The pairs of indices for which `waits_for` has held.
    known_waits: RefCell<HashSet<(usize, usize)>>,
    /// The answers of `results_used_by`, by the step's index.
    used_results: RefCell<HashMap<usize, BTreeSet<usize>>>,
    /// The index of each step that cannot do without an omitted step's result, with that step's.
    missed_results: HashSet<(usize, usize)>,
    /// For the top level and each group, the index of each of its steps that has an id.
    ids: HashMap<Option<usize>, HashMap<String, usize>>,
    top: Context,
    /// The top-level variables as if `path` were a bare file name. `None` if `path` is one.
    top_by_name: Option<Arc<Layer>>,
    overrides: Overrides,
    composition: Composition,
}

/// What the command line changes about how steps run.
#[derive(Default)]
#[allow(clippy::struct_excessive_bools, reason = "each is a choice of its own")]
pub struct RunMode {
    pub placement: Placement,
    pub agent_binary: Option<PathBuf>,
    /// Whether steps read the user's input, and run without timeouts.
    pub attended: bool,
    /// Whether a shell replaces the selected step.
    pub shell: bool,
    /// Whether the plan is only checked, and so includes the steps with the tag `never`.
    pub checks_all_steps: bool,
    /// Whether the run writes no journal, and stays out of the history.
    pub unrecorded: bool,
    /// Variables that an importer provides, for the secrets that name them.
    pub variables: HashMap<String, String>,
    pub step_exit: StepExit,
    /// The working directory before an importer has changed it.
    pub started_in: PathBuf,
    /// The playbook's own file, or what an importer has made of it.
    pub source: Option<Arc<Source>>,
    /// The shared cache, which the policy has allowed.
    pub cache: Option<playbook_cache::Cache>,
    pub only_reads_cache: bool,
}

/// Where the steps that ask for a container run.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Placement {
    #[default]
    AsWritten,
    /// On the host, without `docker.vars`.
    NoDocker,
    /// Only the step with this index runs, without any hop and with its container's context.
    Resume(usize),
}

/// The inputs of a plan, other than the playbook.
pub struct PlanRequest {
    pub path: String,
    pub overrides: Overrides,
    pub composition: Composition,
    pub selection: Selection,
    pub mode: RunMode,
    pub policy: Arc<Policy>,
}

impl Plan {
    /// Plans and checks a playbook. The plan may run only if no error was added to `problems`.
    pub async fn new(
        loaded: LoadedPlaybook,
        request: PlanRequest,
        problems: &mut Diagnostics,
    ) -> Self {
        let PlanRequest { path, overrides, composition, selection, mode, policy } = request;
        let mut top = Context::default();
        let layer = |path| {
            Layer::shared(&[&[built_in_entry("playbook", path)], &loaded.context[..]].concat())
        };
        top.push(&layer(&path));
        let top_by_name = path.rsplit_once('/').map(|(_, name)| layer(name));
        let steps: Vec<_> = loaded
            .steps
            .into_iter()
            .zip(1..)
            .map(|(step, number)| Step::new(number, step))
            .collect();
        let mut ids = HashMap::<_, HashMap<_, _>>::new();
        for (step, id) in steps.iter().filter_map(|step| Some((step, step.own_id()?))) {
            ids.entry(step.group()).or_default().insert(id.into(), step.index());
        }
        let mut plan = Self {
            path,
            pinning: Pinning::new(loaded.lock, &steps, problems),
            steps,
            finally: loaded.finally,
            secrets: loaded.secrets,
            secret_uses: Vec::new(),
            environments: Vec::new(),
            unforeseen_environments: Vec::new(),
            run_plugins: loaded.run_plugins,
            policy,
            mode,
            files: DataFiles::default(),
            hard_links: HardLinks::default(),
            large_values: LargeValues::default(),
            encodings: Encodings::default(),
            known_waits: RefCell::default(),
            used_results: RefCell::default(),
            missed_results: HashSet::new(),
            ids,
            top,
            top_by_name,
            overrides,
            composition,
        };
        // With a step missing, the graph would have errors that are not the user's.
        if loaded.is_complete {
            plan.connect(problems);
            plan.select(&selection, problems);
            step::assign_keys(&mut plan.steps);
            pool_code(&mut plan.steps);
            plan.name_artifact_folders(problems);
            plan.assign_volume_policies(&loaded.volume_policies, problems).await;
            plan.assign_admission_plugins(&loaded.admission, problems).await;
            let surveyed = Box::pin(plan.survey()).await;
            let mut found = environments::FoundEnvironments::default();
            plan.secret_uses = plan.check(&mut found, problems).await;
            plan.environments = found.uses;
            plan.unforeseen_environments = found.unforeseen;
            plan.add_surveyed(surveyed);
            Box::pin(plan.check_run_plugins(problems)).await;
        }
        plan
    }

    /// The run that this plan is for.
    pub fn run(&self) -> &RunContext {
        self.policy.run()
    }

    /// The playbook's file, and then the file of each top-level value and each step.
    pub fn sources(&self) -> impl Iterator<Item = &Arc<Source>> {
        let spans = self.top.entries().map(|entry| &entry.key.span);
        let spans = spans.chain(self.steps.iter().map(Step::span));
        self.mode.source.iter().chain(spans.map(|span| &span.source))
    }

    /// The paths that the playbook and its sub-workflows may read secrets or variables from.
    pub fn private_paths(&self) -> HashSet<&PrivatePath> {
        let included = self.steps.iter().filter_map(|step| step.loaded.included.as_ref());
        let all = included.map(|included| &included.file.composition).chain([&self.composition]);
        all.flat_map(|composition| &composition.private_paths).collect()
    }

    /// The names of the variables that `--profile` and `--vars` have set.
    pub fn chosen_variables(&self) -> impl Iterator<Item = &str> {
        let of_profiles = self.composition.set_by_profiles.iter().map(String::as_str);
        of_profiles.chain(self.overrides.file_entries().map(Entry::name))
    }

    /// Returns `context` in a form that does not depend on how the playbook's path was typed, or
    /// `None` if `context` has that form already.
    pub fn comparable(&self, context: &Context) -> Option<Context> {
        Some(context.replacing(&self.top, self.top_by_name.as_ref()?))
    }

    /// The hops that a task of `step` takes, outermost first.
    pub fn hops<'d>(&self, step: &Step, options: &'d StepOptions) -> impl Iterator<Item = &'d Hop> {
        let policy = &self.policy;
        options.route.hops().filter(move |hop| {
            let kind = hop.kind();
            // Work on an engine takes remote hops, since a remote machine has its own engine.
            let suits_step =
                !step.loaded.runs_in_driver() || step.loaded.is_delivery() && kind.is_remote();
            let is_placed = match self.mode.placement {
                Placement::AsWritten => true,
                // A pod is a container too.
                Placement::NoDocker => !kind.is_container() && kind != HopKind::Kubernetes,
                Placement::Resume(_) => false,
            };
            suits_step && is_placed && !policy.driver().relocation.leads_here(hop)
        })
    }

    /// Whether a task of `step` runs in a Kubernetes pod.
    pub fn is_in_pod(&self, step: &Step, options: &StepOptions) -> bool {
        self.hops(step, options).any(|hop| hop.kind() == HopKind::Kubernetes)
    }

    /// The container that a task of `step` runs in, if any.
    pub fn container<'d>(&self, step: &Step, options: &'d StepOptions) -> Option<&'d Container> {
        self.hops(step, options).find_map(Hop::container)
    }

    /// Whether `step` is sure to start a container on this machine's usual engine.
    pub fn uses_usual_engine(&self, step: &Step) -> bool {
        let options = step.options();
        let is_on_usual =
            |container: &Container| container.host.is_none() && !self.uses_apptainer(container);
        let starts_one = self.container(step, options).is_some_and(is_on_usual)
            || matches!(step.action(), Some("sys_run" | "sys_deploy"));
        let names_another =
            ["host", "hosts"].iter().any(|key| step.loaded.spec.written.get(key).is_some())
                || options.mentions_hop(|kind| !kind.is_container());
        starts_one && !names_another && step.loaded.spec.when.is_none()
    }
}

/// Creates a variable that playbook itself adds to a context.
pub(crate) fn built_in_entry(name: &str, value: &str) -> Entry {
    Entry::named(name, Node::new_text(&Span::new(&Source::named("built in", ""), 1, 0, 0), value))
}

/// The steps that reuse one container, and the code folders of them all.
struct CodePool<'a> {
    container: Container,
    code: BTreeSet<PathBuf>,
    steps: Vec<&'a mut Step>,
}

/// Gives the steps that reuse one container the code folders of them all, because the container
/// needs every folder from its start.
fn pool_code(steps: &mut [Step]) {
    let mut pools: Vec<CodePool> = Vec::new();
    for step in steps {
        let Some(container) = step.options().container().filter(|container| container.reuse) else {
            continue;
        };
        let index =
            pools.iter().position(|pool| pool.container == *container).unwrap_or(pools.len());
        if index == pools.len() {
            pools.push(CodePool {
                container: container.clone(),
                code: BTreeSet::new(),
                steps: Vec::new(),
            });
        }
        pools[index].code.extend(step.loaded.code.iter().cloned());
        pools[index].steps.push(step);
    }
    for CodePool { code, steps, .. } in pools {
        for step in steps {
            step.loaded.code = code.iter().cloned().collect();
        }
    }
}
