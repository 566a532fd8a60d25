//! Loads the plugins that a policy file itself lists.

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::spec::{PluginDeclaration, Rules};
use playbook_protocol::Plugin;
use playbook_sandbox::Description;

use super::{Policy, files};

/// A plugin of the operator, which may be called on the host.
pub(super) struct ListedPlugin<'a> {
    pub plugin: Plugin,
    pub description: Description,
    pub declaration: &'a PluginDeclaration,
    /// The index of the policy file that lists the plugin. Only earlier files limit the plugin.
    pub file: usize,
}

impl Policy {
    /// Loads every plugin that the files list, and reports those that would refuse a run.
    pub async fn check_listed(&self, problems: &mut Diagnostics) {
        self.imposed_observers(problems).await;
        self.expect_admission(problems).await;
        self.expect_containers(problems).await;
    }

    /// Loads the plugins that `list` picks from each file, which must export `interface`. `kind`
    /// names such a plugin in a message. Returns those that can be used, and the refusals that the
    /// others cause.
    pub(super) async fn load_listed(
        &self,
        list: fn(&Rules) -> &[PluginDeclaration],
        interface: &str,
        kind: &str,
    ) -> (Vec<ListedPlugin<'_>>, Vec<Diagnostic>) {
        let mut plugins = Vec::new();
        let mut refusals = Vec::new();
        for (file, rules) in self.files.iter().enumerate() {
            for declaration in list(rules) {
                let ceiling = self.ceiling_before(file);
                let mut problems = Diagnostics::default();
                let loaded = self.load_under(ceiling, declaration, &mut problems).await;
                if let Some((plugin, description)) = &loaded {
                    if !description.exports(interface) {
                        let span = declaration.locate("src", None);
                        let error = Diagnostic::error(span, format!("this plugin is not {kind}"));
                        problems.push(error.label("remove it, or name another"));
                    }
                    for violation in ceiling.violations(plugin, true) {
                        problems.push(violation.in_declaration(declaration));
                    }
                }
                if problems.fault().is_some() {
                    refusals
                        .extend(problems.in_file_order().into_iter().cloned().map(files::refusal));
                } else if let Some((plugin, description)) = loaded {
                    plugins.push(ListedPlugin { plugin, description, declaration, file });
                }
            }
        }
        (plugins, refusals)
    }
}
