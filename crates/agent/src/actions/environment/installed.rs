//! Reads which packages an environment has, from their metadata on disk.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use playbook_protocol::{CondaFile, Digest};

use super::credentials;
use super::settings::build_of;

/// The files of a `.dist-info` that tell how a package was installed, and not what it is.
const INSTALLER_FILES: [&str; 5] =
    ["INSTALLER", "REQUESTED", "direct_url.json", "uv_build.json", "uv_cache.json"];

/// The sorted names of a folder's entries.
pub fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|it| it.file_name().into_string().ok()).collect();
    names.sort();
    names
}

/// The `.dist-info` folders of the environment at `prefix`.
fn distributions(prefix: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for python in names_in(&prefix.join("lib")).iter().filter(|name| name.starts_with("py")) {
        let site = prefix.join("lib").join(python).join("site-packages");
        let names = names_in(&site).into_iter().filter(|name| name.ends_with(".dist-info"));
        found.extend(names.map(|name| site.join(name)));
    }
    found
}

/// Takes the credentials out of the URLs that uv has noted as the origins of packages.
pub fn strip_origins(prefix: &Path) -> io::Result<()> {
    for file in distributions(prefix).iter().map(|folder| folder.join("direct_url.json")) {
        let origin = fs::read_to_string(&file).unwrap_or_default();
        if credentials::are_in(&origin) {
            // conda may have linked the file from its cache, which must not change.
            fs_err::remove_file(&file)?;
            fs_err::write(&file, credentials::strip(&origin))?;
        }
    }
    Ok(())
}

/// A list that changes when a package is installed or removed, or when the Python is replaced.
pub fn outline(prefix: &Path) -> Vec<String> {
    let distributions = distributions(prefix).into_iter().map(|path| path.display().to_string());
    let python = build_of(&prefix.join("bin/python"));
    distributions.chain(names_in(&prefix.join("conda-meta"))).chain(python).collect()
}

/// The value of `key` in a virtual environment's `pyvenv.cfg`.
pub fn venv_setting(prefix: &Path, key: &str) -> Option<String> {
    let text = fs::read_to_string(prefix.join("pyvenv.cfg")).ok()?;
    text.lines().find_map(|line| Some(line.strip_prefix(key)?.strip_prefix(" = ")?.into()))
}

/// Returns the version of each package, and a digest of the packages' contents.
pub fn packages(prefix: &Path) -> (BTreeMap<String, String>, Digest) {
    let read = |path: PathBuf| fs::read_to_string(path).unwrap_or_default();
    let mut versions = BTreeMap::new();
    let mut contents = Vec::from_iter(venv_setting(prefix, "implementation"));
    versions.extend(venv_setting(prefix, "version_info").map(|version| ("python".into(), version)));
    for record in names_in(&prefix.join("conda-meta")) {
        let Some(CondaFile { name, version, .. }) = CondaFile::of(&record) else { continue };
        versions.insert(name.into(), version.into());
        let about: serde_json::Value =
            read(prefix.join("conda-meta").join(&record)).parse().unwrap_or_default();
        contents.push(format!("{record} {}", about["sha256"]));
    }
    for folder in distributions(prefix) {
        let stem = folder.file_stem().unwrap_or_default().to_string_lossy();
        let Some((name, version)) = stem.split_once('-') else { continue };
        // What conda has installed is known from its record.
        if !read(folder.join("INSTALLER")).starts_with("uv") {
            continue;
        }
        versions.insert(name.to_lowercase().replace('_', "-"), version.into());
        let is_editable = read(folder.join("direct_url.json")).contains(r#""editable":true"#);
        let is_portable = |line: &&str| match line.split_once(".dist-info/") {
            Some((_, file)) => !INSTALLER_FILES.iter().any(|own| file.starts_with(own)),
            // A program holds the path of its Python, and an editable package that of its source.
            None => !is_editable && !line.starts_with("../") && !line.contains("__pycache__"),
        };
        contents.extend(read(folder.join("RECORD")).lines().filter(is_portable).map(String::from));
    }
    // conda links `lib/python3.1` to the real folder, which lists its packages twice.
    contents.sort();
    contents.dedup();
    (versions, Digest::of(contents.join("\n").as_bytes()))
}
