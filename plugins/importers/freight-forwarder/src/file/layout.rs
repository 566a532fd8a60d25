//! Validates which keys appear at each level of `environments`.

use importer_common::yaml::{Kind, Node};
use playbook_sdk::Result;

use super::{Endpoint, File, names, service_keys};
use crate::flags::Action;

pub const ENVIRONMENTS: [&str; 13] = [
    "ci",
    "dev",
    "development",
    "test",
    "testing",
    "perf",
    "performance",
    "stage",
    "staging",
    "beta",
    "integration",
    "prod",
    "production",
];

impl File {
    pub(super) fn check_environments(&self) -> Result<()> {
        for (name, node) in self.check_level("environments", &self.environments)? {
            if ENVIRONMENTS.contains(&name.as_str()) {
                for (name, data_center) in self.check_level(name, node)? {
                    self.check_data_center(name, data_center)?;
                }
            } else if holds_hosts(node) {
                // Files list hosts at this level only to give them a YAML anchor.
                Endpoint::hosts(node)?;
            } else if !matches!(node.kind, Kind::Null) {
                let message = format!("`{name}` is no environment, service or host");
                return Err(node.place.error(message, &self.suggestion(name, &ENVIRONMENTS)));
            }
        }
        Ok(())
    }

    fn check_data_center(&self, name: &str, node: &Node) -> Result<()> {
        let actions = Action::ALL.map(Action::name);
        for (action, node) in self.check_level(name, node)? {
            if !actions.iter().any(|known| names::same(known, action)) {
                let message =
                    format!("in the data center `{name}`, `{action}` is no action or service");
                return Err(node.place.error(message, &self.suggestion(action, &actions)));
            }
            for (key, value) in self.check_level(action, node)? {
                if key != "tags" || action != "export" {
                    let message = format!("the top level defines no service `{key}`");
                    return Err(value.place.error(message, &self.suggestion(key, &[])));
                }
                node.list("tags")?;
            }
        }
        Ok(())
    }

    /// Checks the services and `hosts` of a level, and returns its other entries.
    fn check_level<'a>(&self, name: &str, level: &'a Node) -> Result<Vec<&'a (String, Node)>> {
        let mut others = Vec::new();
        for entry @ (key, node) in names::mapping(level, &format!("`{name}`"))? {
            if self.is_service(key) {
                service_keys::check(key, node)?;
            } else if key == "hosts" && !(name == "environments" && holds_hosts(node)) {
                self.check_hosts(node)?;
            } else {
                others.push(entry);
            }
        }
        Ok(others)
    }

    fn check_hosts(&self, hosts: &Node) -> Result<()> {
        let groups = ["default", "export"];
        for (name, node) in names::mapping(hosts, "`hosts`")? {
            if !groups.contains(&name.as_str()) && !self.is_service(name) {
                let message = format!("these hosts are for `{name}`, which is no service");
                return Err(node.place.error(message, &self.suggestion(name, &groups)));
            }
            Endpoint::hosts(node)?;
        }
        Ok(())
    }

    fn suggestion(&self, name: &str, known: &[&str]) -> String {
        let services = self.services.iter().map(|(name, _)| name.as_str());
        names::suggestion(name, known.iter().copied().chain(services))
    }
}

/// Whether `node` is a host or a list of hosts.
pub fn holds_hosts(node: &Node) -> bool {
    matches!(node.kind, Kind::List(_)) || node.get("address").is_some()
}
