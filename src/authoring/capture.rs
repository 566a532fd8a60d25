//! Captures the output of a plugin's test case.

use std::cell::RefCell;

use playbook_driver::schedule::{EventKind, Observer, RunEvent};

/// Keeps what a run prints and logs, in place of showing it.
#[derive(Default)]
pub struct Capture(RefCell<Vec<u8>>);

impl Capture {
    pub fn text(self) -> String {
        String::from_utf8_lossy(&self.0.into_inner()).into()
    }
}

impl Observer for Capture {
    fn observe(&self, event: RunEvent) {
        let mut text = self.0.borrow_mut();
        match event.kind {
            EventKind::Output { bytes, .. } => text.extend(bytes),
            EventKind::Log { message, .. } => text.extend(message.bytes().chain(*b"\n")),
            _ => {}
        }
    }

    fn merges_output(&self) -> bool {
        true
    }
}
