//! Drives the queue: starts what it grants, and lets a running task wait in it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::future::poll_fn;
use std::task::Poll;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::{Notify, oneshot};

use super::graph::Work;
use super::queue::{Grant, Queue, Request, TaskId};
use super::task::Task;
use super::{Options, Scheduler};

pub struct Dispatcher {
    pub queue: RefCell<Queue<Work>>,
    /// Wakes `drain` when a running task has changed the queue.
    changed: Notify,
    /// Wakes each task that waits in the queue.
    waiting: RefCell<HashMap<TaskId, oneshot::Sender<()>>>,
    /// The steps of groups' `finally` that became due while the jobs were being stopped.
    postponed: RefCell<Vec<(TaskId, Work)>>,
}

impl Dispatcher {
    pub fn new(options: Options) -> Self {
        Self {
            queue: Queue::new(options.jobs, options.queued.unwrap_or(0)).into(),
            changed: Notify::new(),
            waiting: RefCell::default(),
            postponed: RefCell::default(),
        }
    }

    /// Changes the queue from within a running task, and has `drain` look at the queue again.
    pub fn change<T>(&self, change: impl FnOnce(&mut Queue<Work>) -> T) -> T {
        self.changed.notify_one();
        change(&mut self.queue.borrow_mut())
    }

    /// Puts the postponed steps back into the queue, and returns whether there were any.
    pub fn readmit_postponed(&self) -> bool {
        let postponed = self.postponed.take();
        let has_any = !postponed.is_empty();
        for (id, work) in postponed {
            self.queue.borrow_mut().put_back(id, work);
        }
        has_any
    }
}

impl Scheduler<'_> {
    /// Runs the queue until nothing is left that can start. With `postpones`, a signal does not
    /// cancel the groups' `finally`, which then waits for `readmit_postponed`.
    pub(super) async fn drain(&self, postpones: bool) {
        let Dispatcher { queue, changed, waiting, postponed } = &self.dispatcher;
        let mut running = FuturesUnordered::new();
        loop {
            // Thousands of tasks may end without waiting for anything, and must not hold up a signal.
            tokio::task::consume_budget().await;
            let grant = queue.borrow_mut().next_ready();
            match grant {
                Some(Grant::Resume(id)) => {
                    if let Some(task) = waiting.borrow_mut().remove(&id) {
                        let _ = task.send(());
                    }
                }
                Some(Grant::Start { id, work, .. })
                    if postpones && self.jobs.is_stopping() && self.is_cleanup(&work) =>
                {
                    queue.borrow_mut().pause(id);
                    postponed.borrow_mut().push((id, work));
                }
                Some(Grant::Start { id, work, needs_passed }) => {
                    let mut task = Box::pin(async move {
                        let passed = self.perform(id, work, needs_passed).await;
                        queue.borrow_mut().finish(id, passed);
                    });
                    // The first poll comes before the next grant, so that the tasks which this one
                    // adds get their turn by rank.
                    if poll_fn(|context| Poll::Ready(task.as_mut().poll(context)))
                        .await
                        .is_pending()
                    {
                        running.push(task);
                    }
                }
                None if running.is_empty() => return,
                None => tokio::select! {
                    biased;
                    _ = running.next() => {}
                    () = changed.notified() => {}
                },
            }
        }
    }

    /// Waits for a slot together with `request`, or with `None` for what the task had before.
    /// Returns whether the task has had to wait.
    pub(super) async fn reserve(&self, task: &Task<'_>, request: Option<Request>) -> bool {
        let Some(id) = task.queued_as else { return false };
        if self.dispatcher.change(|queue| queue.reserve(id, request)) {
            return false;
        }
        let (wake, granted) = oneshot::channel();
        self.dispatcher.waiting.borrow_mut().insert(id, wake);
        let _ = granted.await;
        true
    }

    /// Lets other tasks have the task's slot and resources while it waits for `event`.
    pub(super) async fn wait_paused<T>(
        &self,
        task: &Task<'_>,
        event: impl Future<Output = T>,
    ) -> T {
        if let Some(id) = task.queued_as {
            self.dispatcher.change(|queue| queue.pause(id));
        }
        let outcome = event.await;
        self.reserve(task, None).await;
        outcome
    }
}
