//! The thread of one library run. The thread has its own working directory, which its blocking pool
//! and its child processes inherit, so no relative path has to be resolved by hand.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc as blocking};
use std::{env, io};

use futures_util::{StreamExt, stream};
use nix::sys::signal::Signal;
use playbook_driver::DriverContext;
use playbook_driver::plan::RunMode;
use playbook_driver::schedule::{self, Frontend, Interrupts, RunEvent, StepInfo, Summary};
use playbook_format::diagnostic::Diagnostics;
use playbook_protocol::{Failure, Fault};
use playbook_system::channel::queue;
use playbook_system::lock::MachineLock;
use playbook_system::process::current;
use playbook_system::run_context::RunContext;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{mpsc, oneshot};
use tracing::Dispatch;
use tracing::dispatcher::{DefaultGuard, set_default};

use super::event_queue::EventQueue;
use super::journal_lock;
use crate::Options;
use crate::planning::{NoPlaybook, Planner};
use crate::runnable::RunnablePlan;

/// What the caller can see of a plan. The plan itself stays on the run's thread.
pub struct Outline {
    pub steps: Vec<StepInfo>,
    pub warnings: Diagnostics,
    /// The caller holds the lock until the start, so that dropping a plan releases it at once.
    pub journal_lock: MachineLock,
}

/// The inputs of a run's thread, and its channels to the caller.
pub struct RunThread {
    pub path: PathBuf,
    pub options: Options,
    pub planned: blocking::Sender<Result<Outline, Diagnostics>>,
    pub started: oneshot::Receiver<MachineLock>,
    pub cancelled: mpsc::UnboundedReceiver<()>,
    pub events: queue::Sender<RunEvent>,
}

impl RunThread {
    /// Returns `None` if the playbook is invalid, or if its plan is dropped.
    pub fn main(self) -> Option<Summary> {
        let set_up = || -> Result<_, Failure> {
            let run = enter(&self.options)?;
            let events = Arc::new(EventQueue::new(self.events.clone(), run.mask().clone()));
            let logs = events.log_dispatch();
            Ok((run, events, runtime(logs.clone())?, set_default(&logs)))
        };
        let (run, events, runtime, _logs) = match set_up() {
            Ok(parts) => parts,
            Err(failure) => {
                let _ = self.planned.send(Err(failure.into()));
                return None;
            }
        };
        let summary = runtime.block_on(Box::pin(self.plan_and_run(run, &events)));
        // An abandoned blocking task, such as the hash of a huge file, must not delay the caller.
        runtime.shutdown_background();
        summary
    }

    async fn plan_and_run(self, run: RunContext, events: &EventQueue) -> Option<Summary> {
        let driver = DriverContext::new(run, crate::backends);
        let planner = Planner { path: &self.path, options: &self.options, driver: &driver };
        let mut problems = Diagnostics::default();
        let outcome = planner.plan(RunMode::default(), &mut problems).await;
        let runnable = match outcome {
            Ok((plan, _)) if problems.fault().is_none() => {
                let runnable = RunnablePlan::new(plan, &self.options);
                runnable.read_secrets(&mut problems).await;
                match journal_lock::take(&runnable.plan.path).await {
                    Ok(lock) => Some((runnable, lock)),
                    Err(failure) => {
                        problems.push(failure);
                        None
                    }
                }
            }
            Err(NoPlaybook::Text(text)) => {
                let failure = Failure::new(Fault::Usage, "the importer returned no playbook");
                problems.push(failure.hint(text));
                None
            }
            _ => None,
        };
        let problems = problems.masked(driver.run.mask());
        let Some((mut runnable, journal_lock)) = runnable.filter(|_| problems.fault().is_none())
        else {
            let _ = self.planned.send(Err(problems));
            return None;
        };
        let steps = StepInfo::of_plan(&runnable.plan);
        self.planned.send(Ok(Outline { steps, warnings: problems, journal_lock })).ok()?;
        let _journal_lock = self.started.await.ok()?;
        let interrupts = interrupts(self.cancelled);
        let frontend = Frontend { observer: events, interrupts: &interrupts, input: None };
        let outcome = runnable.run(frontend).await;
        Some(outcome.unwrap_or_else(|refusal| schedule::refuse(&runnable.plan, &refusal, events)))
    }
}

/// Moves this thread into the run's folder, and returns the run's context.
fn enter(options: &Options) -> Result<RunContext, Failure> {
    if options.resume && options.force {
        return Err(Failure::new(Fault::Usage, "`resume` and `force` exclude each other"));
    }
    let folder = options.folder.as_deref().unwrap_or(Path::new("."));
    current::enter_on_this_thread(folder)
        .map_err(|error| Failure::system(format!("cannot enter {}: {error}", folder.display())))?;
    let own_folder = match options.folder {
        Some(_) => Some(("PWD".into(), env::current_dir()?.into())),
        None => None,
    };
    #[expect(clippy::disallowed_methods, reason = "this takes the run's snapshot")]
    let inherited = env::vars_os().filter(|_| !options.clear_variables);
    // Of two variables with one name, the first counts.
    let run =
        RunContext::new(options.variables.clone().into_iter().chain(own_folder).chain(inherited))
            .embedded();
    Ok(match &options.agent_binary {
        // An importer may change the working directory.
        Some(path) => run.with_agent_binary(std::path::absolute(path)?),
        None => run,
    })
}

/// A runtime on this thread, whose blocking threads send their `tracing` events to `logs`.
fn runtime(logs: Dispatch) -> io::Result<Runtime> {
    thread_local!(static LOGS: Cell<Option<DefaultGuard>> = const { Cell::new(None) });
    Builder::new_current_thread()
        .enable_all()
        .on_thread_start(move || LOGS.set(Some(set_default(&logs))))
        .on_thread_stop(|| LOGS.set(None))
        .build()
}

/// Each call of `cancel` counts as SIGTERM, and so does dropping the handle.
fn interrupts(mut cancelled: mpsc::UnboundedReceiver<()>) -> Interrupts {
    let calls = stream::poll_fn(move |context| cancelled.poll_recv(context));
    Interrupts::new(calls.chain(stream::iter([()])).map(|()| Signal::SIGTERM))
}
