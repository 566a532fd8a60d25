//! The dependency graph of the services, which `links` and `volumes_from` define.

use playbook_sdk::Result;

use super::Service;
use super::keys::{given, items};
use crate::file::{Cascade, names};

/// The services and their dependencies. Every returned list has dependencies before their
/// dependents.
pub struct Graph<'a> {
    services: Vec<Service<'a>>,
    /// The indexes of `services`, in topological order.
    order: Vec<usize>,
}

impl<'a> Graph<'a> {
    pub fn new(cascade: &Cascade<'a>, warnings: &mut Vec<String>) -> Result<Self> {
        let unresolved = |(name, keys)| Service {
            name,
            keys,
            file: cascade.file,
            dependencies: Vec::new(),
            links: Vec::new(),
            volumes_from: Vec::new(),
        };
        let mut graph =
            Self { services: cascade.services().map(unresolved).collect(), order: vec![] };
        for index in 0..graph.services.len() {
            graph.resolve_dependencies(index, warnings)?;
        }
        graph.sort()?;
        Ok(graph)
    }

    pub fn get(&self, name: &str) -> Option<&Service<'a>> {
        self.position(name).map(|index| &self.services[index])
    }

    /// Returns `service` and every service that depends on it, directly or indirectly.
    pub fn with_dependents(&self, service: &Service) -> Vec<&Service<'a>> {
        self.reachable(&[service], |from, to| self.depends(to, from))
    }

    /// Returns the direct and indirect dependencies of `services`, without `services` themselves.
    pub fn dependencies(&self, services: &[&Service]) -> Vec<&Service<'a>> {
        let mut all = self.reachable(services, |from, to| self.depends(from, to));
        all.retain(|found| !services.contains(found));
        all
    }

    /// Returns `service` and every service that a chain of dependencies, in either direction,
    /// connects to it.
    pub fn connected(&self, service: &Service) -> Vec<&Service<'a>> {
        self.reachable(&[service], |from, to| self.depends(from, to) || self.depends(to, from))
    }

    /// Whether `service` depends directly on the service `on`.
    pub fn depends(&self, service: &Service, on: &Service) -> bool {
        service.dependencies.iter().any(|index| self.services[*index] == *on)
    }

    /// Returns the services that can be reached from `starts`, along the edges for which `leads` is
    /// true.
    fn reachable(
        &self,
        starts: &[&Service],
        leads: impl Fn(&Service, &Service) -> bool,
    ) -> Vec<&Service<'a>> {
        let mut reached: Vec<_> = self.services.iter().map(|one| starts.contains(&one)).collect();
        let mut open: Vec<_> = self.services.iter().filter(|one| starts.contains(one)).collect();
        while let Some(from) = open.pop() {
            for (to, is_reached) in self.services.iter().zip(&mut reached) {
                if !*is_reached && leads(from, to) {
                    *is_reached = true;
                    open.push(to);
                }
            }
        }
        let found = self.order.iter().filter(|index| reached[**index]);
        found.map(|index| &self.services[*index]).collect()
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.services.iter().position(|service| names::same(service.name, name))
    }

    /// Resolves the `links` and `volumes_from` of the service at `index`.
    fn resolve_dependencies(&mut self, index: usize, warnings: &mut Vec<String>) -> Result<()> {
        let keys = &self.services[index].keys;
        let mut dependencies = vec![];
        let mut links = vec![];
        let mut volumes_from = vec![];
        for (link, node) in items(given(keys, "links")) {
            if let Some((container, _)) = link.split_once(':') {
                warnings.extend(self.position(container).map(|_| {
                    node.place.message(format!(
                        "with an alias, `{container}` means a container of that name, \
                         not the service"
                    ))
                }));
                links.push(link.into());
            } else if let Some(other) = self.position(link) {
                dependencies.push(other);
                links.push(format!("{}:{link}", self.services[other].container_name()));
            } else {
                let hint =
                    names::did_you_mean(link, self.services.iter().map(|service| service.name));
                let hint = hint.as_deref().unwrap_or("for a container, write `NAME:ALIAS`");
                return Err(node.place.error(format!("there is no service `{link}`"), hint));
            }
        }
        for (source, node) in items(given(keys, "volumes_from")) {
            let (name, access @ ("ro" | "rw")) = source.split_once(':').unwrap_or((source, "rw"))
            else {
                let message = format!("`{source}` names no volumes");
                return Err(node.place.error(message, "write `NAME`, `NAME:ro` or `NAME:rw`"));
            };
            let other = self.position(name);
            dependencies.extend(other);
            let container =
                other.map_or(name.into(), |other| self.services[other].container_name());
            volumes_from.push(format!("{container}:{access}"));
        }
        let service = &mut self.services[index];
        service.dependencies = dependencies;
        service.links = links;
        service.volumes_from = volumes_from;
        Ok(())
    }

    /// Sorts the services topologically, as close to the file's order as the dependencies allow.
    fn sort(&mut self) -> Result<()> {
        let mut is_placed = vec![false; self.services.len()];
        while let Some(first) = is_placed.iter().position(|is_placed| !is_placed) {
            let mut path = vec![first];
            while let Some(&last) = path.last() {
                let service = &self.services[last];
                match service.dependencies.iter().find(|other| !is_placed[**other]) {
                    Some(other) if path.contains(other) => {
                        let cycle = path.iter().skip_while(|index| *index != other).chain([other]);
                        let names: Vec<_> = cycle.map(|index| self.services[*index].name).collect();
                        let message =
                            format!("a service depends on itself: {}", names.join(" -> "));
                        let hint = "remove one of these from `links` or `volumes_from`";
                        return Err(service.keys.place.error(message, hint));
                    }
                    Some(other) => path.push(*other),
                    None => {
                        is_placed[last] = true;
                        self.order.extend(path.pop());
                    }
                }
            }
        }
        Ok(())
    }
}

impl PartialEq for Service<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}
