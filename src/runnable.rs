//! Runs a plan to its summary, for the library and for the command line.

use std::future::ready;
use std::thread;

use playbook_driver::history::{Invocation, Limits, Recorder};
use playbook_driver::plan::{Plan, Step};
use playbook_driver::schedule;
use playbook_driver::schedule::{Frontend, Secrets, Stop, Summary};
use playbook_format::diagnostic::Diagnostics;

use crate::observing::{About, PluginObservers, Relay};
use crate::{Options, kube_contexts, observing};

/// How many jobs may be in a back end's queue, unless `jobs` is given.
const QUEUED: usize = 64;

/// A plan with all that the scheduler needs to run it.
pub struct RunnablePlan {
    pub plan: Plan,
    options: schedule::Options,
    pub secrets: Secrets,
    /// The command line that the history shows for the run.
    pub command: Vec<String>,
    set: Vec<String>,
}

impl RunnablePlan {
    /// Moves the secrets out of the run's variables, and decides how many tasks run at once.
    pub fn new(plan: Plan, options: &Options) -> Self {
        // Counting the cores costs as much as a step, and most playbooks are one line of steps.
        let is_serial = plan.mode.attended || is_sequential(&plan);
        let jobs = if is_serial {
            None
        } else {
            let cpus = options.cpus.and_then(|cpus| cpus.try_into().ok());
            options.jobs.or(cpus).or_else(|| thread::available_parallelism().ok())
        };
        let has_own_queue =
            !is_serial && options.jobs.is_none() && plan.steps.iter().any(Step::is_queued);
        let scheduling = schedule::Options {
            jobs: jobs.map_or(1, usize::from),
            queued: has_own_queue.then_some(QUEUED),
            cpus: options.cpus,
            memory: options.memory,
            keep_going: options.keep_going,
            resume: options.resume,
            force: options.force,
            dry: false,
        };
        Self::with(plan, scheduling, options)
    }

    /// For a dry run, which goes through the plan one task at a time, and starts no step.
    pub fn dry(plan: Plan, options: &Options) -> Self {
        let scheduling = schedule::Options {
            jobs: 1,
            queued: None,
            cpus: None,
            memory: None,
            keep_going: true,
            resume: options.resume,
            force: options.force,
            dry: true,
        };
        Self::with(plan, scheduling, options)
    }

    fn with(plan: Plan, scheduling: schedule::Options, options: &Options) -> Self {
        let command = match plan.policy.driver().relocation.departure() {
            Some(departure) => departure.start.command.clone(),
            None => crate::options::command_line(plan.run(), options, &plan.path),
        };
        let secrets = Secrets::take_from_environment(&plan);
        Self { plan, options: scheduling, secrets, command, set: options.set.clone() }
    }

    pub fn invocation(&self) -> Invocation {
        Invocation { command: self.command.clone(), set: self.set.clone() }
    }

    /// Reads the secrets that need no command, the history's limits and the kubeconfig, so that a
    /// fault in one of them is found before any step.
    pub async fn read_secrets(&self, problems: &mut Diagnostics) {
        problems.ok(Limits::of(self.plan.run()));
        kube_contexts::check(&self.plan, problems);
        Box::pin(self.secrets.read_ahead(&self.plan, problems)).await;
        let about = || About::plan(&self.plan, &self.command);
        Box::pin(observing::report_refusals(&self.plan.policy, about, problems)).await;
    }

    /// Runs the plan with its observers. Fails, before any event, if one that the policy imposes
    /// cannot start. Call this once, since the run uses up the secrets.
    pub async fn run(&mut self, frontend: Frontend<'_>) -> Result<Summary, Diagnostics> {
        self.run_and_conclude(frontend, ready).await
    }

    /// Like `run`. `conclude` gets the outcome of the steps, and returns the one to record.
    pub async fn run_and_conclude(
        &mut self,
        frontend: Frontend<'_>,
        conclude: impl AsyncFnOnce(Result<(), Stop>) -> Result<(), Stop>,
    ) -> Result<Summary, Diagnostics> {
        let Self { plan, secrets, command, .. } = &*self;
        let mut plugins = PluginObservers::default();
        if !self.options.dry {
            plugins = Box::pin(PluginObservers::imposed(plan, command)).await?;
            tokio::select! {
                biased;
                () = Box::pin(plugins.add_declared(plan, secrets, command)) => {}
                () = frontend.interrupts.arrives() => {}
            }
        }
        if plugins.is_empty() {
            return Ok(Box::pin(self.record_and_run(frontend, conclude)).await);
        }
        let relay = Relay::new(plugins, frontend.observer);
        let interrupts = frontend.interrupts;
        let conclude = async |outcome: Result<(), Stop>| {
            relay.finish(interrupts).await;
            conclude(outcome).await
        };
        Ok(Box::pin(self.record_and_run(Frontend { observer: &relay, ..frontend }, conclude)).await)
    }

    async fn record_and_run(
        &mut self,
        frontend: Frontend<'_>,
        conclude: impl AsyncFnOnce(Result<(), Stop>) -> Result<(), Stop>,
    ) -> Summary {
        let secrets = std::mem::take(&mut self.secrets);
        let is_recorded = !self.options.dry && !self.plan.mode.unrecorded;
        let Some(limits) = Limits::of(self.plan.run()).ok().flatten().filter(|_| is_recorded)
        else {
            let summary =
                Box::pin(schedule::run(&self.plan, self.options, secrets, frontend)).await;
            return Summary { outcome: conclude(summary.outcome).await, ..summary };
        };
        let recorder = Recorder::new(&self.plan, self.invocation(), limits, frontend.observer);
        let frontend = Frontend { observer: &recorder, ..frontend };
        let run = Box::pin(schedule::run(&self.plan, self.options, secrets, frontend));
        Box::pin(recorder.during(run, conclude)).await
    }
}

/// Whether no two tasks of `plan` could run at once.
fn is_sequential(plan: &Plan) -> bool {
    let is_single =
        |step: &Step| step.followers.len() <= 1 && !step.has_matrix() && !step.is_fork();
    plan.steps.iter().all(is_single)
        && plan.steps.iter().filter(|step| step.waits.is_empty()).count() <= 1
}
