//! Calls the interface `secret-source`.

use playbook_protocol::Failure;

use crate::bindings::exports::playbook::plugin::secret_source;
use crate::call::{Call, Fallible, invoke};
use crate::explain::Grants;
use crate::sandbox::{Answer, Sandbox};

impl Call<'_> {
    /// Returns the secret for `reference`, which is JSON.
    pub async fn fetch_secret(self, reference: &str) -> Result<String, Failure> {
        invoke!(self, reference.len(), secret_source.call_fetch(&reference.to_owned()), Ok)
    }
}
