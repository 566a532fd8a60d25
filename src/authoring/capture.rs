use std::cell::RefCell;
use std::future::{pending, ready};

use futures_util::future::LocalBoxFuture;
use playbook_driver::plan::Logging;
use playbook_driver::schedule::{Note, Observer};

/// Keeps what a run prints and logs, in place of showing it.
#[derive(Default)]
pub struct Capture(RefCell<Vec<u8>>);

impl Capture {
    pub fn text(self) -> String {
        String::from_utf8_lossy(&self.0.into_inner()).into()
    }
}

impl Observer for Capture {
    fn note(&self, note: Note) {
        match note {
            Note::Output(_, _, bytes) => self.0.borrow_mut().extend(bytes),
            Note::Log(_, _, message) => self.0.borrow_mut().extend(message.bytes().chain(*b"\n")),
            _ => {}
        }
    }

    fn change_log(&self, _: &Logging, _: Option<fs_err::File>) {}

    fn merges_output(&self) -> bool {
        true
    }

    fn animates(&self) -> bool {
        false
    }

    fn room(&self) -> Option<LocalBoxFuture<'_, ()>> {
        None
    }

    fn flush(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(ready(()))
    }

    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(pending())
    }
}
