//! Runs a plan: starts each step once those before it are done, and decides what follows from each
//! outcome. All of it is on one thread, so its parts share their state freely.

mod artifacts;
mod attempt;
mod branch;
mod emitter;
mod event;
mod frontend;
mod graph;
mod interrupts;
mod jobs;
mod old_python;
mod perform;
mod recording;
mod reuse;
mod secrets;
mod steering;
mod summary;
mod sweeps;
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

use self::attempt::InBackground;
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
use crate::reuse::{Listings, Values};
use crate::store::{Digests, Journal, Success};

/// How long a background step runs at least, so that one which cannot even start is seen to fail.
const PROBATION: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
#[allow(clippy::struct_excessive_bools, reason = "each is a flag of the command line")]
pub struct Options {
    /// How many steps may run at once.
    pub jobs: usize,
    /// How many jobs may be in a back end's queue beside those. With `None`, they count among them.
    pub queued: Option<usize>,
    pub keep_going: bool,
    pub resume: bool,
    /// Whether steps run even if they are up to date.
    pub force: bool,
    /// Whether to only find out what would happen.
    pub dry: bool,
}

struct Schedule<'a> {
    plan: &'a Plan,
    options: Options,
    frontend: Frontend<'a>,
    events: &'a Emitter<'a>,
    jobs: Jobs<'a>,
    /// Whether it builds on steps of an earlier run.
    recalls: bool,
    slots: Semaphore,
    queue_slots: Semaphore,
    secrets: Secrets,
    journal: RefCell<Journal>,
    digests: Arc<Digests>,
    values: Values,
    listings: Rc<Listings>,
    /// The successes that a renamed step may take over, by their items. Found on first use.
    orphans: RefCell<Option<HashMap<String, Vec<Rc<Success>>>>>,
    /// Whether `--step` or `--tags` has left a step out.
    is_partial: bool,
    /// Whether any step has `artifacts`, so that their folder is playbook's own.
    has_artifacts: bool,
    /// The highest index of a step whose result a chosen step uses.
    last_borrowed: Option<usize>,
    /// When only some steps are chosen, the indices of those that they wait for.
    before_chosen: BTreeSet<usize>,
    /// The numbers of the steps whose dependents have lost their successes in this run.
    has_taken_back: RefCell<HashSet<usize>>,
    /// In a dry run, the files and folders that would be made, each with the index of its step.
    planned_outputs: RefCell<HashMap<PathBuf, usize>>,
    old_pythons: RefCell<OldPythons>,
    background: mpsc::UnboundedSender<InBackground>,
    /// How many background steps have not been accounted for.
    in_background: watch::Sender<usize>,
    last_in_background: Cell<Option<Instant>>,
    /// The files that `sys_file` has written in this run, whose earlier edits are gone.
    rewritten: RefCell<HashSet<PathBuf>>,
    /// In a dry run, the images that would be made anew, by their names in full.
    remade: RefCell<HashSet<String>>,
    /// The warnings that expressions have given. One expression may be evaluated many times.
    warned: RefCell<HashSet<String>>,
    sweeps: RefCell<Sweeps>,
    /// What each step is known by, gathered for the first one that has artifacts.
    step_keys: OnceCell<Arc<HashSet<String>>>,
    records: RefCell<Vec<Arc<TaskRecord>>>,
    /// How many runs have begun, and how many the sweeps so far have asked for.
    begun: Cell<usize>,
    planned: Cell<usize>,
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
    let recalls = options.resume || plan.steps.iter().any(|step| step.role != Role::Runs);
    let keys = plan.steps.iter().map(|step| step.key.clone()).collect();
    let mut journal =
        Journal::open(plan.run(), &plan.path, keys, !options.dry && !plan.manner.unrecorded);
    if options.resume && journal.history().is_empty() {
        tracing::info!("No earlier run of this version has left a finished step to resume from");
    }
    let is_partial = plan.is_partial();
    let borrowers = plan.steps.iter().filter(|step| is_partial && step.role == Role::Runs);
    let (background, mut started) = mpsc::unbounded_channel();
    let schedule = Schedule {
        plan,
        options,
        frontend,
        events: &events,
        jobs: Jobs::new(Gate::new(&plan.policy, &plan.volume_policies), &events, plan.run()),
        recalls,
        slots: Semaphore::new(options.jobs),
        queue_slots: Semaphore::new(options.queued.unwrap_or(0)),
        secrets,
        digests: Arc::new(Digests::new(journal.digests_path())),
        journal: journal.into(),
        values: Values::new(plan.run().mask()),
        listings: Rc::default(),
        orphans: RefCell::default(),
        is_partial,
        has_artifacts: plan.steps.iter().any(|step| step.details().node.get("artifacts").is_some()),
        last_borrowed: borrowers.flat_map(|step| plan.results_used_by(step)).max(),
        before_chosen: plan.before_chosen(),
        has_taken_back: RefCell::default(),
        planned_outputs: RefCell::default(),
        old_pythons: RefCell::default(),
        background,
        in_background: watch::Sender::new(0),
        last_in_background: Cell::new(None),
        rewritten: RefCell::default(),
        remade: RefCell::default(),
        warned: RefCell::default(),
        sweeps: RefCell::default(),
        step_keys: OnceCell::new(),
        records: RefCell::default(),
        begun: Cell::new(0),
        planned: Cell::new(0),
        halted: Cell::new(false),
        has_failed: Cell::new(false),
        is_closing: Cell::new(false),
        in_finally: Cell::new(false),
        exit_code: Cell::new(None),
    };
    let started = futures_util::stream::poll_fn(|context| started.poll_recv(context));
    tokio::select! {
        biased;
        () = schedule.phases(frontend.interrupts) => {}
        () = started.for_each_concurrent(None, |step| schedule.watch_background(step)) => {}
        never = schedule.jobs.pump(frontend) => match never {},
    }
    let records = schedule.records.take();
    if !options.dry {
        schedule.digests.save();
    }
    let exit_code = schedule.exit_code.get();
    schedule.journal.into_inner().close();
    let mut has_begun = vec![false; plan.steps.len() + 1];
    for record in &records {
        has_begun[record.task.step] = true;
    }
    let not_run = plan
        .steps
        .iter()
        .filter(|step| step.role != Role::Recalled && !has_begun[step.number])
        .count();
    let outcome = match frontend.interrupts.cause() {
        Some(signal) => Err(Stop::Signal(signal)),
        None => summary::outcome(&records, exit_code, plan.manner.step_exit),
    };
    let summary = Summary { records, not_run, outcome, took: began.elapsed() };
    events.run_end(&summary);
    summary
}

impl Schedule<'_> {
    async fn phases(&self, interrupts: &Interrupts) {
        if !self.options.dry {
            self.clear_away_dead_runs().await;
        }
        let root = Rc::new(Branch::default());
        if self.options.force && !self.options.dry {
            Box::pin(self.take_back_forced(&root)).await;
        }
        self.run_steps(&root, 0..self.plan.finally).await;
        self.await_probation().await;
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
        self.await_probation().await;
        self.is_closing.set(!self.jobs.is_stopping());
        self.end_background().await;
        self.jobs.finish(interrupts.cause().is_some()).await;
    }

    /// An engine is cleared when it is first used. This does so ahead, if a step on the host comes first.
    async fn clear_away_dead_runs(&self) {
        file_tree::remove_abandoned(self.plan.run());
        let mut steps = self.plan.steps.iter().filter(|step| step.role == Role::Runs);
        let uses_engine = |step: &Step| self.plan.uses_usual_engine(step);
        if !steps.next().is_none_or(uses_engine)
            && steps.any(uses_engine)
            && let Ok(ticket) = self.jobs.start_errand(Job::query(Query::RemoveLeftovers))
        {
            // A step that needs the engine will report that it cannot be reached.
            let _ = ticket.end().await;
        }
    }

    async fn await_probation(&self) {
        if let Some(started) = self.last_in_background.take() {
            let mut count = self.in_background.subscribe();
            let ended = async { drop(count.wait_for(|count| *count == 0).await) };
            self.jobs
                .unless_stopped(tokio::time::timeout_at((started + PROBATION).into(), ended))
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

    /// What the runs of `step` wait for, and how many of them may go at once.
    fn slots_for(&self, step: &Step) -> (&Semaphore, usize) {
        match self.options.queued.filter(|_| step.is_queued()) {
            Some(width) => (&self.queue_slots, width),
            None => (&self.slots, self.options.jobs),
        }
    }

    /// Whether a step may begin.
    fn goes_on(&self) -> bool {
        !self.halted.get() && !self.jobs.is_stopping()
    }

    fn conclude(&self, record: TaskRecord) {
        if let Status::Failed(fault) = record.status {
            self.has_failed.set(true);
            // Each step of `finally` gets its turn. A refusal ends even a run that keeps going.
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
