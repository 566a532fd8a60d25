//! The action `collect`, which arranges a step's artifacts as Buildrunner does, and adds them to
//! `artifacts.json`.

use std::collections::HashMap;
use std::fs;
use std::ops::Not;
use std::path::{Path, PathBuf};

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Map, Result, Value, info, json};
use serde::{Deserialize, Serialize};

use super::archive::{Archive, Member};
use super::results::{add_to_manifest, children, remove};
use crate::wildcards;

/// The folder inside the results where playbook downloads artifacts, under their original paths.
pub const INCOMING: &str = ".incoming";

/// The file in [`INCOMING`] that lists the artifacts' modes, which the sandbox does not show.
pub const MODES: &str = "modes.json";

/// An entry of `artifacts`.
#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Rule {
    /// The glob of the files, relative to the root of the source.
    pub pattern: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rename: Option<String>,
    /// Whether a folder's files keep their paths, instead of being packed into an archive.
    #[serde(skip_serializing_if = "Not::not")]
    pub uncompressed: bool,
    /// Whether the files are left out of `artifacts.json`.
    #[serde(skip_serializing_if = "Not::not")]
    pub unlisted: bool,
    #[serde(skip_serializing_if = "Archive::is_default")]
    pub archive: Archive,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<Map>,
}

#[derive(Deserialize, JsonSchema)]
pub struct CollectRequest {
    /// The folder of results.
    results: PathBuf,
    /// The step's folder inside the results.
    folder: String,
    /// The root of the source, relative to `.incoming` in the results.
    root: String,
    /// The entries of the step's `artifacts`.
    rules: Vec<Rule>,
}

#[derive(Serialize)]
pub struct Collected {
    /// The paths of the collected Python packages, which `pypi-push` uploads.
    packages: Vec<PathBuf>,
}

struct Collector {
    incoming: PathBuf,
    source: PathBuf,
    destination: PathBuf,
    modes: HashMap<PathBuf, u32>,
}

pub fn collect(
    CollectRequest { results, folder, root, rules }: CollectRequest,
) -> Result<Collected> {
    let incoming = results.join(INCOMING);
    // A step that never started has left no file of modes.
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
                .collect_path(&path, rule)
                .explain(format!("cannot collect {}", collector.relative(&path).display()))?;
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
    add_to_manifest(&results, listed)?;
    Ok(Collected { packages })
}

impl Collector {
    /// Returns `path` relative to the root of the source.
    fn relative<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.source).unwrap_or(path)
    }

    /// Puts a matched file or folder into the results. Returns the name and properties of each file
    /// that this creates.
    fn collect_path(&self, path: &Path, rule: &Rule) -> Result<Vec<(String, Value)>> {
        if path.is_dir() && rule.uncompressed {
            let files = tree(path)?.into_iter().filter(|path| path.is_file() && !path.is_symlink());
            return files
                .map(|file| {
                    Ok((
                        self.link_or_copy(&file, self.relative(&file))?,
                        rule.properties.clone().into(),
                    ))
                })
                .collect();
        }
        let mut properties = Value::from(rule.properties.clone());
        if let Some(new) = &rule.rename {
            properties["rename"] = json!({"old": self.relative(path), "new": new});
        }
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = rule.rename.as_deref().unwrap_or(&file_name);
        if !path.is_dir() {
            return Ok(vec![(self.link_or_copy(path, name.as_ref())?, properties)]);
        }
        properties["buildrunner.compressed.directory"] = "true".into();
        Ok(vec![(self.pack(path, name, &rule.archive)?, properties)])
    }

    /// Puts `file` into the results as `name`. A hard link is preferred, since it keeps the mode
    /// and leaves the file in place for other rules.
    fn link_or_copy(&self, file: &Path, name: &Path) -> Result<String> {
        let target = self.destination.join(name);
        fs::create_dir_all(target.parent().unwrap_or(&self.destination))?;
        remove(&target)?;
        if file.is_symlink() || fs::hard_link(file, &target).is_err() {
            fs::copy(file, &target)?;
        }
        Ok(name.display().to_string())
    }

    /// Packs `folder` into the results, and returns the archive's file name.
    fn pack(&self, folder: &Path, name: &str, archive: &Archive) -> Result<String> {
        let name = archive.name.as_deref().unwrap_or(name);
        let member = |path: PathBuf| {
            // A symbolic link has no recorded mode.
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
        // An existing file may be a hard link that another rule made, so it must not be
        // overwritten.
        remove(&self.destination.join(&file))?;
        archive.packing.write(&members, &self.destination.join(&file))?;
        Ok(file)
    }
}

/// Lists `folder` itself and then everything below it, without following links.
fn tree(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = vec![folder.to_owned()];
    for path in children(folder)? {
        if path.is_dir() && !path.is_symlink() {
            paths.extend(tree(&path)?);
        } else {
            paths.push(path);
        }
    }
    Ok(paths)
}
