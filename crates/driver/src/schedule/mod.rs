//! Runs a plan: starts each step once its dependencies are done, and acts on each outcome. The
//! scheduler runs on one thread, so its parts share state without locks.

mod artifacts;
mod attempt;
mod background;
mod branch;
mod carried_secrets;
mod control;
mod dispatch;
mod emitter;
mod environments;
mod event;
mod expansion;
mod fork;
mod frontend;
mod graph;
mod group;
mod interrupts;
mod job_handle;
mod jobs;
mod metrics;
mod old_python;
mod pools;
mod queue;
mod recording;
mod resolving;
mod resources;
mod reuse;
mod search;
mod secret_command;
mod secret_plugins;
mod secrets;
mod summary;
mod sweeps;
mod task;
mod task_info;
mod transcript;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::num::{NonZeroU32, NonZeroU64};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use playbook_format::diagnostic::Diagnostics;
use playbook_protocol::{Fault, Job, Level, Query};
use playbook_system::file_tree;
use tokio::sync::mpsc;

use self::background::{BackgroundTask, BackgroundTasks};
use self::branch::Branch;
use self::dispatch::Dispatcher;
use self::emitter::Emitter;
use self::environments::Environments;
pub use self::event::{EventKind, LogSettings, MaskedContext, RunEvent, RunInfo, StepInfo};
pub use self::frontend::{Frontend, Observer, TaskNote, UserInput};
pub use self::interrupts::Interrupts;
use self::jobs::Jobs;
use self::old_python::OldPythons;
use self::pools::Pools;
use self::queue::Lane;
pub use self::secrets::Secrets;
pub use self::summary::{Stop, Summary};
use self::sweeps::Sweeps;
pub use self::task_info::{Restored, Status, TaskInfo, TaskRecord};
pub use self::transcript::Transcript;
use crate::plan::{ClaimedOutputs, Plan, Role, Step};
use crate::policy::Gate;
use crate::reuse::{FolderIndex, ListingCache, ValueDigests};
use crate::store::{DigestCache, Journal, Success};

/// The command-line settings that steer the scheduler.
#[derive(Clone, Copy)]
#[allow(clippy::struct_excessive_bools, reason = "each is a flag of the command line")]
pub struct Options {
    /// How many tasks may run at once.
    pub jobs: usize,
    /// How many more jobs may be in a back end's queue. With `None`, queued jobs count against
    /// `jobs`.
    pub queued: Option<usize>,
    /// The number of cores in this machine's pool, if not the measured one.
    pub cpus: Option<NonZeroU32>,
    /// The bytes of memory in this machine's pool, if not the measured amount.
    pub memory: Option<NonZeroU64>,
    pub keep_going: bool,
    pub resume: bool,
    /// Whether steps run even if they are up to date.
    pub force: bool,
    /// Whether to only predict what would happen, and start no step.
    pub dry: bool,
}

/// The state of one run. The sibling modules each add the methods for one job.
struct Scheduler<'a> {
    plan: &'a Plan,
    options: Options,
    frontend: Frontend<'a>,
    events: &'a Emitter<'a>,
    jobs: Jobs<'a>,
    /// Whether the run relies on an earlier run's steps, whose remote files must then stay.
    builds_on_earlier_run: bool,
    dispatcher: Dispatcher,
    pools: Pools,
    secrets: Secrets,
    journal: RefCell<Journal>,
    digests: Arc<DigestCache>,
    values: ValueDigests,
    sharing: reuse::Sharing,
    overlaps: reuse::Overlaps,
    listings: Rc<ListingCache>,
    folders: Arc<FolderIndex>,
    /// The successes that a renamed step may adopt, by item. They are collected on first use.
    orphans: RefCell<Option<HashMap<String, Vec<Rc<Success>>>>>,
    /// Whether `--step` or `--tags` has left a step out.
    is_partial: bool,
    artifact_folders: Vec<PathBuf>,
    /// The highest index of a step whose result a chosen step uses.
    last_used_result: Option<usize>,
    /// When only some steps are chosen, the indices of those that they wait for.
    before_selected: BTreeSet<usize>,
    /// The numbers of the steps whose dependents have been invalidated in this run.
    invalidated_dependents: RefCell<HashSet<usize>>,
    /// In a dry run, the files and folders that would be made, each with the index of its step.
    planned_outputs: RefCell<HashMap<PathBuf, usize>>,
    old_pythons: RefCell<OldPythons>,
    environments: Environments,
    background: mpsc::UnboundedSender<BackgroundTask>,
    in_background: BackgroundTasks,
    /// The files that `sys_file` has written in this run, whose earlier edits are gone.
    rewritten_files: RefCell<HashSet<PathBuf>>,
    /// In a dry run, the full names of the images that would be rebuilt.
    rebuilt_images: RefCell<HashSet<String>>,
    /// The warnings already logged for expressions and resources, which many tasks may share.
    warned: RefCell<HashSet<String>>,
    /// How many tasks of each step have run again, by step number.
    reruns: RefCell<HashMap<usize, usize>>,
    sweeps: RefCell<Sweeps>,
    outputs: RefCell<ClaimedOutputs>,
    /// The key of every step, collected when the first task with artifacts starts.
    step_keys: OnceCell<Arc<HashSet<String>>>,
    records: RefCell<Vec<Arc<TaskRecord>>>,
    /// How many tasks have begun.
    tasks_begun: Cell<usize>,
    /// How many tasks the sweeps have asked for so far.
    tasks_planned: Cell<usize>,
    /// Whether no more steps are to start.
    halted: Cell<bool>,
    has_failed: Cell<bool>,
    in_finally: Cell<bool>,
    exit_code: Cell<Option<u8>>,
}

/// Runs `plan` to its end, and returns the summary that the last event carries too.
pub async fn run(
    plan: &Plan,
    options: Options,
    secrets: Secrets,
    frontend: Frontend<'_>,
) -> Summary {
    let events = Emitter::new(frontend.observer, plan.run().mask());
    events.run_start(plan);
    plan.files.start_run(options.dry);
    let began = Instant::now();
    let builds_on_earlier_run = options.resume
        || plan.steps.iter().any(|step| !matches!(step.role, Role::Runs | Role::Omitted));
    let keys = plan.steps.iter().map(|step| step.key.clone()).collect();
    let mut journal =
        Journal::open(plan.run(), &plan.path, keys, !options.dry && !plan.mode.unrecorded);
    if options.resume && journal.history().is_empty() {
        tracing::info!("No earlier run of this version has left a finished step to resume from");
    }
    let is_partial = plan.is_partial();
    let chosen = plan.steps.iter().filter(|step| is_partial && step.role == Role::Runs);
    let (background, mut started) = mpsc::unbounded_channel();
    let volume_policies = plan.steps.iter().map(|step| Arc::clone(&step.volume_policies));
    let scheduler = Scheduler {
        plan,
        options,
        frontend,
        events: &events,
        jobs: Jobs::new(
            Gate::new(&plan.policy, volume_policies.collect(), plan.admission_steps()),
            &events,
            plan.run(),
        ),
        builds_on_earlier_run,
        dispatcher: Dispatcher::new(options),
        pools: Pools::default(),
        secrets,
        digests: Arc::new(DigestCache::new(journal.digests_path())),
        journal: journal.into(),
        values: ValueDigests::new(plan.run().mask()),
        sharing: reuse::Sharing::default(),
        overlaps: reuse::Overlaps::default(),
        listings: Rc::default(),
        folders: Arc::default(),
        orphans: RefCell::default(),
        is_partial,
        artifact_folders: plan.artifact_folders(),
        last_used_result: chosen
            .flat_map(|step| plan.results_used_by(step))
            .map(|index| plan.steps[index].end() - 1)
            .max(),
        before_selected: plan.before_selected(),
        invalidated_dependents: RefCell::default(),
        planned_outputs: RefCell::default(),
        old_pythons: RefCell::default(),
        environments: Environments::default(),
        background,
        in_background: BackgroundTasks::default(),
        rewritten_files: RefCell::default(),
        rebuilt_images: RefCell::default(),
        warned: RefCell::default(),
        reruns: RefCell::default(),
        sweeps: RefCell::default(),
        outputs: RefCell::default(),
        step_keys: OnceCell::new(),
        records: RefCell::default(),
        tasks_begun: Cell::new(0),
        tasks_planned: Cell::new(0),
        halted: Cell::new(false),
        has_failed: Cell::new(false),
        in_finally: Cell::new(false),
        exit_code: Cell::new(None),
    };
    let started = futures_util::stream::poll_fn(|context| started.poll_recv(context));
    tokio::select! {
        biased;
        () = scheduler.run_phases(frontend.interrupts) => {}
        () = started.for_each_concurrent(None, |step| scheduler.watch_background(step)) => {}
        never = scheduler.jobs.pump(frontend) => match never {},
    }
    let records = scheduler.records.take();
    if !options.dry {
        scheduler.digests.save();
    }
    let exit_code = scheduler.exit_code.get();
    scheduler.journal.into_inner().close();
    let mut has_begun = vec![false; plan.steps.len() + 1];
    for record in &records {
        has_begun[record.task.step] = true;
    }
    let not_run = plan
        .steps
        .iter()
        .filter(|step| step.role.is_reported() && !step.is_group() && !has_begun[step.number])
        .count();
    let outcome = match frontend.interrupts.cause() {
        Some(signal) => Err(Stop::Signal(signal)),
        None => summary::outcome(&records, exit_code, plan.mode.step_exit),
    };
    let summary = Summary { records, not_run, outcome, took: began.elapsed() };
    events.run_end(&summary);
    summary
}

/// Gives `observer` the events of a run that `problems` keep from starting, and returns its summary.
pub fn refuse(plan: &Plan, problems: &Diagnostics, observer: &dyn Observer) -> Summary {
    let events = Emitter::new(observer, plan.run().mask());
    events.run_start(plan);
    events.log(None, Level::Error, &problems.to_string());
    let not_run =
        plan.steps.iter().filter(|step| step.role.is_reported() && !step.is_group()).count();
    let outcome = Err(Stop::Fault(Fault::Refused));
    let summary = Summary { records: Vec::new(), not_run, outcome, took: Duration::ZERO };
    events.run_end(&summary);
    summary
}

impl Scheduler<'_> {
    async fn run_phases(&self, interrupts: &Interrupts) {
        if !self.options.dry {
            self.remove_leftovers().await;
            self.watch_plan();
        }
        let root = Rc::new(Branch::default());
        if self.options.force && !self.options.dry {
            Box::pin(self.invalidate_forced(&root)).await;
        }
        if !self.options.dry && !self.plan.environments.is_empty() {
            Box::pin(self.check_tools_elsewhere(&root)).await;
        }
        let level = self.plan.level(None);
        self.add_steps(&root, level.steps);
        self.run_added(true).await;
        if self.dispatcher.readmit_postponed() {
            self.halted.set(true);
            self.run_added(false).await;
        }
        let failed = self.has_failed.get()
            || interrupts.cause().is_some()
            || self.exit_code.get().is_some_and(|code| code != 0);
        root.run_failed.set(Some(failed));
        self.halted.set(false);
        self.in_finally.set(true);
        self.add_steps(&root, level.finally);
        self.drain(false).await;
        self.await_startup(&self.in_background).await;
        self.in_background.is_closing.send_replace(!self.jobs.is_stopping());
        self.end_background().await;
        self.jobs.finish(interrupts.cause().is_some()).await;
    }

    /// Runs the steps in the queue. If they are stopped, the background steps end too, and jobs can
    /// start again for `finally`.
    async fn run_added(&self, postpones: bool) {
        self.drain(postpones).await;
        self.await_startup(&self.in_background).await;
        if self.jobs.is_stopping() {
            self.end_background().await;
        }
    }

    /// Removes what killed runs have left behind. An engine is cleaned on first use anyway, so it
    /// is queried here only if a step on the host comes first, or if files may have to be handed
    /// back to the user.
    async fn remove_leftovers(&self) {
        file_tree::remove_abandoned(self.plan.run());
        crate::store::deliveries::remove_abandoned(self.plan.run());
        if let Some(cache) = self.plan.mode.cache.as_ref()
            && !self.plan.mode.only_reads_cache
        {
            self.jobs.unless_stopped(cache.remove_abandoned_drafts()).await;
        }
        let mut steps =
            self.plan.steps.iter().filter(|step| step.role == Role::Runs && !step.is_group());
        let uses_engine = |step: &Step| self.plan.uses_usual_engine(step);
        let uses_engine_later = !steps.next().is_none_or(uses_engine) && steps.any(uses_engine);
        let records = playbook_system::folders::ownership_records(self.plan.run(), false);
        if (uses_engine_later || !records.is_empty())
            && let Ok(handle) = self.jobs.start_query(Job::query(Query::RemoveLeftovers))
        {
            // A step that needs the engine will report that it cannot be reached.
            let _ = handle.end().await;
        }
    }

    /// The slots that the tasks of `step` take, and how many there are.
    fn slots_for(&self, step: &Step) -> (Lane, usize) {
        match self.options.queued {
            Some(width) if step.is_queued() => (Lane::Queued, width),
            _ => (Lane::Local, self.options.jobs),
        }
    }

    /// Whether a task of `step` may begin. A failure does not keep a group from cleaning up.
    fn may_start(&self, step: &Step) -> bool {
        (!self.halted.get() || step.is_final && !self.plan.mode.shell) && !self.jobs.is_stopping()
    }

    fn finish_task(&self, record: TaskRecord) {
        if let Status::Failed(fault) = record.status {
            self.has_failed.set(true);
            // Every step of `finally` runs. A refusal halts even a run with `--keep-going`.
            if record.task.step <= self.plan.finally
                && (!self.options.keep_going || fault == Fault::Refused)
            {
                self.halted.set(true);
            }
        }
        let record = self.events.task_end(record);
        self.records.borrow_mut().push(record);
    }
}
