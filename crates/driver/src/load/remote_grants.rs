//! The grants that remote playbooks give their plugins. A pin fixes a playbook's text, but an
//! expression, a profile or a new `sha256` can still widen its grants, so the lock file has them too.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use playbook_format::diagnostic::{Diagnostic, Diagnostics, bytes};
use playbook_format::paths;
use playbook_format::spec::{PluginDeclaration, read_grant};
use playbook_format::yaml::{Node, flow_text};
use playbook_protocol::{Fault, Grant};

use super::{LockFile, Workflow};
use crate::policy::covers;

/// The recorded grants, by the address of the playbook that gives them.
pub type RecordedGrants = BTreeMap<String, Vec<RecordedGrant>>;

/// A plugin's grant, whose relative paths start from the working directory.
#[derive(Clone)]
pub struct RecordedGrant {
    plugin: String,
    /// The plugin's `src`, as it is written.
    source: String,
    grant: Grant,
}

/// A part of a grant that goes beyond another grant.
struct Excess {
    key: &'static str,
    /// The item's position, if the key has a list.
    index: Option<usize>,
    text: String,
}

impl RecordedGrant {
    fn of(declaration: &PluginDeclaration) -> Self {
        let folder = &declaration.node.span.source.folder;
        let mut grant = Grant { base: paths::resolve(".".as_ref()), ..declaration.grant.clone() };
        // Using the private key in the `tls` folder counts as reading that folder.
        let certificates = declaration.node.get("tls").and_then(|tls| tls.get_text("certs"));
        grant.read.extend(certificates.map(String::from));
        let programs = grant.exec.iter_mut().filter(|program| program.contains('/'));
        for path in grant.read.iter_mut().chain(&mut grant.write).chain(programs) {
            if !path.starts_with('~') {
                *path = folder.join(&*path).display().to_string();
            }
        }
        let source = declaration.node.get_or_self("src").and_then(Node::text).unwrap_or_default();
        Self { plugin: declaration.name.clone(), source: source.into(), grant }
    }

    /// Reads an item of the lock file's `grants`.
    pub(super) fn read(node: &Node) -> Result<Self, Diagnostic> {
        let (Some(plugin), Some(source), Some(allow)) =
            (node.get_text("plugin"), node.get_text("src"), node.get("allow"))
        else {
            return Err(Diagnostic::error(&node.span, "a grant has `plugin`, `src` and `allow`"));
        };
        let mut problems = Diagnostics::default();
        let grant = read_grant(Some(allow), &node.span, &mut problems);
        let grant = Grant { base: paths::resolve(".".as_ref()), ..grant };
        let read = Self { plugin: plugin.into(), source: source.into(), grant };
        problems.first_error().cloned().map_or(Ok(read), Err)
    }

    /// Writes an item of the lock file's `grants`.
    pub(super) fn write(&self, text: &mut String) {
        let Self { plugin, source, grant } = self;
        let _ = writeln!(text, "  - plugin: {}", flow_text(plugin));
        let _ = writeln!(text, "    src: {}\n    allow:", flow_text(source));
        for (key, value) in grant_settings(grant) {
            let _ = writeln!(text, "      {key}: {value}");
        }
    }

    fn is_for_same_plugin(&self, other: &Self) -> bool {
        self.plugin == other.plugin && self.source == other.source
    }

    /// The first part of this grant that `allowed` does not cover.
    fn excess(&self, allowed: &Grant) -> Option<Excess> {
        let grant = &self.grant;
        for (key, items) in grant.lists() {
            let is_covered = |item: &String| {
                covers(allowed, key, grant, item)
                    || key == "read" && covers(allowed, "write", grant, item)
            };
            if let Some(index) = items.iter().position(|item| !is_covered(item)) {
                let text = format!("{key}: [{}]", items[index]);
                return Some(Excess { key, index: Some(index), text });
            }
        }
        let memory = grant.memory.unwrap_or(Grant::DEFAULT_MEMORY);
        if memory > allowed.memory.unwrap_or(Grant::DEFAULT_MEMORY) {
            let text = format!("memory: {}", bytes(memory));
            return Some(Excess { key: "memory", index: None, text });
        }
        let limit = allowed.timeout?;
        let text = match grant.timeout {
            Some(timeout) if timeout <= limit => return None,
            Some(timeout) => format!("timeout: {}", humantime::format_duration(timeout)),
            None => "timeout: null".into(),
        };
        Some(Excess { key: "timeout", index: None, text })
    }

    /// What this grant has beyond the last of `recorded`. `None` if any of `recorded` covers it, or
    /// if it gives no more than every plugin has.
    fn excess_over(&self, recorded: &[Self]) -> Option<Excess> {
        let mut excess = self.excess(&Grant::default())?;
        for other in recorded.iter().filter(|other| other.is_for_same_plugin(self)) {
            excess = self.excess(&other.grant)?;
        }
        Some(excess)
    }

    /// Adds this grant to `recorded`, unless that covers it. Returns whether it was added.
    pub(super) fn add_to(self, recorded: &mut Vec<Self>) -> bool {
        let is_new = self.excess_over(recorded).is_some();
        if is_new {
            recorded
                .retain(|old| !old.is_for_same_plugin(&self) || old.excess(&self.grant).is_some());
            recorded.push(self);
        }
        is_new
    }

    pub fn plugin(&self) -> &str {
        &self.plugin
    }
}

/// Each key that `grant` sets, with its value as YAML.
pub fn grant_settings(grant: &Grant) -> Vec<(&'static str, String)> {
    let list = |(key, items): (&'static str, &[String])| {
        let items: Vec<_> = items.iter().map(|item| flow_text(item)).collect();
        (!items.is_empty()).then(|| (key, format!("[{}]", items.join(", "))))
    };
    let memory = grant.memory.map(|memory| ("memory", bytes(memory)));
    let timeout =
        grant.timeout.map(|time| ("timeout", humantime::format_duration(time).to_string()));
    grant.lists().into_iter().filter_map(list).chain(memory).chain(timeout).collect()
}

impl Workflow {
    /// The plugins that remote sub-workflows declare, each with its playbook's address.
    fn plugins_of_remote_playbooks(&self) -> Vec<(&str, &PluginDeclaration)> {
        let mut all = Vec::new();
        for (file, workflow) in self.included.values() {
            if file.is_remote {
                all.extend(workflow.playbook.plugins.iter().map(|plugin| (&*file.name, plugin)));
            }
            all.extend(workflow.plugins_of_remote_playbooks());
        }
        all
    }

    /// The grants of remote sub-workflows that the lock file must have.
    pub fn remote_grants(&self) -> RecordedGrants {
        let mut grants = RecordedGrants::new();
        for (address, declaration) in self.plugins_of_remote_playbooks() {
            RecordedGrant::of(declaration).add_to(grants.entry(address.into()).or_default());
        }
        grants.retain(|_, recorded| !recorded.is_empty());
        grants
    }

    /// Refuses each grant of a remote sub-workflow that is wider than those in the lock file.
    pub(super) fn check_remote_grants(&self, lock: &LockFile, problems: &mut Diagnostics) {
        if self.remote_grants().is_empty() {
            return;
        }
        let Some(pins) = lock.read(problems) else { return };
        for (address, declaration) in self.plugins_of_remote_playbooks() {
            let recorded = pins.grants.get(address).map_or(&[][..], Vec::as_slice);
            let Some(Excess { key, index, text }) =
                RecordedGrant::of(declaration).excess_over(recorded)
            else {
                continue;
            };
            let mut lists = declaration.grant.lists().into_iter();
            let item = lists.find(|list| list.0 == key).and_then(|list| list.1.get(index?));
            let message = format!(
                "{address} grants the plugin `{}` `{text}`, which is more than {} records",
                declaration.name,
                lock.path.display()
            );
            let error =
                Diagnostic::error(declaration.locate(key, item.map(String::as_str)), message);
            problems.push(
                error
                    .fault(Fault::Refused)
                    .help(format!("if you accept that, run `{}`", lock.fetch_command())),
            );
        }
    }
}
