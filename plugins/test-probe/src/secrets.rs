//! The probe as a secret source.

use serde_json::Value;

use crate::exports::playbook::plugin::secret_source;
use crate::{Failure, Probe, failure, operations};

/// A `ref` is the arguments of the operation that its `do` names. The secret is that operation's
/// result, or else the `prefix` of the `config` and then the `secret` of the `ref`.
impl secret_source::Guest for Probe {
    fn fetch(raw: String) -> Result<String, Failure> {
        let config = crate::config(&raw)?;
        let reference: Value = serde_json::from_str(&raw).map_err(failure)?;
        let operation = reference["do"].as_str().unwrap_or("nothing");
        let parts = [&config["prefix"], &reference["secret"]];
        let plain = || parts.into_iter().filter_map(Value::as_str).collect();
        Ok(operations::perform(operation, &reference, &raw)?.unwrap_or_else(plain))
    }
}
