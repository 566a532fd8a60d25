//! The plugins that serve a whole run and no single step: observers and secret sources.

use std::collections::HashMap;
use std::sync::Arc;

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::spec::{Secret, SecretSource};

use super::LoadedPlugin;
use super::plugins::Plugins;
use crate::policy::Policy;

#[derive(Default)]
pub struct RunPlugins {
    /// The main playbook's observers, in the order of their declarations.
    pub observers: Vec<Arc<LoadedPlugin>>,
    /// The source of each secret that has a `plugin`, by the secret's `within` and its name.
    secret_sources: HashMap<(Option<usize>, String), Arc<LoadedPlugin>>,
}

impl RunPlugins {
    /// Adds the plugins of one playbook, which the step with the index `within` includes.
    pub(super) fn add(
        &mut self,
        plugins: &Plugins,
        secrets: &[Secret],
        within: Option<usize>,
        policy: &Policy,
        problems: &mut Diagnostics,
    ) {
        for declared in plugins.loaded().filter(|loaded| loaded.description.exports("observer")) {
            if within.is_none() {
                declared.check_on_host(policy, problems);
                self.observers.push(Arc::clone(declared));
            } else {
                // The observer would get the output of steps that its playbook knows nothing of.
                let span = declared.declaration.locate("src", None);
                let error = Diagnostic::error(span, "a sub-workflow cannot declare an observer")
                    .label("declare it in the playbook that you run")
                    .help("to have it only when this file runs alone, move it into a profile");
                problems.push(error);
            }
        }
        for secret in secrets {
            if let SecretSource::Plugin { name, span, .. } = &secret.source
                && let Some(Some(source)) = problems.ok(plugins.get(name, span, "secret-source"))
            {
                source.check_on_host(policy, problems);
                self.secret_sources.insert((within, secret.name.clone()), source);
            }
        }
    }

    /// The plugin that `secret` comes from, if it comes from one.
    pub fn source_of(&self, secret: &Secret) -> Option<&LoadedPlugin> {
        self.secret_sources.get(&(secret.within, secret.name.clone())).map(Arc::as_ref)
    }
}
