//! Translates `ssh-keys`, which gives a container an SSH agent.

use playbook_sdk::{Result, Value, json};

use super::Translator;
use super::builder::without_empty;
use super::mounts::expand_variables;
use crate::config::Run;

impl Translator<'_> {
    /// Returns the value of `ssh_agent`: an agent with only the keys whose aliases `run` lists.
    pub(super) fn ssh_agent(&mut self, run: &Run) -> Result<Option<Value>> {
        let known = &self.inputs.global.ssh_keys;
        if let Some(alias) =
            run.ssh_keys.iter().find(|alias| !known.iter().any(|key| key.aliases.contains(alias)))
        {
            let hint = "add it to the `aliases` of one of the `ssh-keys` in ~/.buildrunner.yaml";
            return Err(run.place.error(format!("no SSH key has the alias `{alias}`"), hint));
        }
        let mut keys = Vec::new();
        for key in known {
            let Some(alias) = key.aliases.iter().find(|alias| run.ssh_keys.contains(alias)) else {
                continue;
            };
            let file = key.file.as_deref().map(expand_variables);
            let text = match (&file, &key.key) {
                (Some(_), _) => None,
                (None, Some(text)) => Some(self.builder.secret_from_value("ssh_key", alias, text)),
                (None, None) => {
                    return Err(key
                        .place
                        .error("this SSH key has neither `file` nor `key`", "add one"));
                }
            };
            let password = key.password.as_ref().filter(|password| !password.is_empty());
            let passphrase = password
                .map(|password| self.builder.secret_from_value("ssh_password", alias, password));
            let asks = key.prompt_password.filter(|asks| *asks && password.is_none());
            keys.push(without_empty(
                json!({"file": file, "key": text, "passphrase": passphrase, "ask": asks}),
            ));
        }
        Ok((!keys.is_empty()).then(|| json!({"keys": keys})))
    }
}
