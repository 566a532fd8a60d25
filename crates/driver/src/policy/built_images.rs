//! Lets a run use an image that it has built by its id, wherever it may use the image's name.

use playbook_system::sync::lock;

use super::containers::DockerChecker;
use super::{Policy, Subject, Violation};

impl Policy {
    /// Notes that this machine's usual engine has given `name` to the image `id`. Another engine
    /// could answer with the id of an image that the policy forbids.
    pub fn note_built_image(&self, name: &str, id: &str) {
        let is_allowed = self.files.iter().all(|rules| {
            let mut checker = DockerChecker::new(rules);
            checker.image(name);
            checker.violations.is_empty()
        });
        if is_allowed {
            lock(&self.built_images).insert(id.into());
        }
    }

    /// Drops the violations of `docker.images` by the ids that have been noted.
    pub(super) fn except_built_images(&self, mut violations: Vec<Violation>) -> Vec<Violation> {
        let lists = || self.files.iter().filter_map(|rules| rules.images.as_ref());
        violations.retain(|violation| {
            let Subject::Docker { item, .. } = &violation.subject else { return true };
            !(lists().any(|list| violation.is_by(&list.span))
                && lock(&self.built_images).contains(item))
        });
        violations
    }
}
