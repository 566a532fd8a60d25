//! Keeps track of the grants of a run's plugins, so that they can be shown.

use playbook_format::diagnostic::{Source, Span};
use playbook_format::spec::{PluginDeclaration, Rules};
use playbook_protocol::Plugin;
use playbook_system::sync::lock;

use super::Policy;

impl Policy {
    /// The plugins that have been loaded for the playbook, even those that no file declares, and
    /// then the operator's own.
    pub fn granted(&self) -> Vec<PluginDeclaration> {
        let mut granted = lock(&self.granted).clone();
        granted.extend(self.files.iter().flat_map(Rules::plugins).cloned());
        granted
    }

    pub(super) fn note_grant(&self, declaration: &PluginDeclaration) {
        lock(&self.granted).push(declaration.clone());
    }

    /// Records the grant that an importer is called with, which grows as it asks for more access.
    pub(super) fn note_importer_grant(&self, importer: &Plugin) {
        let mut granted = lock(&self.granted);
        if let Some(known) = granted.iter_mut().rfind(|known| known.name == importer.name) {
            known.node.span = Span::new(&Source::named("playbook itself", ""), 1, 0, 0);
            known.grant.clone_from(&importer.grant);
        }
    }
}
