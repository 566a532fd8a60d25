//! Background tasks: watches each from when it is ready, and stops it when its group or the run ends.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use playbook_format::spec::OnFailure;
use playbook_protocol::{Fault, Signal};
use tokio::sync::watch;

use super::artifacts::Destination;
use super::attempt::with_undelivered;
use super::branch::Branch;
use super::job_handle::{JobEnd, JobHandle};
use super::queue::Kept;
use super::task::{Ending, Task};
use super::{Scheduler, Status, TaskInfo, TaskRecord};

/// A background step runs for at least this long, so that a crash at start-up still fails the run.
const MIN_BACKGROUND_TIME: Duration = Duration::from_millis(250);

/// A background task that is ready, so that its dependents may start, and that is still running.
pub struct BackgroundTask {
    handle: JobHandle,
    destination: Option<Destination>,
    info: Arc<TaskInfo>,
    began: Instant,
    on_failure: OnFailure,
    branch: Rc<Branch>,
    /// The background tasks of the group's item that this task belongs to.
    of_item: Option<Rc<BackgroundTasks>>,
    /// The cores and memory that the task has reserved.
    kept: Option<Kept>,
}

/// The background tasks of the whole run, or of one item of a group.
#[derive(Default)]
pub struct BackgroundTasks {
    /// How many of them have no record yet.
    count: watch::Sender<usize>,
    last_started: Cell<Option<Instant>>,
    /// Whether they are ending because the run or the item is.
    pub is_closing: watch::Sender<bool>,
}

impl BackgroundTasks {
    async fn all_ended(&self) {
        let _ = self.count.subscribe().wait_for(|count| *count == 0).await;
    }
}

impl Scheduler<'_> {
    /// Hands a task that is ready to `watch_background`.
    pub(super) fn move_to_background(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        handle: JobHandle,
        destination: Option<&Destination>,
        on_failure: OnFailure,
    ) {
        let item = task.branch.with_parents().find(|branch| branch.is_item);
        let of_item = item.map(|item| Rc::clone(item.background.get_or_init(Rc::default)));
        for tasks in of_item.as_deref().into_iter().chain([&self.in_background]) {
            tasks.count.send_modify(|count| *count += 1);
            tasks.last_started.set(Some(Instant::now()));
        }
        let _ = self.background.send(BackgroundTask {
            handle,
            destination: destination.cloned(),
            info: Arc::clone(info),
            began: task.timed_from(),
            on_failure: if task.branch.tolerates_failure {
                OnFailure::Continue
            } else {
                on_failure
            },
            branch: Rc::clone(task.branch),
            of_item,
            kept: task.queued_as.and_then(|id| self.dispatcher.change(|queue| queue.keep(id))),
        });
    }

    /// Waits for a background task to end, and records its outcome.
    pub(super) async fn watch_background(&self, task: BackgroundTask) {
        let BackgroundTask { handle, destination, info, began, on_failure, branch, of_item, kept } =
            task;
        let owners = || of_item.as_deref().into_iter().chain([&self.in_background]);
        let JobEnd { outcome, report } = self.end_with_item(handle, of_item.as_deref()).await;
        if let Some(kept) = kept {
            self.dispatcher.change(|queue| queue.give_back(kept));
        }
        let is_closing = owners().any(|tasks| *tasks.is_closing.borrow());
        let mut failure = outcome.err().filter(|_| !is_closing);
        let delivered = self
            .deliver_artifacts(report.artifacts, destination.as_ref(), failure.is_none(), &info)
            .await;
        let is_undelivered = delivered.is_err();
        if let Err(undelivered) = delivered {
            failure = Some(with_undelivered(failure, undelivered));
        }
        let mut record = TaskRecord::new(&info, began);
        if let Some(Ending::Failed(mut error, cause)) = failure.map(Ending::from) {
            error.message = format!("in the background, {}", error.message);
            branch.failed_since.borrow_mut().insert(info.step - 1);
            let fault = error.fault.unwrap_or(Fault::Step);
            self.record_failure(&mut record, error, cause, on_failure);
            // Lost artifacts fail the task, even if only the end of the run has stopped it.
            if is_undelivered && is_closing && on_failure == OnFailure::Stop {
                record.status = Status::Failed(fault);
            }
        }
        let has_failed = matches!(record.status, Status::Failed(_));
        self.finish_task(record);
        if has_failed {
            branch.mark_failed();
        }
        // The task's dependents might wait for ever, so they are stopped. The steps of `finally`
        // still run.
        if has_failed && !self.options.keep_going && !self.in_finally.get() {
            self.jobs.stop(Signal::Terminate);
        }
        owners().for_each(|tasks| tasks.count.send_modify(|count| *count -= 1));
    }

    /// Waits for a job to end, and stops it if its `item` ends first.
    async fn end_with_item(&self, mut handle: JobHandle, item: Option<&BackgroundTasks>) -> JobEnd {
        let Some(item) = item else { return handle.end().await };
        let mut is_closing = item.is_closing.subscribe();
        tokio::select! {
            end = handle.wait() => end,
            () = async { drop(is_closing.wait_for(|is_closing| *is_closing).await) } => {
                self.jobs.terminate(&mut handle).await
            }
        }
    }

    /// Gives the one of `tasks` that started last its minimum running time.
    pub(super) async fn await_startup(&self, tasks: &BackgroundTasks) {
        if let Some(started) = tasks.last_started.take() {
            let deadline = (started + MIN_BACKGROUND_TIME).into();
            self.jobs.unless_stopped(tokio::time::timeout_at(deadline, tasks.all_ended())).await;
        }
    }

    /// Stops the background tasks of a group's item, and waits for them.
    pub(super) async fn end_background_of(&self, item: &Branch) {
        let Some(tasks) = item.background.get() else { return };
        self.await_startup(tasks).await;
        tasks.is_closing.send_replace(!self.jobs.is_stopping());
        tasks.all_ended().await;
    }

    /// Stops all background tasks, waits for them, and allows new jobs again.
    pub(super) async fn end_background(&self) {
        if self.jobs.has_background() {
            self.jobs.stop(Signal::Terminate);
        }
        self.in_background.all_ended().await;
        self.jobs.resume();
    }
}
