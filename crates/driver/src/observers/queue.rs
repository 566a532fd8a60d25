//! The bounded queue between a run and one observer.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use playbook_system::sync::lock;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

/// The most bytes that wait in one lane. Past that, the lane's oldest events are dropped.
const LANE_BYTES: usize = 16 << 20;
/// The bytes that each event counts for beside its text.
const OVERHEAD: usize = 64;
const BATCH_BYTES: usize = 1 << 20;

/// How long a small batch waits for more events. Waking a thread for each would slow quick steps.
const LINGER: Duration = Duration::from_millis(25);

/// How long after the run an observer still gets the backlog of output, and one that does not keep
/// pace any backlog. The rest of its time is for the run's outcome, so that a slow observer can
/// close what it has opened.
const BACKLOG_TIME: Duration = Duration::from_secs(8);

/// Each lane has a limit of its own, so that a flood of output cannot push out a task's end.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Output,
    Metrics,
    Tasks,
    /// The run's start and end, and refusals.
    Outcome,
}

#[derive(Default)]
pub struct EventQueue {
    state: Mutex<State>,
    arrived: Notify,
    closed: Notify,
}

#[derive(Default)]
struct State {
    lanes: [Backlog; 4],
    pushed: u64,
    delivered: u64,
    closed_at: Option<Instant>,
    /// When the observer has last taken a batch quickly and without an error.
    kept_pace_at: Option<Instant>,
    /// Whether the observer is gone, so that events are only counted.
    is_abandoned: bool,
}

#[derive(Default)]
struct Backlog {
    /// Each event, with its position among the events of all lanes.
    events: VecDeque<(u64, String)>,
    bytes: usize,
}

impl Backlog {
    fn pop(&mut self) -> Option<String> {
        let (_, event) = self.events.pop_front()?;
        self.bytes -= event.len() + OVERHEAD;
        Some(event)
    }
}

impl State {
    fn waiting(&self) -> usize {
        self.lanes.iter().map(|lane| lane.events.len()).sum()
    }

    fn pop_oldest(&mut self) -> Option<String> {
        let waiting = self.lanes.iter_mut().filter(|lane| !lane.events.is_empty());
        waiting.min_by_key(|lane| lane.events[0].0)?.pop()
    }

    /// After the run, the time from which the wait for the observer counts.
    fn waits_since(&self) -> Option<Instant> {
        self.closed_at.and(self.closed_at.max(self.kept_pace_at))
    }

    fn take(&mut self, most: usize) -> Vec<String> {
        let is_over = |since: Option<Instant>| since.is_some_and(|it| it.elapsed() > BACKLOG_TIME);
        if is_over(self.waits_since()) {
            self.lanes[..Lane::Outcome as usize].fill_with(Backlog::default);
        } else if is_over(self.closed_at) {
            self.lanes[Lane::Output as usize] = Backlog::default();
        }
        let mut batch = Vec::new();
        let mut bytes = 0;
        while batch.len() < most
            && bytes < BATCH_BYTES
            && let Some(event) = self.pop_oldest()
        {
            bytes += event.len();
            batch.push(event);
        }
        batch
    }
}

impl EventQueue {
    pub fn push(&self, lane: Lane, event: &str) {
        let state = &mut *lock(&self.state);
        state.pushed += 1;
        if state.is_abandoned {
            return;
        }
        let backlog = &mut state.lanes[lane as usize];
        backlog.bytes += event.len() + OVERHEAD;
        backlog.events.push_back((state.pushed, event.into()));
        while backlog.bytes > LANE_BYTES && backlog.events.len() > 1 {
            backlog.pop();
        }
        self.arrived.notify_one();
    }

    /// Marks the end of the events.
    pub fn close(&self) {
        lock(&self.state).closed_at.get_or_insert_with(Instant::now);
        self.arrived.notify_one();
        self.closed.notify_one();
    }

    /// The end of the events, or else the later time at which the observer has last kept pace.
    pub fn waits_since(&self) -> Instant {
        lock(&self.state).waits_since().unwrap_or_else(Instant::now)
    }

    /// Waits for up to `most` events, in the order in which they came. `None` after the last.
    pub async fn next_batch(&self, most: usize) -> Option<Vec<String>> {
        loop {
            let (waiting, bytes, is_closed) = {
                let state = lock(&self.state);
                let bytes: usize = state.lanes.iter().map(|lane| lane.bytes).sum();
                (state.waiting(), bytes, state.closed_at.is_some())
            };
            if waiting == 0 && !is_closed {
                self.arrived.notified().await;
                continue;
            }
            if !is_closed && waiting < most && bytes < BATCH_BYTES {
                let _ = timeout(LINGER, self.closed.notified()).await;
            }
            return Some(lock(&self.state).take(most)).filter(|batch| !batch.is_empty());
        }
    }

    /// Notes that the observer has answered a call with this many events.
    pub fn note_delivered(&self, events: usize, has_kept_pace: bool) {
        let mut state = lock(&self.state);
        state.delivered += events as u64;
        if has_kept_pace {
            state.kept_pace_at = Some(Instant::now());
        }
    }

    /// How many events have been delivered, and how many have come.
    pub fn progress(&self) -> (u64, u64) {
        let state = lock(&self.state);
        (state.delivered, state.pushed)
    }

    pub fn abandon(&self) {
        let mut state = lock(&self.state);
        state.is_abandoned = true;
        state.lanes.fill_with(Backlog::default);
    }
}
