//! The services, tied by `links` and `volumes_from`.

use playbook_sdk::Result;

use super::Service;
use super::keys::{given, items};
use crate::file::{Cascade, names};

/// Every list that it gives has dependencies before their dependents.
pub struct Graph<'a> {
    services: Vec<Service<'a>>,
    order: Vec<usize>,
}

impl<'a> Graph<'a> {
    pub fn new(cascade: &Cascade<'a>, warnings: &mut Vec<String>) -> Result<Self> {
        let untied = |(name, keys)| Service {
            name,
            keys,
            file: cascade.file,
            dependencies: Vec::new(),
            links: Vec::new(),
            volumes_from: Vec::new(),
        };
        let mut graph = Self { services: cascade.services().map(untied).collect(), order: vec![] };
        for index in 0..graph.services.len() {
            graph.tie(index, warnings)?;
        }
        graph.sort()?;
        Ok(graph)
    }

    pub fn get(&self, name: &str) -> Option<&Service<'a>> {
        self.position(name).map(|index| &self.services[index])
    }

    /// `service`, and all that depend on it at any distance.
    pub fn with_dependents(&self, service: &Service) -> Vec<&Service<'a>> {
        self.reach(&[service], |from, to| self.depends(to, from))
    }

    /// All that `services` depend on at any distance, but for themselves.
    pub fn dependencies(&self, services: &[&Service]) -> Vec<&Service<'a>> {
        let mut all = self.reach(services, |from, to| self.depends(from, to));
        all.retain(|found| !services.contains(found));
        all
    }

    /// `service`, and all that are tied to it in either direction, at any distance.
    pub fn tied(&self, service: &Service) -> Vec<&Service<'a>> {
        self.reach(&[service], |from, to| self.depends(from, to) || self.depends(to, from))
    }

    /// Whether it does so directly.
    pub fn depends(&self, service: &Service, on: &Service) -> bool {
        service.dependencies.iter().any(|index| self.services[*index] == *on)
    }

    fn reach(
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

    fn tie(&mut self, index: usize, warnings: &mut Vec<String>) -> Result<()> {
        let keys = &self.services[index].keys;
        let (mut dependencies, mut links, mut volumes_from) = (vec![], vec![], vec![]);
        for (link, node) in items(given(keys, "links")) {
            if let Some((container, _)) = link.split_once(':') {
                warnings.extend(self.position(container).map(|_| {
                    node.place.says(format!(
                        "with an alias, `{container}` means a container of that name, not the service"
                    ))
                }));
                links.push(link.into());
            } else if let Some(other) = self.position(link) {
                dependencies.push(other);
                links.push(format!("{}:{link}", self.services[other].container_name()));
            } else {
                let hint = names::near(link, self.services.iter().map(|service| service.name));
                let hint = hint.as_deref().unwrap_or("for a container, write `NAME:ALIAS`");
                return Err(node.place.error(format!("there is no service `{link}`"), hint));
            }
        }
        for (lender, node) in items(given(keys, "volumes_from")) {
            let (name, access @ ("ro" | "rw")) = lender.split_once(':').unwrap_or((lender, "rw"))
            else {
                let message = format!("`{lender}` names no volumes");
                return Err(node.place.error(message, "write `NAME`, `NAME:ro` or `NAME:rw`"));
            };
            let other = self.position(name);
            dependencies.extend(other);
            let container =
                other.map_or(name.into(), |other| self.services[other].container_name());
            volumes_from.push(format!("{container}:{access}"));
        }
        let service = &mut self.services[index];
        (service.dependencies, service.links, service.volumes_from) =
            (dependencies, links, volumes_from);
        Ok(())
    }

    /// As close to the order of the file as the ties allow.
    fn sort(&mut self) -> Result<()> {
        let mut is_placed = vec![false; self.services.len()];
        while let Some(first) = is_placed.iter().position(|is_placed| !is_placed) {
            let mut path = vec![first];
            while let Some(&last) = path.last() {
                let service = &self.services[last];
                match service.dependencies.iter().find(|other| !is_placed[**other]) {
                    Some(other) if path.contains(other) => {
                        let circle = path.iter().skip_while(|index| *index != other).chain([other]);
                        let names: Vec<_> =
                            circle.map(|index| self.services[*index].name).collect();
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
