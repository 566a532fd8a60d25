//! Stands between the scheduler and the frontend, and copies each event to the observer plugins.

use std::cell::{Cell, RefCell};

use playbook_driver::observers::{Lane, ObserverThread};
use playbook_driver::schedule::{EventKind, Interrupts, Observer, RunEvent};

use super::PluginObservers;
use crate::display::{Decoder, json};

/// A longer `step_end` is sent without its result, which could exhaust an observer's memory.
const MAX_STEP_END_BYTES: usize = 4 << 20;

pub struct Relay<'a> {
    plugins: RefCell<PluginObservers>,
    next: &'a dyn Observer,
    decoder: RefCell<Decoder>,
    /// The frontend gets the run's end last, after the warnings about observers.
    run_end: Cell<Option<RunEvent>>,
}

impl<'a> Relay<'a> {
    pub fn new(plugins: PluginObservers, next: &'a dyn Observer) -> Self {
        Self {
            plugins: plugins.into(),
            next,
            decoder: RefCell::default(),
            run_end: Cell::new(None),
        }
    }

    /// Gives the plugins their time to finish, or until the next signal, and then ends the run.
    pub async fn finish(&self, interrupts: &Interrupts) {
        tokio::select! {
            biased;
            () = self.plugins.take().finish() => {}
            () = interrupts.cut_short() => {}
        }
        self.run_end.take().into_iter().for_each(|event| self.next.observe(event));
    }

    fn copy(&self, event: &RunEvent) {
        let plugins = self.plugins.borrow();
        if plugins.wants("output") {
            for text in self.decoder.borrow_mut().decode(event) {
                plugins.send("output", Lane::Output, &json::output_line(event, &text));
            }
        }
        let (name, lane) = match &event.kind {
            EventKind::RunStart(_) => ("run_start", Lane::Outcome),
            EventKind::TaskStart(_) => ("step_start", Lane::Tasks),
            EventKind::Metric { .. } => ("metric", Lane::Metrics),
            EventKind::Log { .. } | EventKind::Situation { .. } => ("log", Lane::Output),
            EventKind::Retry { .. } => ("step_retry", Lane::Tasks),
            EventKind::TaskEnd(record) if record.is_refused() => ("step_end", Lane::Outcome),
            EventKind::TaskEnd(_) => ("step_end", Lane::Tasks),
            EventKind::RunEnd(_) => ("run_end", Lane::Outcome),
            EventKind::CodeStart { .. }
            | EventKind::Items { .. }
            | EventKind::Output { .. }
            | EventKind::Progress(_)
            | EventKind::LogSettings(_) => return,
        };
        if plugins.wants(name)
            && let Some(mut line) = json::line(event)
        {
            if let EventKind::TaskEnd(record) = &event.kind
                && line.len() > MAX_STEP_END_BYTES
            {
                line = json::line_without_result(event, record);
            }
            plugins.send(name, lane, &line);
        }
    }
}

impl Observer for Relay<'_> {
    fn observe(&self, event: RunEvent) {
        self.copy(&event);
        if let EventKind::RunEnd(_) = event.kind {
            self.plugins.borrow().0.iter().for_each(ObserverThread::close);
            self.run_end.set(Some(event));
        } else {
            self.next.observe(event);
        }
    }

    fn next(&self) -> Option<&dyn Observer> {
        Some(self.next)
    }
}
