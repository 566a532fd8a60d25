//! Which steps run, in what order, where, and with what context.

mod built_in;
mod check;
mod dependencies;
mod graph;
mod matrix;
mod outputs;
mod prepare;
mod prepared;
mod script;
mod secret_use;
mod selection;
mod step;
mod transform;
mod unread;

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

pub use built_in::Fork;
pub use outputs::{Outputs, plain_paths};
use playbook_format::context::{Context, Layer, Overrides};
use playbook_format::diagnostic::{Diagnostics, Source, Span};
use playbook_format::spec::{Secret, StepOptions};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Container, Hop, Plugin};
use playbook_system::run_context::RunContext;
pub use prepare::TaskResolver;
pub use prepared::{Logging, Operation, ResolvedTask};
pub use secret_use::SecretUse;
pub use selection::{Role, Selection};
pub use step::Step;

use crate::load::{Composition, Declared, Loaded, StepExit};
use crate::policy::Policy;

pub struct Plan {
    /// The playbook's, as typed.
    pub path: String,
    pub steps: Vec<Step>,
    /// The index of the first step of `finally`.
    pub finally: usize,
    pub secrets: Vec<Secret>,
    /// The uses of secrets that the check has come across.
    pub secret_uses: Vec<SecretUse>,
    pub policy: Arc<Policy>,
    /// The playbook's own.
    pub volume_policies: Vec<Plugin>,
    pub manner: RunMode,
    /// Steps' indices.
    ids: HashMap<String, usize>,
    top: Context,
    /// The top level as if `path` were the bare file name, where it is not.
    top_by_name: Option<Arc<Layer>>,
    overrides: Overrides,
    composition: Composition,
}

/// What the command line changes about how steps run.
#[derive(Default)]
pub struct RunMode {
    pub placement: Placement,
    pub agent_binary: Option<PathBuf>,
    /// Whether steps get the user's input, and all the time that they need.
    pub attended: bool,
    /// Whether the chosen step is replaced by a shell.
    pub shell: bool,
    /// Whether it leaves no journal.
    pub unrecorded: bool,
    /// From an importer, for the secrets that name them.
    pub variables: HashMap<String, String>,
    pub step_exit: StepExit,
}

/// Where the steps that ask for a container run.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Placement {
    #[default]
    AsWritten,
    /// Here, without `docker.vars`.
    NoDocker,
    /// Only the step with this index runs: here, with its container's context.
    Resume(usize),
}

/// What a plan is made of, beside the playbook.
pub struct Request {
    pub path: String,
    pub overrides: Overrides,
    pub composition: Composition,
    pub selection: Selection,
    pub manner: RunMode,
    pub policy: Arc<Policy>,
}

impl Plan {
    /// It is fit to run only if it adds no errors.
    pub async fn new(loaded: Loaded, request: Request, problems: &mut Diagnostics) -> Self {
        let Request { path, overrides, composition, selection, manner, policy } = request;
        let mut top = Context::default();
        let layer =
            |path| Layer::shared(&[&[own_entry("playbook", path)], &loaded.context[..]].concat());
        top.push(&layer(&path));
        let top_by_name = path.rsplit_once('/').map(|(_, name)| layer(name));
        let steps: Vec<_> = loaded
            .steps
            .into_iter()
            .zip(1..)
            .map(|(step, number)| Step::new(number, step))
            .collect();
        let ids =
            steps.iter().filter_map(|step| Some((step.id()?.into(), step.number - 1))).collect();
        let (finally, secrets) = (loaded.finally, loaded.secrets);
        let mut plan = Self {
            path,
            steps,
            finally,
            secrets,
            secret_uses: Vec::new(),
            policy,
            volume_policies: Vec::new(),
            manner,
            ids,
            top,
            top_by_name,
            overrides,
            composition,
        };
        // With a step missing, the graph would have errors that are not the user's.
        if loaded.is_whole {
            plan.connect(problems);
            plan.select(&selection, problems);
            step::give_keys(&mut plan.steps);
            pool_code(&mut plan.steps);
            plan.secret_uses = plan.check(problems).await;
        }
        plan.configure_volume_policies(&loaded.volume_policies, problems).await;
        plan
    }

    /// The run that this plan is for.
    pub fn run(&self) -> &RunContext {
        self.policy.run()
    }

    pub fn index_of(&self, id: &str) -> Option<usize> {
        self.ids.get(id).copied()
    }

    /// `context`, but the same however the playbook's path was typed. `None` if it is already.
    pub fn comparable(&self, context: &Context) -> Option<Context> {
        Some(context.replacing(&self.top, self.top_by_name.as_ref()?))
    }

    /// The hops that a task of `step` takes, outermost first.
    pub fn hops<'d>(&self, step: &Step, details: &'d StepOptions) -> impl Iterator<Item = &'d Hop> {
        details.route.hops().filter(move |hop| {
            let kind = hop.kind();
            // Work on an engine goes to a remote machine, since that has an engine of its own.
            let suits_step =
                !step.loaded.runs_in_driver() || step.loaded.is_delivery() && kind.is_remote();
            let is_placed = match self.manner.placement {
                Placement::AsWritten => true,
                Placement::NoDocker => !kind.is_container(),
                Placement::Resume(_) => false,
            };
            suits_step && is_placed
        })
    }

    /// `None` on the host.
    pub fn container<'d>(&self, step: &Step, details: &'d StepOptions) -> Option<&'d Container> {
        self.hops(step, details).find_map(Hop::container)
    }

    /// Whether `step` is sure to start a container on this machine's usual engine.
    pub fn uses_usual_engine(&self, step: &Step) -> bool {
        let details = step.details();
        let is_on_usual = |container: &Container| container.host.is_none();
        let starts_one = self.container(step, details).is_some_and(is_on_usual)
            || matches!(step.action(), Some("sys_run" | "sys_deploy"));
        let names_another =
            ["host", "hosts"].iter().any(|key| step.loaded.spec.written.get(key).is_some())
                || details.mentions_hop(|kind| !kind.is_container());
        starts_one && !names_another && step.loaded.spec.when.is_none()
    }

    async fn configure_volume_policies(
        &mut self,
        declared: &[Arc<Declared>],
        problems: &mut Diagnostics,
    ) {
        let mut context = self.top.clone();
        let _ = self.overrides.apply(&mut context, &[], &|name| self.run().var(name));
        let scope =
            crate::load::Scope::new(self.policy.driver(), &context, &crate::load::BeforeTheRun);
        for declared in declared {
            match scope.settle(|expander| declared.configured(expander)).await {
                Ok(plugin) => self.volume_policies.push(plugin),
                Err(playbook_format::expression::Unresolved::Error(error)) => problems.push(*error),
                Err(_) => {}
            }
        }
    }
}

/// A variable that playbook itself adds.
fn own_entry(name: &str, value: &str) -> Entry {
    Entry::named(name, Node::new_text(&Span::new(&Source::named("built in", ""), 1, 0, 0), value))
}

/// A container that is reused must have the code of all its steps from the start.
fn pool_code(steps: &mut [Step]) {
    let mut pools: Vec<(Container, BTreeSet<PathBuf>, Vec<&mut Step>)> = Vec::new();
    for step in steps {
        let Some(container) = step.details().container().filter(|container| container.reuse) else {
            continue;
        };
        let index = pools.iter().position(|pool| pool.0 == *container).unwrap_or(pools.len());
        if index == pools.len() {
            pools.push((container.clone(), BTreeSet::new(), Vec::new()));
        }
        pools[index].1.extend(step.loaded.code.iter().cloned());
        pools[index].2.push(step);
    }
    for (_, code, steps) in pools {
        for step in steps {
            step.loaded.code = code.iter().cloned().collect();
        }
    }
}
