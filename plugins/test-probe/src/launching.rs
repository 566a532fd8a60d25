//! The probe as a launcher, which starts no job. The key of `config` that is named after a call holds
//! the operation that the call performs first.

use serde_json::Value;

use crate::exports::playbook::plugin::launcher::{Guest, JobState, Submission};
use crate::playbook::plugin::host;
use crate::{Failure, Probe, failure, operations};

/// Performs the operation for `call`, and returns the text that the operation has returned, if any.
fn perform(call: &str, input: &str) -> Result<Option<String>, Failure> {
    let config: Value = serde_json::from_str(&host::config()).map_err(failure)?;
    operations::perform(config[call].as_str().unwrap_or("nothing"), &config, input)
}

impl Guest for Probe {
    fn submit(job: String) -> Result<Submission, Failure> {
        Ok(Submission::Queued(perform("submit", &job)?.unwrap_or_else(|| "7".into())))
    }

    fn status(id: String) -> Result<JobState, Failure> {
        Ok(JobState::Ended(perform("status", &id)?.unwrap_or_else(|| "it never ran".into())))
    }

    fn cancel(id: String) -> Result<(), Failure> {
        perform("cancel", &id)?;
        println!("{id} is cancelled");
        Ok(())
    }
}
