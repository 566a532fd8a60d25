//! Gets the text of remote sub-workflows, each by its pin.

use std::collections::BTreeMap;
use std::sync::Arc;

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::spec::{Address, Inclusion};
use playbook_protocol::{Digest, Failure, Fault};

use super::{LockFile, Pins};
use crate::policy::Policy;

/// Decides by a step's id and its address whether to replace a pin.
type UpdateChoice<'a> = &'a dyn Fn(Option<&str>, &str) -> bool;

/// The remote playbooks of one run, or of one `plugin fetch`.
pub struct RemotePlaybooks<'a> {
    pub(super) lock: &'a LockFile,
    /// The lock file's pins, which are read on first use. The inner `None` stands for an error.
    #[expect(clippy::option_option, reason = "the error is reported once")]
    pins: Option<Option<Arc<Pins>>>,
    /// `None` outside a fetch.
    updates: Option<UpdateChoice<'a>>,
    /// What has been downloaded or found in the cache, by address.
    pub found: BTreeMap<String, FoundPlaybook>,
}

/// A remote playbook that has been read.
pub struct FoundPlaybook {
    pub digest: Digest,
    /// The digest that the lock file had for the address.
    pub old_pin: Option<Digest>,
    /// Whether the lock file must pin the address, since a step gives no digest for it.
    pub needs_lock_entry: bool,
}

impl<'a> RemotePlaybooks<'a> {
    /// Accepts only the playbooks that are pinned.
    pub fn pinned(lock: &'a LockFile) -> Self {
        Self { lock, pins: None, updates: None, found: BTreeMap::new() }
    }

    /// Also accepts a playbook that is not pinned, so that it can be pinned. `updates` is given a
    /// step's id and its address, and returns whether to ignore the address's pin.
    pub fn fetching(lock: &'a LockFile, updates: &'a dyn Fn(Option<&str>, &str) -> bool) -> Self {
        Self { updates: Some(updates), ..Self::pinned(lock) }
    }

    /// Returns the bytes at `address`, which the step with `id` includes.
    pub(super) async fn read(
        &mut self,
        inclusion: &Inclusion,
        address: &Address,
        id: Option<&str>,
        policy: &Policy,
        problems: &mut Diagnostics,
    ) -> Option<Vec<u8>> {
        let name = address.to_string();
        let needs_lock_entry = inclusion.needs_lock_entry();
        let mut pin = inclusion.pin.as_ref().map(|(digest, _)| *digest);
        let mut old_pin = None;
        if needs_lock_entry {
            let pins = self.pins.get_or_insert_with(|| self.lock.read(problems)).as_ref()?;
            old_pin = pins.playbooks.get(&name).copied();
            // All steps that name one address get the same bytes.
            let known = self.found.get(&name).filter(|known| known.needs_lock_entry);
            let is_updated = self.updates.is_some_and(|updates| updates(id, &name));
            pin = known.map(|known| known.digest).or(old_pin);
            pin = pin.filter(|pin| !is_updated || Some(*pin) != old_pin);
        }
        if needs_lock_entry && pin.is_none() && self.updates.is_none() {
            if policy.allows_playbook(inclusion, address, None, problems) {
                let failure = Failure::invalid(format!("{name} is not pinned, so it does not run"))
                    .hint(format!("to pin it, run `{}`", self.lock.fetch_command()));
                problems.push(Diagnostic::from(failure).at(&inclusion.span));
            }
            return None;
        }
        let bytes = policy.download_playbook(inclusion, address, pin, problems).await?;
        let digest = Digest::of(&bytes);
        if let Some(pin) = pin.filter(|pin| *pin != digest) {
            problems.push(self.mismatch(inclusion, id.unwrap_or(&name), &name, [pin, digest]));
            return None;
        }
        if needs_lock_entry || !self.found.contains_key(&name) {
            self.found.insert(name, FoundPlaybook { digest, old_pin, needs_lock_entry });
        }
        Some(bytes)
    }

    /// The error for a download that differs from its pin. `name` is what `--update` knows it by.
    fn mismatch(
        &self,
        inclusion: &Inclusion,
        name: &str,
        address: &str,
        [pin, found]: [Digest; 2],
    ) -> Diagnostic {
        let name = shlex::try_quote(name).unwrap_or_default();
        let (span, fix) = match &inclusion.pin {
            Some((_, span)) => (span, "pin its digest instead".into()),
            None => {
                (&inclusion.span, format!("run `{} --update={name}`", self.lock.fetch_command()))
            }
        };
        Diagnostic::error(span, format!("{address} is not the playbook that was pinned"))
            .fault(Fault::Refused)
            .help(format!("pinned: {pin}\nfound:  {found}"))
            .help(format!("if you trust the new file, {fix}"))
    }
}
