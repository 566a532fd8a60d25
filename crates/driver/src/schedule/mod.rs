//! Runs a plan: starts each step once its dependencies are done, and acts on each outcome. The
//! scheduler runs on one thread, so its parts share state without locks.

mod artifacts;
mod attempt;
mod branch;
mod control;
mod emitter;
mod event;
mod frontend;
mod graph;
mod interrupts;
mod job_handle;
mod jobs;
mod metrics;
mod old_python;
mod recording;
mod reuse;
mod secrets;
mod summary;
mod sweeps;
mod task;
mod task_info;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use playbook_protocol::{Fault, Job, Query, Signal};
use playbook_system::file_tree;
use tokio::sync::{Semaphore, mpsc, watch};

use self::attempt::BackgroundTask;
use self::branch::Branch;
use self::emitter::Emitter;
pub use self::event::{EventKind, LogSettings, MaskedContext, RunEvent, RunInfo, StepInfo};
pub use self::frontend::{Frontend, Observer, UserInput};
pub use self::interrupts::Interrupts;
use self::jobs::Jobs;
use self::old_python::OldPythons;
pub use self::secrets::Secrets;
pub use self::summary::{Stop, Summary};
use self::sweeps::Sweeps;
pub use self::task_info::{Status, TaskInfo, TaskRecord};
use crate::plan::{Plan, Role, Step};
use crate::policy::Gate;
use crate::reuse::{ListingCache, ValueDigests};
use crate::store::{DigestCache, Journal, Success};

/// A background step runs for at least this long, so that a crash at start-up still fails the run.
const MIN_BACKGROUND_TIME: Duration = Duration::from_millis(250);

/// The command-line settings that steer the scheduler.
#[derive(Clone, Copy)]
#[allow(clippy::struct_excessive_bools, reason = "each is a flag of the command line")]
pub struct Options {
    /// How many tasks may run at once.
    pub jobs: usize,
    /// How many more jobs may be in a back end's queue. With `None`, queued jobs count against
    /// `jobs`.
    pub queued: Option<usize>,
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
    slots: Semaphore,
    queue_slots: Semaphore,
    secrets: Secrets,
    journal: RefCell<Journal>,
    digests: Arc<DigestCache>,
    values: ValueDigests,
    listings: Rc<ListingCache>,
    /// The successes that a renamed step may adopt, by item. They are collected on first use.
    orphans: RefCell<Option<HashMap<String, Vec<Rc<Success>>>>>,
    /// Whether `--step` or `--tags` has left a step out.
    is_partial: bool,
    /// Whether any step has `artifacts`, so that their folder is playbook's own.
    has_artifacts: bool,
    /// The highest index of a step whose result a chosen step uses.
    last_used_result: Option<usize>,
    /// When only some steps are chosen, the indices of those that they wait for.
    before_selected: BTreeSet<usize>,
    /// The numbers of the steps whose dependents have been invalidated in this run.
    invalidated_dependents: RefCell<HashSet<usize>>,
    /// In a dry run, the files and folders that would be made, each with the index of its step.
    planned_outputs: RefCell<HashMap<PathBuf, usize>>,
    old_pythons: RefCell<OldPythons>,
    background: mpsc::UnboundedSender<BackgroundTask>,
    /// How many background tasks have no record yet.
    in_background: watch::Sender<usize>,
    last_in_background: Cell<Option<Instant>>,
    /// The files that `sys_file` has written in this run, whose earlier edits are gone.
    rewritten_files: RefCell<HashSet<PathBuf>>,
    /// In a dry run, the full names of the images that would be rebuilt.
    rebuilt_images: RefCell<HashSet<String>>,
    /// The warnings already logged for expressions, which may be evaluated many times.
    warned: RefCell<HashSet<String>>,
    sweeps: RefCell<Sweeps>,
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
    /// Whether the background steps are ending because the playbook is.
    is_closing: Cell<bool>,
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
    let began = Instant::now();
    let builds_on_earlier_run =
        options.resume || plan.steps.iter().any(|step| step.role != Role::Runs);
    let keys = plan.steps.iter().map(|step| step.key.clone()).collect();
    let mut journal =
        Journal::open(plan.run(), &plan.path, keys, !options.dry && !plan.mode.unrecorded);
    if options.resume && journal.history().is_empty() {
        tracing::info!("No earlier run of this version has left a finished step to resume from");
    }
    let is_partial = plan.is_partial();
    let chosen = plan.steps.iter().filter(|step| is_partial && step.role == Role::Runs);
    let (background, mut started) = mpsc::unbounded_channel();
    let scheduler = Scheduler {
        plan,
        options,
        frontend,
        events: &events,
        jobs: Jobs::new(Gate::new(&plan.policy, &plan.volume_policies), &events, plan.run()),
        builds_on_earlier_run,
        slots: Semaphore::new(options.jobs),
        queue_slots: Semaphore::new(options.queued.unwrap_or(0)),
        secrets,
        digests: Arc::new(DigestCache::new(journal.digests_path())),
        journal: journal.into(),
        values: ValueDigests::new(plan.run().mask()),
        listings: Rc::default(),
        orphans: RefCell::default(),
        is_partial,
        has_artifacts: plan.steps.iter().any(|step| step.options().node.get("artifacts").is_some()),
        last_used_result: chosen.flat_map(|step| plan.results_used_by(step)).max(),
        before_selected: plan.before_selected(),
        invalidated_dependents: RefCell::default(),
        planned_outputs: RefCell::default(),
        old_pythons: RefCell::default(),
        background,
        in_background: watch::Sender::new(0),
        last_in_background: Cell::new(None),
        rewritten_files: RefCell::default(),
        rebuilt_images: RefCell::default(),
        warned: RefCell::default(),
        sweeps: RefCell::default(),
        step_keys: OnceCell::new(),
        records: RefCell::default(),
        tasks_begun: Cell::new(0),
        tasks_planned: Cell::new(0),
        halted: Cell::new(false),
        has_failed: Cell::new(false),
        is_closing: Cell::new(false),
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
        .filter(|step| step.role != Role::Unselected && !has_begun[step.number])
        .count();
    let outcome = match frontend.interrupts.cause() {
        Some(signal) => Err(Stop::Signal(signal)),
        None => summary::outcome(&records, exit_code, plan.mode.step_exit),
    };
    let summary = Summary { records, not_run, outcome, took: began.elapsed() };
    events.run_end(&summary);
    summary
}

impl Scheduler<'_> {
    async fn run_phases(&self, interrupts: &Interrupts) {
        if !self.options.dry {
            self.remove_leftovers().await;
        }
        let root = Rc::new(Branch::default());
        if self.options.force && !self.options.dry {
            Box::pin(self.invalidate_forced(&root)).await;
        }
        self.run_steps(&root, 0..self.plan.finally).await;
        self.await_background_startup().await;
        if self.jobs.is_stopping() {
            self.end_background().await;
        }
        let failed = self.has_failed.get()
            || interrupts.cause().is_some()
            || self.exit_code.get().is_some_and(|code| code != 0);
        root.run_failed.set(Some(failed));
        self.halted.set(false);
        self.in_finally.set(true);
        self.run_steps(&root, self.plan.finally..self.plan.steps.len()).await;
        self.await_background_startup().await;
        self.is_closing.set(!self.jobs.is_stopping());
        self.end_background().await;
        self.jobs.finish(interrupts.cause().is_some()).await;
    }

    /// Removes what killed runs have left behind. An engine is cleaned on first use anyway, so it
    /// is queried here only if a step on the host comes first.
    async fn remove_leftovers(&self) {
        file_tree::remove_abandoned(self.plan.run());
        let mut steps = self.plan.steps.iter().filter(|step| step.role == Role::Runs);
        let uses_engine = |step: &Step| self.plan.uses_usual_engine(step);
        if !steps.next().is_none_or(uses_engine)
            && steps.any(uses_engine)
            && let Ok(handle) = self.jobs.start_query(Job::query(Query::RemoveLeftovers))
        {
            // A step that needs the engine will report that it cannot be reached.
            let _ = handle.end().await;
        }
    }

    /// Gives the background step that started last its minimum running time.
    async fn await_background_startup(&self) {
        if let Some(started) = self.last_in_background.take() {
            let mut count = self.in_background.subscribe();
            let ended = async { drop(count.wait_for(|count| *count == 0).await) };
            self.jobs
                .unless_stopped(tokio::time::timeout_at(
                    (started + MIN_BACKGROUND_TIME).into(),
                    ended,
                ))
                .await;
        }
    }

    async fn end_background(&self) {
        if self.jobs.has_background() {
            self.jobs.stop(Signal::Terminate);
        }
        let _ = self.in_background.subscribe().wait_for(|count| *count == 0).await;
        self.jobs.resume();
    }

    /// The semaphore that the tasks of `step` wait for, and how many may run at once.
    fn slots_for(&self, step: &Step) -> (&Semaphore, usize) {
        match self.options.queued {
            Some(width) if step.is_queued() => (&self.queue_slots, width),
            _ => (&self.slots, self.options.jobs),
        }
    }

    /// Whether a step may begin.
    fn may_start(&self) -> bool {
        !self.halted.get() && !self.jobs.is_stopping()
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
