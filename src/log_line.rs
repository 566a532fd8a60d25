//! Decodes the `tracing` events of playbook's crates, for the terminal and for the library.

use std::fmt::{Debug, Write as _};

use playbook_format::diagnostic::PROGRESS;
use playbook_protocol::Progress;
use tracing::Event;
use tracing::field::{Field, Visit};

/// The prefix of the target of every event from playbook's crates.
pub const OWN_TARGETS: &str = env!("CARGO_CRATE_NAME");

pub enum LogLine {
    /// The message, followed by the event's other fields. Secrets are not masked yet.
    Message(String),
    Progress(Progress),
}

impl LogLine {
    pub fn of(event: &Event<'_>) -> Self {
        if event.metadata().target() == PROGRESS {
            let mut transfer = Transfer(Progress { label: String::new(), done: 0, total: 0 });
            event.record(&mut transfer);
            return Self::Progress(transfer.0);
        }
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        Self::Message(message)
    }
}

/// Collects the fields of a progress event.
struct Transfer(Progress);

impl Visit for Transfer {
    fn record_u64(&mut self, field: &Field, value: u64) {
        *if field.name() == "done" { &mut self.0.done } else { &mut self.0.total } = value;
    }

    fn record_str(&mut self, _: &Field, label: &str) {
        self.0.label = label.into();
    }

    fn record_debug(&mut self, _: &Field, _: &dyn Debug) {}
}
