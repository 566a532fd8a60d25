//! Calls the `launcher` interface, and validates its answers.

use playbook_format::diagnostic::{escape_controls, shorten};
use playbook_protocol::Failure;

use crate::bindings::exports::playbook::plugin::launcher;
use crate::call::{Call, Fallible, invoke};
use crate::explain::{AnswerError, Grants};
use crate::sandbox::{Answer, Sandbox};

const MAX_ID_BYTES: usize = 200;
const MAX_REASON_CHARS: usize = 500;

/// A scheduler's answer to a new job.
pub enum Submission {
    /// The job is queued under this id.
    Queued(String),
    /// The scheduler takes no more jobs for now, for this reason.
    Busy(String),
}

/// The state of a scheduler's job. Each reason is one line.
#[derive(PartialEq)]
pub enum JobState {
    Waiting(String),
    Running,
    Ended(String),
}

impl Call<'_> {
    pub async fn submit(self, job: String) -> Result<Submission, Failure> {
        let check = |submission| match submission {
            launcher::Submission::Queued(id) if is_id(&id) => Ok(Submission::Queued(id)),
            launcher::Submission::Queued(id) => Err(AnswerError::NoJobId(one_line(&id))),
            launcher::Submission::Busy(why) => Ok(Submission::Busy(one_line(&why))),
        };
        invoke!(self, job.len(), launcher.call_submit(&job), check)
    }

    pub async fn status(self, id: &str) -> Result<JobState, Failure> {
        let check = |state| {
            Ok(match state {
                launcher::JobState::Waiting(why) => JobState::Waiting(one_line(&why)),
                launcher::JobState::Running => JobState::Running,
                launcher::JobState::Ended(why) => JobState::Ended(one_line(&why)),
            })
        };
        invoke!(self, id.len(), launcher.call_status(id), check)
    }

    pub async fn cancel(self, id: &str) -> Result<(), Failure> {
        invoke!(self, id.len(), launcher.call_cancel(id), Ok)
    }
}

fn is_id(text: &str) -> bool {
    (1..=MAX_ID_BYTES).contains(&text.len())
        && !text.contains(|c: char| c.is_whitespace() || c.is_control())
}

/// Makes a plugin's text fit into one line of the log, where it cannot pass for playbook's own.
fn one_line(text: &str) -> String {
    let words: Vec<_> = text.split_whitespace().take(MAX_REASON_CHARS).collect();
    if words.is_empty() {
        return "(nothing)".into();
    }
    escape_controls(&shorten(&words.join(" "), MAX_REASON_CHARS)).into_owned()
}
