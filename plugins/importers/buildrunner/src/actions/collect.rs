//! Lays out the files that a step has left as Buildrunner does, and lists them.

use std::collections::HashMap;
use std::fs;
use std::ops::Not;
use std::path::{Path, PathBuf};

use playbook_sdk::{Explain, Map, Result, Value, info, json};
use serde::{Deserialize, Serialize};

use super::archive::{Archive, Member};
use super::results::{inside, list, remove};
use crate::wildcards;

/// The folder in the results where playbook puts what it fetches, under the paths that it had.
pub const INCOMING: &str = ".incoming";

/// The file in there that has their modes, which the sandbox does not show.
pub const MODES: &str = "modes.json";

/// An entry of `artifacts`.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Rule {
    /// From the root of the source.
    pub pattern: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rename: Option<String>,
    /// A folder keeps its path, and is not packed.
    #[serde(skip_serializing_if = "Not::not")]
    pub uncompressed: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub unlisted: bool,
    #[serde(skip_serializing_if = "Archive::is_usual")]
    pub archive: Archive,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<Map>,
}

#[derive(Deserialize)]
pub struct Collection {
    results: PathBuf,
    /// The step's, in the results.
    folder: String,
    /// Where the source is in [`INCOMING`].
    root: String,
    rules: Vec<Rule>,
}

#[derive(Serialize)]
pub struct Collected {
    /// The paths of those that are for `pypi-push`.
    packages: Vec<PathBuf>,
}

struct Collector {
    incoming: PathBuf,
    source: PathBuf,
    destination: PathBuf,
    modes: HashMap<PathBuf, u32>,
}

pub fn collect(Collection { results, folder, root, rules }: Collection) -> Result<Collected> {
    let incoming = results.join(INCOMING);
    // A step that never started has left none.
    let modes = fs::read(incoming.join(MODES))
        .map_or_else(|_| Ok(HashMap::new()), |bytes| serde_json::from_slice(&bytes))?;
    let collector = Collector {
        source: incoming.join(root),
        destination: results.join(&folder),
        incoming,
        modes,
    };
    let mut listed = Map::new();
    for rule in &rules {
        let found = wildcards::matches(&collector.source, &rule.pattern);
        if found.is_empty() {
            info!("`{}` matches nothing", rule.pattern);
        }
        for path in found {
            let kept = collector
                .keep(&path, rule)
                .explain(format!("cannot collect {}", collector.name(&path).display()))?;
            listed.extend(
                kept.into_iter()
                    .filter(|_| !rule.unlisted)
                    .map(|(name, properties)| (format!("{folder}/{name}"), properties)),
            );
        }
    }
    remove(&collector.incoming)?;
    let is_package = |properties: &Value| {
        ["python-wheel", "python-sdist"].iter().any(|kind| properties["type"] == *kind)
    };
    let packages = listed
        .iter()
        .filter(|(_, properties)| is_package(properties))
        .map(|(name, _)| results.join(name))
        .collect();
    list(&results, listed)?;
    Ok(Collected { packages })
}

impl Collector {
    /// Its path in the source.
    fn name<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.source).unwrap_or(path)
    }

    /// Returns the files that come of it, each with its properties.
    fn keep(&self, path: &Path, rule: &Rule) -> Result<Vec<(String, Value)>> {
        if path.is_dir() && rule.uncompressed {
            let files = tree(path)?.into_iter().filter(|path| path.is_file() && !path.is_symlink());
            return files
                .map(|file| {
                    Ok((self.place(&file, self.name(&file))?, rule.properties.clone().into()))
                })
                .collect();
        }
        let mut properties = Value::from(rule.properties.clone());
        if let Some(new) = &rule.rename {
            properties["rename"] = json!({"old": self.name(path), "new": new});
        }
        let own = path.file_name().unwrap_or_default().to_string_lossy();
        let name = rule.rename.as_deref().unwrap_or(&own);
        if !path.is_dir() {
            return Ok(vec![(self.place(path, name.as_ref())?, properties)]);
        }
        properties["buildrunner.compressed.directory"] = "true".into();
        Ok(vec![(self.pack(path, name, &rule.archive)?, properties)])
    }

    /// By a hard link, which keeps its mode and leaves it for other rules.
    fn place(&self, file: &Path, name: &Path) -> Result<String> {
        let target = self.destination.join(name);
        fs::create_dir_all(target.parent().unwrap_or(&self.destination))?;
        remove(&target)?;
        if file.is_symlink() || fs::hard_link(file, &target).is_err() {
            fs::copy(file, &target)?;
        }
        Ok(name.display().to_string())
    }

    /// Returns the archive's name.
    fn pack(&self, folder: &Path, name: &str, archive: &Archive) -> Result<String> {
        let name = archive.name.as_deref().unwrap_or(name);
        let member = |path: PathBuf| {
            // A link has none.
            let mode = path
                .strip_prefix(&self.incoming)
                .ok()
                .and_then(|path| self.modes.get(path))
                .copied();
            let name = Path::new(name)
                .iter()
                .chain(path.strip_prefix(folder).into_iter().flatten())
                .collect();
            Member { name, mode: mode.unwrap_or(0o777) & 0o777, path }
        };
        let members: Vec<_> = tree(folder)?.into_iter().map(member).collect();
        let file = format!("{name}{}", archive.suffix());
        // It may be a link to a file that another rule has kept.
        remove(&self.destination.join(&file))?;
        archive.packing.write(&members, &self.destination.join(&file))?;
        Ok(file)
    }
}

/// The folder, and then all that is in it. Links are not followed.
fn tree(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = vec![folder.to_owned()];
    for path in inside(folder)? {
        if path.is_dir() && !path.is_symlink() {
            paths.extend(tree(&path)?);
        } else {
            paths.push(path);
        }
    }
    Ok(paths)
}
