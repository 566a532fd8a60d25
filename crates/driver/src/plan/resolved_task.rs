//! A resolved task, and the job that is made from it.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;
use playbook_format::context::Context;
use playbook_format::paths;
use playbook_format::spec::StepOptions;
use playbook_format::yaml::Node;
use playbook_protocol::{
    Action, Container, Cpus, EnvironmentAccess, Hop, HopKind, Job, Keep, Plugin, ProcessOptions,
    Route, Stdin, TaskNeeds,
};

use super::{Fork, Plan, Role, Step, plain_paths};

/// A task whose context is built and whose expressions are expanded.
pub struct ResolvedTask {
    pub context: Context,
    pub options: Arc<StepOptions>,
    /// What the task does. `None` only during the check, if that cannot be known yet.
    pub operation: Option<Operation>,
    /// The expanded parameters of a built-in action.
    pub parameters: Option<Node>,
    /// The value of each expression in the task's script, parameters or plugin `config`.
    pub evaluated: IndexMap<String, Node>,
    /// The environment variables that carry values into the task's script.
    pub values: Vec<(String, String)>,
    /// The environment variables that come from the step's `env_file`.
    pub file_variables: Vec<(String, String)>,
    /// The plugin that submits the task to a scheduler.
    pub(super) launcher: Option<Plugin>,
    /// Whether any of the task's expressions has used a secret.
    pub uses_secret: bool,
    /// Whether all the task's values are known. False only during the check.
    pub is_known: bool,
    /// Whether the step's `when` is known to hold. False only during the check.
    pub(super) is_certain: bool,
}

/// What a task does: run a job on an agent, or steer the run in the driver.
#[allow(clippy::large_enum_variant, reason = "nearly every task is a job")]
pub enum Operation {
    Job(Action),
    Exit(u8),
    /// Loads the variables in this file.
    Vars(PathBuf),
    Fork(Fork),
    Log(Logging),
}

impl Operation {
    /// Keeps other users from what the task writes or serves, if that content `holds_secret`.
    pub(super) fn protect_secret(mut self, holds_secret: bool) -> Self {
        match &mut self {
            Self::Job(Action::File(edit)) => edit.is_secret |= holds_secret,
            Self::Job(Action::Serve(site)) => site.is_public |= !holds_secret,
            _ => {}
        }
        self
    }
}

/// What `sys_log` asks for.
pub struct Logging {
    /// The file that receives a copy of all output.
    pub path: Option<String>,
    pub shows_time: Option<bool>,
    pub shows_color: Option<bool>,
}

impl ResolvedTask {
    pub fn is_interactive(&self, plan: &Plan) -> bool {
        let takes_input = plan.mode.attended && self.options.background.is_none();
        takes_input
            || self.options.interactive
            || matches!(self.operation, Some(Operation::Job(Action::Shell)))
    }

    fn route(&self, plan: &Plan, step: &Step) -> Route {
        let options = &self.options;
        let mut route: Route = plan.hops(step, options).cloned().collect();
        if route.is_empty() {
            return route;
        }
        if let Some(launch) = route.launch_mut() {
            launch.plugin.clone_from(&self.launcher);
        }
        // The steps that share a container must ask for the same one.
        if let Some(container) = route.container_mut().filter(|container| container.reuse)
            && plan.steps.iter().any(|it| {
                it.may_have_environment() && it.options().container().is_some_and(|it| it.reuse)
            })
        {
            container.environments = EnvironmentAccess::Read;
        }
        if let Some(container) = route.container_mut() {
            container.engine = plan.engine(container);
        }
        if let Some(hop) = route.kubernetes_mut().filter(|_| !plan.mode.only_reads_cache) {
            hop.cache = plan.mode.cache.as_ref().map(|cache| cache.address().to_string());
        }
        let containers = options.container().into_iter().flat_map(Container::with_services);
        route.complete(&TaskNeeds {
            name: &step.id().map_or_else(|| format!("playbook-{}", step.number), String::from),
            resources: options.resources,
            gpus: options.gpus,
            total_gpus: self.gpus().max(containers.map(Container::gpu_count).sum()),
            agent_binary: plan.mode.agent_binary.as_deref(),
            code: &step.loaded.code,
            sources: &options.sources,
            generates: &options.generates,
            secret_files: &plan.withheld_from(step, options.container()),
        });
        route
    }

    /// How many GPUs the task needs. The container's GPUs count even under `--no-docker`.
    fn gpus(&self) -> u32 {
        self.options.gpus.max(self.options.container().map_or(0, Container::gpu_count))
    }

    /// Builds the task's job, with an empty stdin and with stdout and stderr kept apart.
    pub fn job(&self, action: &Action, plan: &Plan, step: &Step) -> io::Result<Job> {
        let job = self.job_without_context(action, plan, step);
        if let Some(commit) = job.keep.commit.as_ref().filter(|_| job.route.container().is_none()) {
            return Err(io::Error::other(format!(
                "it has no container to save as {}: leave --no-docker out",
                commit.image
            )));
        }
        Ok(Job { context: self.context.to_protocol(&plan.encodings)?, ..job })
    }

    /// Builds the job without its context, which the policy does not check.
    pub(super) fn job_without_context(&self, action: &Action, plan: &Plan, step: &Step) -> Job {
        let options = &self.options;
        plan.policy.driver().relocation.note_task(step.folder(), options);
        let route = self.route(plan, step);
        let values = self
            .file_variables
            .iter()
            .chain(&self.values)
            .map(|(name, value)| (name.clone(), Some(value.clone())));
        let cpus = options.resources.cpus.rounded_up();
        let cpus = cpus.map(|cpus| (Cpus::VARIABLE.into(), Some(cpus.to_string())));
        let reserves_gpus = route.container().is_none()
            && !route.any(HopKind::assigns_gpus)
            && !step.loaded.runs_in_driver();
        let is_own_work = !plan.mode.shell;
        let keep = Keep {
            artifacts: options.keep.artifacts.clone().filter(|_| is_own_work),
            commit: options
                .keep
                .commit
                .clone()
                .filter(|_| is_own_work && !step.loaded.runs_in_driver()),
        };
        let mut action = action.clone();
        if let Action::Python(function) = &mut action {
            function.shares_worker = options.shares_worker;
        }
        let mut job = Job {
            keep,
            action,
            context: playbook_protocol::Context::default(),
            process: ProcessOptions {
                variables: cpus
                    .into_iter()
                    .chain(options.env.iter().cloned())
                    .chain(values)
                    .collect(),
                cwd: options.cwd.clone(),
                python: options.python.clone(),
                stdin: Stdin::Empty,
                resources: options.resources,
                gpus: if reserves_gpus { self.gpus() } else { 0 },
                background: options.background.clone().filter(|_| !plan.mode.shell),
                ..ProcessOptions::default()
            },
            // An agent that ends with its job cannot keep a container for the next one.
            precreate_next: !route.outer_hops().any(Hop::ends_with_job)
                && precreate_next(plan, step),
            route,
            timeout: options.timeout.filter(|_| !plan.mode.attended),
            policy_files: Vec::new(),
        };
        job.set_folder(step.folder());
        self.withhold_secrets(&mut job, plan, step);
        plan.apply_pins(&mut job, step);
        job
    }

    /// Withholds the files of secrets from the job, except a file that the step `generates`.
    fn withhold_secrets(&self, job: &mut Job, plan: &Plan, step: &Step) {
        let mut files = plan.withheld_from(step, self.options.container());
        if files.is_empty() {
            return;
        }
        let cwd = paths::locate(step.folder(), self.options.cwd.as_deref().unwrap_or("."));
        if let Action::File(edit) = &mut job.action {
            edit.is_secret |=
                edit.copied().is_some_and(|from| files.contains(&paths::locate(&cwd, from)));
        }
        // The steps that share a container must ask for the same one.
        let is_reused = job.route.container().is_some_and(|container| container.reuse);
        let sharing = plan
            .steps
            .iter()
            .filter(|other| other.folder() == step.folder())
            .map(Step::options)
            .filter(|other| is_reused && other.container() == self.options.container());
        for path in
            sharing.chain([&self.options]).flat_map(|options| plain_paths(&options.generates))
        {
            files.retain(|file| *file != paths::locate(step.folder(), path));
        }
        for list in job.withheld() {
            list.clone_from(&files);
        }
    }
}

/// Whether a step that is sure to run waits for `step`, and asks for an identical container.
fn precreate_next(plan: &Plan, step: &Step) -> bool {
    let Some(own) = plan.container(step, step.options()) else { return false };
    step.followers.iter().map(|index| &plan.steps[*index]).any(|next| {
        matches!(next.role, Role::Runs)
            && next.folder() == step.folder()
            && next.may_have_environment() == step.may_have_environment()
            && next.loaded.spec.when.is_none()
            && !next.options().tracks_files()
            && next.options().resources == step.options().resources
            && plan.container(next, next.options()) == Some(own)
    })
}
