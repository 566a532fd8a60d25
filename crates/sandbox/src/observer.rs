//! Calls the interface `observer`, whose one instance lasts for a run.

use playbook_format::mask::Mask;
use playbook_protocol::Failure;

use crate::bindings::exports::playbook::plugin::observer;
use crate::call::Call;
use crate::session::{Session, invoke_in};

impl Session {
    /// Prepares an observer's instance, whose events are masked at least for `known_secrets`.
    pub fn for_observer(call: Call<'_>, known_secrets: Mask) -> Result<Self, Failure> {
        let mut session = Self::new(call)?;
        let state = session.store.data_mut();
        // An observer writes down command lines and output, which the history keeps private too.
        state.creates_private_files = true;
        state.net.known_secrets = Some(known_secrets);
        Ok(session)
    }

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
