//! Calls the interface `observer`, whose one instance lasts for a run.

use playbook_protocol::Failure;

use crate::bindings::exports::playbook::plugin::observer;
use crate::session::{Session, invoke_in};

impl Session {
    pub async fn start_observer(&mut self, run: &str) -> Result<(), Failure> {
        invoke_in!(self, run.len(), observer.call_start(&run.to_owned()), Ok)
    }

    pub async fn observe(&mut self, events: &[String]) -> Result<(), Failure> {
        let input = events.iter().map(String::len).sum();
        invoke_in!(self, input, observer.call_observe(events), Ok)
    }

    pub async fn finish_observer(&mut self, lost: u64) -> Result<(), Failure> {
        invoke_in!(self, 0, observer.call_finish(lost), Ok)
    }
}
