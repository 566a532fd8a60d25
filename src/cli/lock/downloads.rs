//! Downloads a playbook's remote plugins and sub-workflows, and finds their pins.

use std::collections::BTreeSet;

use playbook_driver::load::{
    FoundPlaybook, LockFile, PinId, Pins, RemotePlaybooks, Section, Workflow,
};
use playbook_driver::policy::Policy;
use playbook_format::diagnostic::Diagnostics;
use playbook_format::spec::PluginDeclaration;
use playbook_protocol::Digest;
use playbook_sandbox::Description;

use super::{Update, changes};
use crate::planning::Composed;

#[derive(Default)]
pub struct Downloads {
    /// The pins that are new or have changed, and all grants of remote sub-workflows.
    pub new: Pins,
    /// All pins that the playbook needs for these downloads.
    pub ids: BTreeSet<PinId>,
    /// What has become of each download, after its address.
    pub reports: Vec<(String, String)>,
    /// All plugins of the playbook and its sub-workflows, remote or not.
    pub declared: Vec<PluginDeclaration>,
}

impl Downloads {
    /// The result is complete only if no error was added to `problems`.
    pub async fn of(
        Composed { root, policy, overrides, .. }: &Composed,
        lock: &LockFile,
        update: &Update<'_>,
        problems: &mut Diagnostics,
    ) -> Self {
        let is_updated = |id: Option<&str>, address: &str| {
            update.chooses(id.unwrap_or(address), |name| name == address)
        };
        let mut playbooks = RemotePlaybooks::fetching(lock, &is_updated);
        let workflow =
            Box::pin(Workflow::read(root, overrides, policy, &mut playbooks, problems)).await;
        let declared: Vec<_> = workflow.plugins().into_iter().cloned().collect();
        let mut remote = declared.clone();
        remote.retain(|declaration| declaration.address().is_some());
        lock.apply(&mut remote, problems);
        let mut downloads = Self { declared, ..Self::default() };
        if problems.fault().is_some() {
            return downloads;
        }
        downloads.new.grants = workflow.remote_grants();
        let granting = downloads.new.grants.keys();
        downloads.ids.extend(granting.map(|address| (Section::Grants, address.clone())));
        for (address, found) in playbooks.found {
            downloads.add_playbook(address, &found, lock);
        }
        // Plugins with the same address share their pin.
        let mut chosen = BTreeSet::new();
        for declaration in remote.iter().filter(|declaration| declaration.needs_lock_entry()) {
            let address = address_of(declaration);
            if update.chooses(&declaration.name, |name| name == address) {
                chosen.insert(address);
            }
        }
        for declaration in remote {
            let is_updated = chosen.contains(&address_of(&declaration));
            downloads.add_plugin(declaration, is_updated, lock, policy, problems).await;
        }
        // The operator's own plugins are needed offline too.
        policy.expect_containers(problems).await;
        policy.expect_admission(problems).await;
        downloads.declared.extend(policy.granted());
        downloads
    }

    fn add_playbook(&mut self, address: String, found: &FoundPlaybook, lock: &LockFile) {
        let FoundPlaybook { digest, old_pin, needs_lock_entry } = *found;
        let state = if needs_lock_entry { state(digest, old_pin, lock) } else { BY_ITSELF.into() };
        self.reports.push((address.clone(), format!("{address} (sha256:{digest}) {state}\n")));
        if needs_lock_entry {
            self.ids.insert((Section::Playbooks, address.clone()));
            self.new.playbooks.extend((old_pin != Some(digest)).then_some((address, digest)));
        }
    }

    async fn add_plugin(
        &mut self,
        mut declaration: PluginDeclaration,
        is_updated: bool,
        lock: &LockFile,
        policy: &Policy,
        problems: &mut Diagnostics,
    ) {
        let old = declaration.pin;
        let address = address_of(&declaration);
        let needs_lock_entry = declaration.needs_lock_entry();
        if needs_lock_entry && (old.is_none() || is_updated) {
            declaration.pin = self.new.plugins.get(&address).copied();
        }
        let Some((plugin, description)) = policy.fetch(&declaration, problems).await else {
            return;
        };
        let digest = plugin.compiled.digest;
        let state = if needs_lock_entry { state(digest, old, lock) } else { BY_ITSELF.into() };
        let mut report =
            format!("{} {} (sha256:{digest}) {state}\n", declaration.name, description.version);
        if needs_lock_entry {
            self.ids.insert((Section::Plugins, address.clone()));
        }
        if needs_lock_entry && old != Some(digest) {
            self.new.plugins.insert(address.clone(), digest);
            if old.is_some() {
                let pinned = PluginDeclaration { pin: old, ..declaration };
                report += &changes::between(describe(&pinned, policy).await.as_ref(), &description);
            }
        }
        self.reports.push((address, report));
    }
}

const BY_ITSELF: &str = "is pinned by the playbook itself";

fn address_of(declaration: &PluginDeclaration) -> String {
    declaration.address().map(ToString::to_string).unwrap_or_default()
}

/// Describes a version that is being replaced. That it cannot be had any more is no error.
async fn describe(pinned: &PluginDeclaration, policy: &Policy) -> Option<Description> {
    let wasm = policy.wasm(pinned, &mut Diagnostics::default()).await?;
    playbook_sandbox::describe(wasm, policy.run()).await.ok()
}

/// Says what has become of a pin that is now `digest`.
pub(super) fn state(digest: Digest, old_pin: Option<Digest>, lock: &LockFile) -> String {
    match old_pin {
        Some(old) if old == digest => "is unchanged".into(),
        Some(old) => format!("is updated from sha256:{old}"),
        None => format!("is pinned in {}", lock.path.display()),
    }
}

/// Says which grants are wider than before, given what `Pins::add` has returned.
pub fn report_grants(widened: &[(String, String)], lock: &LockFile) -> String {
    let path = lock.path.display();
    let line = |(address, plugin): &(String, String)| {
        format!("{address} gives `{plugin}` new grants, which {path} now records\n")
    };
    widened.iter().map(line).collect()
}
