//! Where an image comes from.

use std::path::{Path, PathBuf};

use importer_common::yaml::{Node, Place};
use playbook_sdk::Result;

use crate::file::{Registries, Registry};

pub enum Source {
    Built(Recipe),
    Pulled(Pulled),
}

pub struct Recipe {
    pub place: Place,
    pub context: String,
    pub dockerfile: Option<String>,
}

pub struct Pulled {
    pub registry: Box<Registry>,
    /// `NAMESPACE/IMAGE`.
    pub path: String,
    /// `:TAG` or `@DIGEST`.
    pub version: String,
}

impl Recipe {
    /// A folder is its own context. A Dockerfile has the project's `folder` as that.
    pub fn new(node: &Node, folder: &Path) -> Result<Self> {
        let path: PathBuf = folder.join(node.spelled("a path")?).components().collect();
        // The sandbox does not see all folders.
        let is_file = if path.exists() { path.is_file() } else { is_named_dockerfile(&path) };
        let (context, dockerfile) = if is_file { (folder, Some(&path)) } else { (&*path, None) };
        Ok(Self {
            place: node.place.clone(),
            context: explicit(context),
            dockerfile: dockerfile.map(|path| explicit(path)),
        })
    }
}

fn is_named_dockerfile(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.split(['.', '-', '_']).any(|part| part == "dockerfile")
}

/// So that a folder called `no` or `false` is not taken for that word.
fn explicit(path: &Path) -> String {
    let path: PathBuf = Path::new(".").join(path).components().collect();
    path.display().to_string()
}

impl Pulled {
    /// `[[ALIAS/]NAMESPACE/]IMAGE[:TAG]`.
    pub fn of_service(node: &Node, registries: &Registries) -> Result<Self> {
        let name = node.spelled("image")?;
        Ok(match name.split_once('/').filter(|(_, path)| path.contains('/')) {
            Some((alias, path)) => Self::new(registries.get(alias, &node.place)?.clone(), path),
            None => Self::new(Registry::hub(), name),
        })
    }

    /// `name` is `[NAMESPACE/]IMAGE[:TAG]`.
    pub fn new(registry: Registry, name: &str) -> Self {
        let image = name.rfind('/').map_or(0, |slash| slash + 1);
        let (path, version) = match name[image..].find([':', '@']) {
            Some(end) => name.split_at(image + end),
            None => (name, ":latest"),
        };
        let path = if image == 0 { format!("library/{path}") } else { path.into() };
        Self { registry: registry.into(), path, version: version.into() }
    }

    pub fn repository(&self) -> String {
        self.registry.image(&self.path)
    }

    pub fn name(&self) -> String {
        self.repository() + &self.version
    }
}
