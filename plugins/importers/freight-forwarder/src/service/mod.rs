//! A service, once the cascade has settled its keys.

mod container;
mod graph;
mod keys;
mod source;

use importer_common::yaml::Node;
use playbook_sdk::Result;

pub use self::graph::Graph;
pub use self::keys::texts;
pub use self::source::{Pulled, Recipe, Source};
use crate::file::{File, Registry};

pub struct Service<'a> {
    pub name: &'a str,
    pub keys: Node,
    file: &'a File,
    /// The services that it links to or takes volumes from, by their places in the graph.
    dependencies: Vec<usize>,
    /// As playbook writes them.
    links: Vec<String>,
    volumes_from: Vec<String>,
}

impl Service<'_> {
    /// What the names of its containers start with.
    pub fn full_name(&self) -> String {
        format!("{}-{}-{}", self.file.team, self.file.project, self.name)
    }

    pub fn container_name(&self) -> String {
        format!("{}-01", self.full_name())
    }

    /// The name of an image that is built for it.
    pub fn own_image(&self) -> String {
        format!("{}/{}-{}", self.file.team, self.file.project, self.name)
    }

    /// The name that it is pushed under. Freight Forwarder ends the team at its first hyphen, and
    /// the files that deploy such images name them so.
    pub fn exported_image(&self) -> Result<String> {
        Ok(self.destination()?.image(&self.full_name().replacen('-', "/", 1)))
    }

    pub fn destination(&self) -> Result<&Registry> {
        let alias = self.keys.spelling("export_to")?.unwrap_or("default");
        self.file.registries.get(alias, &self.keys.get("export_to").unwrap_or(&self.keys).place)
    }

    pub fn source(&self) -> Result<Source> {
        if let Some(image) = keys::given(&self.keys, "image") {
            return Pulled::of_service(image, &self.file.registries).map(Source::Pulled);
        }
        self.recipe("build")?.map(Source::Built).ok_or_else(|| {
            let message = format!("`{}` is left with no `image` or `build`", self.name);
            self.keys.place.error(message, "give it one of them")
        })
    }

    /// That of `build` or `test`.
    pub fn recipe(&self, key: &str) -> Result<Option<Recipe>> {
        keys::given(&self.keys, key).map(|path| Recipe::new(path, &self.file.folder)).transpose()
    }

    pub fn is_detached(&self) -> bool {
        keys::is_on(&self.keys, "detach")
    }

    pub fn has_command(&self) -> bool {
        ["cmd", "command"].iter().any(|key| keys::given(&self.keys, key).is_some())
    }
}
