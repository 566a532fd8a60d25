//! The folder of results with its `artifacts.json`, and the folder of caches.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use playbook_sdk::{Explain, Map, Result, Value, json};
use serde::Deserialize;

use super::INCOMING;

const MANIFEST: &str = "artifacts.json";
pub const LOG: &str = "build.log";

#[derive(Deserialize)]
pub struct Preparation {
    results: PathBuf,
    /// One for each step.
    folders: Vec<String>,
    keep: bool,
}

pub fn prepare(Preparation { results, folders, keep }: Preparation) -> Result<()> {
    let stale = if keep { vec![results.join(INCOMING)] } else { inside(&results)? };
    stale.iter().try_for_each(|path| remove(path))?;
    for folder in folders {
        fs::create_dir_all(results.join(&folder))
            .explain(format!("cannot make {folder} in {}", results.display()))?;
    }
    list(&results, Map::from_iter([(LOG.into(), json!({"type": "log"}))]))
}

#[derive(Deserialize)]
pub struct Caches {
    folder: PathBuf,
}

/// Takes only archives, in case `caches-root` is a folder that holds more.
pub fn clean_caches(Caches { folder }: Caches) -> Result<()> {
    let is_cache = |path: &&PathBuf| path.extension().is_some_and(|extension| extension == "tar");
    inside(&folder)?.iter().filter(is_cache).try_for_each(|path| remove(path))
}

#[derive(Deserialize)]
pub struct TaggedImage {
    results: PathBuf,
    folder: String,
    /// Its id.
    image: String,
    /// Each with the id of its image, if there are several.
    #[serde(default)]
    platforms: Map,
    repository: String,
    image_tags: Vec<String>,
}

pub fn record_image(
    TaggedImage { results, folder, image, platforms, repository, image_tags }: TaggedImage,
) -> Result<()> {
    let short = |id: &str| format!("{:.12}", id.trim_start_matches("sha256:"));
    let mut properties = json!({
        "type": "docker-image", "docker:image": short(&image), "docker:repository": repository,
        "docker:tags": image_tags,
    });
    let name = if platforms.is_empty() {
        format!("{folder}/{}", short(&image))
    } else {
        let ids: Vec<_> = platforms.values().filter_map(Value::as_str).map(short).collect();
        properties["docker:image"] = ids.join(",").into();
        properties["docker:platforms"] =
            platforms.keys().zip(&ids).map(|(platform, id)| format!("{platform}:{id}")).collect();
        repository
    };
    list(&results, Map::from_iter([(name, properties)]))
}

/// Adds artifacts, each with its properties, to the manifest.
pub fn list(results: &Path, more: Map) -> Result<()> {
    let path = results.join(MANIFEST);
    let mut manifest: Map = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Map::new(),
        read => read
            .and_then(|bytes| Ok(serde_json::from_slice(&bytes)?))
            .explain(format!("cannot read {}", path.display()))?,
    };
    manifest.extend(more);
    fs::write(&path, serde_json::to_string_pretty(&manifest)?)
        .explain(format!("cannot write {}", path.display()))
}

/// In order.
pub fn inside(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>());
    let mut paths: Vec<_> = paths.explain(format!("cannot list {}", folder.display()))?;
    paths.sort();
    Ok(paths)
}

/// Whatever it is, if it is there.
pub fn remove(path: &Path) -> Result<()> {
    let removed = match fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    };
    removed.explain(format!("cannot remove {}", path.display()))
}
