//! Downloads a remote sub-workflow, under the same rules as a remote plugin.

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::spec::{Address, Inclusion};
use playbook_protocol::Digest;

use super::Policy;

impl Policy {
    /// Whether the policy lets `inclusion` come from `address`, if its digest is `pin`.
    pub(crate) fn allows_playbook(
        &self,
        inclusion: &Inclusion,
        address: &Address,
        pin: Option<Digest>,
        problems: &mut Diagnostics,
    ) -> bool {
        let violations = self.ceiling().unlisted("this playbook", &address.to_string(), pin);
        let is_allowed = violations.is_empty();
        for violation in violations {
            problems.push(violation.at(&inclusion.span));
        }
        is_allowed
    }

    /// Returns the bytes at `address`, unless the policy forbids the download. The caller must
    /// still compare their digest with `pin`.
    #[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
    pub(crate) async fn download_playbook(
        &self,
        inclusion: &Inclusion,
        address: &Address,
        pin: Option<Digest>,
        problems: &mut Diagnostics,
    ) -> Option<Vec<u8>> {
        self.allows_playbook(inclusion, address, pin, problems).then_some(())?;
        let is_locked = inclusion.needs_lock_entry();
        let download =
            playbook_sandbox::download_playbook(address, pin, is_locked, self.offline, self.run());
        let bytes = Box::pin(download).await;
        problems.ok(bytes.map_err(|failure| Diagnostic::from(failure).at(&inclusion.span)))
    }
}
