//! Calls the contract's `admission` interface.

use playbook_protocol::Failure;

use crate::Call;
use crate::bindings::exports::playbook::plugin::admission;
use crate::call::{Fallible, invoke};
use crate::explain::{Grants, truncate};
use crate::sandbox::{Answer, Sandbox};

/// An admission plugin's decision on one task.
pub enum Decision {
    Allow,
    Deny(String),
}

impl Call<'_> {
    pub async fn admit(self, task: String) -> Result<Decision, Failure> {
        let check = |decision: admission::Decision| {
            Ok(match decision {
                admission::Decision::Allow => Decision::Allow,
                admission::Decision::Deny(why) => Decision::Deny(truncate(&why)),
            })
        };
        invoke!(self, task.len(), admission.call_admit(&task), check)
    }
}
