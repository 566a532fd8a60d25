//! A service whose keys the cascade has resolved, and the names of its containers and images.

mod container;
mod graph;
mod keys;
mod source;

use importer_common::yaml::Node;
use playbook_sdk::Result;

pub use self::graph::Graph;
pub use self::keys::texts;
pub use self::source::{BuildSpec, Pulled, Source};
use crate::file::{File, Registry};

pub struct Service<'a> {
    pub name: &'a str,
    pub keys: Node,
    file: &'a File,
    /// The graph's indexes of the services that this service links to or takes volumes from.
    dependencies: Vec<usize>,
    /// The container's links, in playbook's syntax.
    links: Vec<String>,
    volumes_from: Vec<String>,
}

impl Service<'_> {
    /// Returns `TEAM-PROJECT-SERVICE`, the prefix of the names of the service's containers.
    pub fn full_name(&self) -> String {
        format!("{}-{}-{}", self.file.team, self.file.project, self.name)
    }

    pub fn container_name(&self) -> String {
        format!("{}-01", self.full_name())
    }

    /// Returns the local name of the image that is built for the service.
    pub fn own_image(&self) -> String {
        format!("{}/{}-{}", self.file.team, self.file.project, self.name)
    }

    /// Returns the name under which the service's image is pushed. Freight Forwarder ends the
    /// namespace at the first hyphen, even inside the team's name, and existing files rely on that.
    pub fn exported_image(&self) -> Result<String> {
        Ok(self.destination()?.image(&self.full_name().replacen('-', "/", 1)))
    }

    /// Returns the registry that the service's image is pushed to.
    pub fn destination(&self) -> Result<&Registry> {
        let alias = self.keys.spelling("export_to")?.unwrap_or("default");
        self.file.registries.get(alias, &self.keys.get("export_to").unwrap_or(&self.keys).place)
    }

    pub fn source(&self) -> Result<Source> {
        if let Some(image) = keys::given(&self.keys, "image") {
            return Pulled::of_service(image, &self.file.registries).map(Source::Pulled);
        }
        self.build_spec("build")?.map(Source::Built).ok_or_else(|| {
            let message = format!("`{}` is left with no `image` or `build`", self.name);
            self.keys.place.error(message, "give it one of them")
        })
    }

    /// Returns the build that `key` describes, which is `build` or `test`.
    pub fn build_spec(&self, key: &str) -> Result<Option<BuildSpec>> {
        keys::given(&self.keys, key).map(|path| BuildSpec::new(path, &self.file.folder)).transpose()
    }

    pub fn is_detached(&self) -> bool {
        keys::is_on(&self.keys, "detach")
    }

    pub fn has_command(&self) -> bool {
        ["cmd", "command"].iter().any(|key| keys::given(&self.keys, key).is_some())
    }
}
