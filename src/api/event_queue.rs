//! Merges the scheduler's events and the run's `tracing` lines into one stream for the caller.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures_util::future::LocalBoxFuture;
use playbook_driver::schedule::{EventKind, Observer, RunEvent};
use playbook_format::mask::Mask;
use playbook_protocol::{Level, Progress};
use playbook_system::channel::queue;
use playbook_system::sync::lock;
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::log_line::{LogLine, OWN_TARGETS};

pub struct EventQueue {
    sender: queue::Sender<RunEvent>,
    mask: Mask,
    /// The state needs a lock, since the run's blocking threads log too.
    state: Mutex<QueueState>,
}

enum QueueState {
    /// The lines so far. The queue holds them until `RunStart`, by when the secrets to mask are
    /// known.
    Planning(Vec<(Level, LogLine)>),
    Running {
        since: Instant,
        next_sequence: u64,
    },
}

impl EventQueue {
    pub fn new(sender: queue::Sender<RunEvent>, mask: Mask) -> Self {
        Self { sender, mask, state: Mutex::new(QueueState::Planning(Vec::new())) }
    }

    /// A subscriber that turns playbook's own `tracing` events into events of this run.
    pub fn log_dispatch(self: &Arc<Self>) -> Dispatch {
        let filter = Targets::new().with_target(OWN_TARGETS, LevelFilter::DEBUG);
        Dispatch::new(
            tracing_subscriber::registry().with(filter).with(QueueLayer(Arc::clone(self))),
        )
    }

    fn log(&self, state: &mut QueueState, level: Level, line: LogLine) {
        if let QueueState::Planning(lines) = state {
            return lines.push((level, line));
        }
        let kind = match line {
            LogLine::Message(message) => {
                EventKind::Log { task: None, level, message: self.mask.text(&message).into() }
            }
            LogLine::Progress(progress) => {
                let label = self.mask.text(&progress.label).into();
                EventKind::Progress(Progress { label, ..progress })
            }
        };
        self.send(state, kind);
    }

    /// Numbers the event anew, since log lines stand between the scheduler's events.
    fn send(&self, state: &mut QueueState, kind: EventKind) {
        let QueueState::Running { since, next_sequence } = state else { return };
        let bytes = match &kind {
            EventKind::Output { bytes, .. } => bytes.len(),
            EventKind::Log { message, .. } => message.len(),
            _ => 0,
        };
        self.sender.send(RunEvent { sequence: *next_sequence, time: since.elapsed(), kind }, bytes);
        *next_sequence += 1;
    }
}

impl Observer for EventQueue {
    fn observe(&self, event: RunEvent) {
        let state = &mut *lock(&self.state);
        let mut held = Vec::new();
        if let QueueState::Planning(lines) = state {
            held = std::mem::take(lines);
            *state = QueueState::Running { since: Instant::now(), next_sequence: 0 };
        }
        self.send(state, event.kind);
        for (level, line) in held {
            self.log(state, level, line);
        }
    }

    fn room(&self) -> Option<LocalBoxFuture<'_, ()>> {
        (!self.sender.has_room()).then(|| Box::pin(self.sender.room()) as _)
    }
}

struct QueueLayer(Arc<EventQueue>);

impl<S: Subscriber> Layer<S> for QueueLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = match *event.metadata().level() {
            tracing::Level::ERROR => Level::Error,
            tracing::Level::WARN => Level::Warn,
            tracing::Level::INFO => Level::Info,
            _ => Level::Debug,
        };
        let line = LogLine::of(event);
        self.0.log(&mut lock(&self.0.state), level, line);
    }
}
