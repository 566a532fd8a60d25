//! Which playbook uses which pin. One playbook can then drop its old pins, without a look at the
//! others that share the file.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use playbook_format::paths;

use super::pins::Users;
use super::{LockFile, PinId, Pins};
use crate::load::is_playbook;

/// The pins that one `playbook lock` has found its playbook to need.
#[derive(Default)]
pub struct Claim {
    /// What the playbook needs as it is written.
    pub used: BTreeSet<PinId>,
    /// What flags such as `--set` or `--image` have led to.
    pub kept: BTreeSet<PinId>,
    /// Whether `used` is complete, so that it replaces the playbook's earlier list.
    pub replaces_used: bool,
    /// Whether `kept` replaces the playbook's earlier list.
    pub replaces_kept: bool,
    /// The resolved paths of the files that the playbook includes.
    pub included: BTreeSet<PathBuf>,
}

impl LockFile {
    /// Records `claim` in `pins`, and drops the pins that no playbook uses then. Returns what those
    /// were for.
    pub fn settle(&self, pins: &mut Pins, claim: &Claim, before: &Pins) -> Vec<String> {
        let mut users = pins.users.take().unwrap_or_default();
        for list in [&mut users.used_by, &mut users.kept_for] {
            list.retain(|playbook, _| self.folder().join(playbook).exists());
        }
        // A pin of version 1, or of a playbook that was renamed, may serve any playbook that has not
        // been locked yet.
        let orphans = &before.ids() - &users.all();
        if !orphans.is_empty() {
            for playbook in self.unknown_playbooks(&users, &claim.included) {
                users.used_by.insert(playbook, orphans.clone());
            }
        }
        let used = users.used_by.entry(self.playbook.clone()).or_default();
        if claim.replaces_used {
            used.clear();
        } else {
            used.extend(orphans);
        }
        if claim.replaces_kept {
            users.kept_for.remove(&self.playbook);
        }
        users.add(&self.playbook, claim, &pins.ids());
        let dropped =
            (&pins.ids() - &users.all()).iter().filter_map(|id| pins.remove(id)).collect();
        pins.users = Some(users);
        dropped
    }

    /// Notes that the playbook uses `ids` too, if the file's version records that.
    pub fn note_use(&self, pins: &mut Pins, claim: &Claim) {
        let present = pins.ids();
        pins.users.iter_mut().for_each(|users| users.add(&self.playbook, claim, &present));
    }

    /// Whether `playbook lock` has recorded any pin for this playbook.
    pub(crate) fn has_locked(&self, pins: &Pins) -> bool {
        self.used(pins).chain(self.kept(pins)).next().is_some()
    }

    /// The pins that this playbook needed when it was last locked.
    pub fn used<'p>(&self, pins: &'p Pins) -> impl Iterator<Item = &'p PinId> + use<'p> {
        pins.users
            .as_ref()
            .and_then(|users| users.used_by.get(&self.playbook))
            .into_iter()
            .flatten()
    }

    /// The pins that flags have led to for this playbook.
    pub fn kept<'p>(&self, pins: &'p Pins) -> impl Iterator<Item = &'p PinId> {
        pins.users
            .as_ref()
            .and_then(|users| users.kept_for.get(&self.playbook))
            .into_iter()
            .flatten()
    }

    /// The other playbooks in the folder, of which `users` says nothing.
    fn unknown_playbooks(&self, users: &Users, included: &BTreeSet<PathBuf>) -> Vec<String> {
        let entries = fs::read_dir(self.folder()).into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        let is_unknown = |name: &String| {
            let path = self.folder().join(name);
            *name != self.playbook
                && !users.used_by.contains_key(name)
                && path.extension().is_some_and(|end| end == "yml" || end == "yaml")
                && path.is_file()
                && !included.contains(&paths::resolve(&path))
                && is_playbook(&path)
        };
        names.filter(is_unknown).collect()
    }
}

impl Users {
    fn all(&self) -> BTreeSet<PinId> {
        self.used_by.values().chain(self.kept_for.values()).flatten().cloned().collect()
    }

    /// Adds `claim` to the lists of `playbook`. Every list keeps only the pins that are `present`.
    fn add(&mut self, playbook: &str, claim: &Claim, present: &BTreeSet<PinId>) {
        let used = self.used_by.entry(playbook.into()).or_default();
        used.extend(claim.used.iter().cloned());
        let kept = self.kept_for.entry(playbook.into()).or_default();
        *kept = &(&*kept | &claim.kept) - used;
        for lists in [&mut self.used_by, &mut self.kept_for] {
            for ids in lists.values_mut() {
                ids.retain(|id| present.contains(id));
            }
            lists.retain(|_, ids| !ids.is_empty());
        }
    }
}
