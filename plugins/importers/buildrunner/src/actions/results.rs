//! The actions that maintain the results folder with its `artifacts.json`, and the cache folder.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Map, Result, Value, json};
use serde::Deserialize;

use super::INCOMING;

const MANIFEST: &str = "artifacts.json";
pub const LOG: &str = "build.log";

#[derive(Deserialize, JsonSchema)]
pub struct PrepareRequest {
    /// The folder of results.
    results: PathBuf,
    /// The folder to create for each step.
    folders: Vec<String>,
    /// Whether the results of earlier runs stay.
    keep: bool,
}

/// Empties the results folder, creates the steps' folders, and starts `artifacts.json`.
pub fn prepare(PrepareRequest { results, folders, keep }: PrepareRequest) -> Result<()> {
    let stale = if keep { vec![results.join(INCOMING)] } else { children(&results)? };
    stale.iter().try_for_each(|path| remove(path))?;
    for folder in folders {
        fs::create_dir_all(results.join(&folder))
            .explain(format!("cannot make {folder} in {}", results.display()))?;
    }
    add_to_manifest(&results, Map::from_iter([(LOG.into(), json!({"type": "log"}))]))
}

#[derive(Deserialize, JsonSchema)]
pub struct CleanCachesRequest {
    /// The folder of caches.
    folder: PathBuf,
}

/// Removes the caches. Only `.tar` files are removed, in case `caches-root` holds other files too.
pub fn clean_caches(CleanCachesRequest { folder }: CleanCachesRequest) -> Result<()> {
    let is_cache = |path: &&PathBuf| path.extension().is_some_and(|extension| extension == "tar");
    children(&folder)?.iter().filter(is_cache).try_for_each(|path| remove(path))
}

#[derive(Deserialize, JsonSchema)]
pub struct TaggedImage {
    /// The folder of results.
    results: PathBuf,
    /// The step's folder inside the results.
    folder: String,
    /// The image's id.
    image: String,
    /// For a multi-platform build, a map from each platform to the id of its image.
    #[serde(default)]
    platforms: Map,
    /// The image's repository.
    repository: String,
    /// The image's tags.
    image_tags: Vec<String>,
}

/// Adds a tagged image to `artifacts.json`.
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
    add_to_manifest(&results, Map::from_iter([(name, properties)]))
}

/// Adds artifacts to `artifacts.json`. `more` maps each artifact's name to its properties.
pub fn add_to_manifest(results: &Path, more: Map) -> Result<()> {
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

/// Lists the entries of `folder`, sorted by name.
pub fn children(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>());
    let mut paths: Vec<_> = paths.explain(format!("cannot list {}", folder.display()))?;
    paths.sort();
    Ok(paths)
}

/// Removes a file, link or whole folder. A missing path is not an error.
pub fn remove(path: &Path) -> Result<()> {
    let removed = match fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    };
    removed.explain(format!("cannot remove {}", path.display()))
}
