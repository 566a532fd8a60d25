//! The source of a service's image, which is either built or pulled.

use std::path::{Path, PathBuf};

use importer_common::yaml::{Node, Place};
use playbook_sdk::Result;

use crate::file::{Registries, Registry};

pub enum Source {
    Built(BuildSpec),
    Pulled(Pulled),
}

/// The build context and Dockerfile of an image.
pub struct BuildSpec {
    pub place: Place,
    pub context: String,
    pub dockerfile: Option<String>,
}

/// An image in a registry.
pub struct Pulled {
    pub registry: Box<Registry>,
    /// The image's path in the registry, as `NAMESPACE/IMAGE`.
    pub path: String,
    /// The suffix of the image's name: `:TAG` or `@DIGEST`.
    pub version: String,
}

impl BuildSpec {
    /// Reads the path in `node`. A folder is its own build context, while a Dockerfile gets the
    /// project's `folder` as its context.
    pub fn new(node: &Node, folder: &Path) -> Result<Self> {
        let path: PathBuf = folder.join(node.spelled("a path")?).components().collect();
        // The sandbox does not see every folder, so the name decides for a path that seems missing.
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

/// Starts a relative path with `./`, so that a folder called `no` or `false` is not read as a
/// boolean.
fn explicit(path: &Path) -> String {
    let path: PathBuf = Path::new(".").join(path).components().collect();
    path.display().to_string()
}

impl Pulled {
    /// Parses a service's `image`, which is `[[ALIAS/]NAMESPACE/]IMAGE[:TAG]`.
    pub fn of_service(node: &Node, registries: &Registries) -> Result<Self> {
        let name = node.spelled("image")?;
        Ok(match name.split_once('/').filter(|(_, path)| path.contains('/')) {
            Some((alias, path)) => Self::new(registries.get(alias, &node.place)?.clone(), path),
            None => Self::new(Registry::hub(), name),
        })
    }

    /// Parses `name`, which is `[NAMESPACE/]IMAGE[:TAG]`.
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
