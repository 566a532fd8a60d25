//! Calls the contract's `sampler`.

use playbook_protocol::{Failure, Value};

use crate::bindings::exports::playbook::plugin::sampler;
use crate::call::{Call, parse_result};
use crate::session::{Session, invoke_in};

/// The instance of a sampler that serves one search. Each argument is the contract's JSON.
pub struct Sampler(Session);

impl Sampler {
    pub fn new(call: Call<'_>) -> Result<Self, Failure> {
        Session::new(call).map(Self)
    }

    pub async fn begin(&mut self, search: &str) -> Result<(), Failure> {
        let search = search.to_owned();
        invoke_in!(&mut self.0, search.len(), sampler.call_begin(&search), Ok)
    }

    pub async fn propose(&mut self, trial: u32) -> Result<Option<Value>, Failure> {
        let check = |json: Option<String>| json.as_deref().map(parse_result).transpose();
        invoke_in!(&mut self.0, 0, sampler.call_propose(trial), check)
    }

    pub async fn report(&mut self, trial: u32, progress: &str) -> Result<bool, Failure> {
        let progress = progress.to_owned();
        invoke_in!(&mut self.0, progress.len(), sampler.call_report(trial, &progress), Ok)
    }

    pub async fn tell(&mut self, trial: u32, outcome: &str) -> Result<(), Failure> {
        let outcome = outcome.to_owned();
        invoke_in!(&mut self.0, outcome.len(), sampler.call_tell(trial, &outcome), Ok)
    }
}
