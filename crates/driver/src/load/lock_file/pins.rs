//! The contents of a lock file.

use std::collections::{BTreeMap, BTreeSet};

use playbook_protocol::{Digest, Pin};

use crate::load::RecordedGrants;

#[derive(Clone, Default)]
pub struct Pins {
    /// The digests of remote plugins, by address.
    pub plugins: BTreeMap<String, Digest>,
    /// The digests of remote sub-workflows, by address.
    pub playbooks: BTreeMap<String, Digest>,
    pub grants: RecordedGrants,
    /// The images by their full names.
    pub images: BTreeMap<String, LockedImage>,
    /// The environments, each by the digest of what it asks for.
    pub packages: BTreeMap<String, LockedPackages>,
    /// Which playbooks use the pins. `None` in version 1, which does not record that.
    pub(super) users: Option<Users>,
}

#[derive(Clone, PartialEq)]
pub enum LockedImage {
    /// The digest of the tag's manifest or index, and that of the manifest for each platform that a
    /// step names.
    Registry { digest: Digest, platforms: BTreeMap<String, Digest> },
    /// The id of an image that is in no registry.
    Local(Digest),
}

#[derive(Clone, PartialEq)]
pub struct LockedPackages {
    /// What the environment asks for, in words.
    pub about: String,
    pub pin: Pin,
}

/// The pins of each playbook, by its path from the lock file's folder.
#[derive(Clone, Default)]
pub(super) struct Users {
    /// The pins that the playbook needs as it is written, under any of its profiles.
    pub used_by: BTreeMap<String, BTreeSet<PinId>>,
    /// The pins that only flags such as `--set` have led to.
    pub kept_for: BTreeMap<String, BTreeSet<PinId>>,
}

/// A section of the lock file that holds pins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Section {
    Plugins,
    Playbooks,
    Grants,
    Images,
    Packages,
}

/// A pin's section, and its key there.
pub type PinId = (Section, String);

impl Section {
    pub(super) const ALL: [Self; 5] =
        [Self::Plugins, Self::Playbooks, Self::Grants, Self::Images, Self::Packages];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Plugins => "plugins",
            Self::Playbooks => "playbooks",
            Self::Grants => "grants",
            Self::Images => "images",
            Self::Packages => "packages",
        }
    }
}

impl Pins {
    /// Adds `new`, and keeps all other pins. Returns the address of the playbook and the name of the
    /// plugin for each grant that is wider than before.
    pub fn add(&mut self, new: &Self) -> Vec<(String, String)> {
        let mut widened = Vec::new();
        for (address, grants) in &new.grants {
            let recorded = self.grants.entry(address.clone()).or_default();
            for grant in grants {
                if grant.clone().add_to(recorded) {
                    widened.push((address.clone(), grant.plugin().to_owned()));
                }
            }
        }
        // What was accepted for one version of a playbook is not accepted for the next.
        for address in new.playbooks.keys().filter(|address| self.playbooks.contains_key(*address))
        {
            self.grants.remove(address);
            self.grants.extend(new.grants.get(address).map(|all| (address.clone(), all.clone())));
        }
        self.plugins.extend(new.plugins.clone());
        self.playbooks.extend(new.playbooks.clone());
        self.images.extend(new.images.clone());
        self.packages.extend(new.packages.clone());
        widened
    }

    pub(super) fn ids(&self) -> BTreeSet<PinId> {
        let keys = |section| -> Vec<&String> {
            match section {
                Section::Plugins => self.plugins.keys().collect(),
                Section::Playbooks => self.playbooks.keys().collect(),
                Section::Grants => self.grants.keys().collect(),
                Section::Images => self.images.keys().collect(),
                Section::Packages => self.packages.keys().collect(),
            }
        };
        let ids = |section| keys(section).into_iter().map(move |key| (section, key.clone()));
        Section::ALL.into_iter().flat_map(ids).collect()
    }

    /// Removes a pin, and returns what it was for, in words, unless another pin replaces it.
    pub(super) fn remove(&mut self, (section, key): &PinId) -> Option<String> {
        match section {
            Section::Plugins => self.plugins.remove(key).map(|_| key.clone()),
            Section::Playbooks => self.playbooks.remove(key).map(|_| key.clone()),
            Section::Grants => self.grants.remove(key).map(|_| format!("what {key} grants")),
            Section::Images => self.images.remove(key).map(|_| key.clone()),
            Section::Packages => {
                // A list that has changed has a new pin under the same name.
                let about = self.packages.remove(key)?.about;
                self.packages.values().all(|other| other.about != about).then_some(about)
            }
        }
    }
}
