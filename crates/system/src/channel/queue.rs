//! A queue with back-pressure by bytes. Sending never waits, so a log line or a `Done` always gets
//! through. A sender of bulk data waits for `room` first.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::{Notify, mpsc};

const MAX_BACKLOG: usize = 1 << 20;

/// The bytes that each item counts for beside its payload.
const OVERHEAD: usize = 128;

#[derive(Default)]
struct Backlog {
    bytes: AtomicUsize,
    shrunk: Notify,
}

pub struct Sender<T> {
    items: mpsc::UnboundedSender<(T, usize)>,
    backlog: Arc<Backlog>,
}

pub struct Receiver<T> {
    items: mpsc::UnboundedReceiver<(T, usize)>,
    backlog: Arc<Backlog>,
}

pub fn new<T>() -> (Sender<T>, Receiver<T>) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let backlog = Arc::<Backlog>::default();
    (Sender { items: sender, backlog: Arc::clone(&backlog) }, Receiver { items: receiver, backlog })
}

impl<T> Sender<T> {
    /// Queues `item`, whose payload has `bytes` bytes. The item is dropped if the receiver is gone.
    pub fn send(&self, item: T, bytes: usize) {
        self.backlog.bytes.fetch_add(bytes + OVERHEAD, SeqCst);
        let _ = self.items.send((item, bytes + OVERHEAD));
    }

    pub fn is_closed(&self) -> bool {
        self.items.is_closed()
    }

    /// The number of bytes in the queue.
    pub fn backlog(&self) -> usize {
        self.backlog.bytes.load(SeqCst)
    }

    pub fn has_room(&self) -> bool {
        self.backlog() < MAX_BACKLOG || self.items.is_closed()
    }

    /// Waits until the backlog is below its limit, or the receiver is gone.
    pub async fn room(&self) {
        while !self.has_room() {
            // The future receives `notify_waiters` from its creation, so no wake-up is lost.
            let shrunk = self.backlog.shrunk.notified();
            if !self.has_room() {
                shrunk.await;
            }
        }
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { items: self.items.clone(), backlog: Arc::clone(&self.backlog) }
    }
}

impl<T> Receiver<T> {
    pub async fn recv(&mut self) -> Option<T> {
        self.items.recv().await.map(|item| self.take(item))
    }

    pub fn blocking_recv(&mut self) -> Option<T> {
        self.items.blocking_recv().map(|item| self.take(item))
    }

    pub fn try_recv(&mut self) -> Option<T> {
        self.items.try_recv().ok().map(|item| self.take(item))
    }

    /// Awaits `work`, and hands `take` each item that has come by the end of it.
    pub async fn during<R>(&mut self, work: impl Future<Output = R>, mut take: impl FnMut(T)) -> R {
        let mut work = pin!(work);
        let outcome = loop {
            tokio::select! {
                outcome = &mut work => break outcome,
                Some(item) = self.recv() => take(item),
            }
        };
        while let Some(item) = self.try_recv() {
            take(item);
        }
        outcome
    }

    fn take(&self, (item, bytes): (T, usize)) -> T {
        if self.backlog.bytes.fetch_sub(bytes, SeqCst) >= MAX_BACKLOG {
            self.backlog.shrunk.notify_waiters();
        }
        item
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.items.close();
        self.backlog.shrunk.notify_waiters();
    }
}
