//! Resolves the file's cascade for one command. A service's keys are overridden by `environments`,
//! then by the environment, the data center and the action.

use importer_common::yaml::{self, Kind, Node, Place};
use playbook_sdk::Result;

use super::layout::{ENVIRONMENTS, holds_hosts};
use super::{Endpoint, File, names};
use crate::flags::{Action, Invocation};

type Entry = (String, Node);

/// The file, narrowed to the environment, data center and service of the command line.
pub struct Cascade<'a> {
    pub file: &'a File,
    /// The environment's name. Like `data_center` and `service`, it is spelled as in the file.
    pub environment: &'a str,
    pub data_center: &'a str,
    pub service: &'a str,
    action: Action,
    /// The nodes of `environments`, the environment and the data center.
    levels: [&'a Node; 3],
}

impl<'a> Cascade<'a> {
    pub fn new(file: &'a File, invocation: &Invocation) -> Result<Self> {
        let below = |level: &'a Node| {
            level.entries().iter().filter(|(key, _)| key != "hosts" && !file.is_service(key))
        };
        let all = &file.environments;
        let environments = below(all).filter(|(key, _)| ENVIRONMENTS.contains(&key.as_str()));
        let (environment, in_environment) =
            choose("environment", &invocation.environment, environments, &all.place)?;
        let (data_center, in_data_center) = choose(
            "data center",
            &invocation.data_center,
            below(in_environment),
            &in_environment.place,
        )?;
        let top = Place { line: 1, ..all.place.clone() };
        let (service, _) = choose("service", &invocation.service, file.services.iter(), &top)?;
        let levels = [all, in_environment, in_data_center];
        Ok(Self { file, environment, data_center, service, action: invocation.action, levels })
    }

    /// Returns every service with its resolved keys. The node has the line of the deepest level
    /// that mentions the service.
    pub fn services(&self) -> impl Iterator<Item = (&'a str, Node)> {
        self.file.services.iter().map(|(name, top)| {
            // An export validates its image against the other services as they would be deployed.
            let is_other_service = self.action == Action::Export && name != self.service;
            let action = if is_other_service { Action::Deploy } else { self.action };
            let overrides =
                self.levels(action).filter_map(|level| names::find(level.entries(), name));
            let mut keys = Vec::new();
            let mut place = &top.place;
            for node in [top].into_iter().chain(overrides.map(|(_, node)| node)) {
                place = &node.place;
                for (key, value) in node.entries() {
                    yaml::set(&mut keys, &key.replace('-', "_"), value.clone());
                }
            }
            (name.as_str(), Node { place: place.clone(), kind: Kind::Map(keys) })
        })
    }

    /// Returns the addresses of the engines. An empty list means the default engine.
    pub fn hosts(&self) -> Result<Vec<String>> {
        let is_export = self.action == Action::Export;
        let own = if is_export { "export" } else { self.service };
        let Some(group) = self.host_group(own).or_else(|| self.host_group("default")) else {
            return Ok(Endpoint::from_variables().iter().map(Endpoint::engine).collect());
        };
        let mut hosts = Vec::new();
        for address in Endpoint::hosts(group)?.iter().map(Endpoint::engine) {
            if !hosts.contains(&address) {
                hosts.push(address);
            }
        }
        match hosts.len() {
            0 => Err(group.place.error("this list has no host", "add one, or remove the key")),
            2.. if is_export => Err(group.place.error(
                "an image is exported from one host, and these are several",
                "list one under `hosts.export`",
            )),
            _ => Ok(hosts),
        }
    }

    /// Returns the `tags` that stand beside the services under the data center's `export`.
    pub fn tags(&self) -> Option<&'a Node> {
        self.levels[2].get("export")?.get("tags").filter(|_| !self.file.is_service("tags"))
    }

    fn host_group(&self, name: &str) -> Option<&'a Node> {
        let hosts = self.levels(self.action).filter_map(|level| level.get("hosts"));
        let groups = hosts.filter(|hosts| !holds_hosts(hosts));
        let (_, group) = groups.filter_map(|hosts| names::find(hosts.entries(), name)).last()?;
        (!matches!(group.kind, Kind::Null)).then_some(group)
    }

    /// Returns the levels of the cascade for `action`, outermost first.
    fn levels(&self, action: Action) -> impl Iterator<Item = &'a Node> + use<'a> {
        let own = names::find(self.levels[2].entries(), action.name());
        let own = own.filter(|(key, _)| !self.file.is_service(key));
        self.levels.into_iter().chain(own.map(|(_, node)| node))
    }
}

/// Finds the entry that a `word` of the command line names. The error calls the entry a `what`.
fn choose<'a>(
    what: &str,
    word: &str,
    choices: impl Iterator<Item = &'a Entry> + Clone,
    place: &Place,
) -> Result<&'a Entry> {
    choices.clone().find(|(key, _)| names::matches_key(word, key)).ok_or_else(|| {
        let hint = names::suggestion(word, choices.map(|(key, _)| key.as_str()));
        place.error(format!("there is no {what} `{word}` here"), &hint)
    })
}
