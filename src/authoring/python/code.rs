//! A Python plugin's own code: `plugin.py`, and the modules of its folder that it leads to.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::SDK;
use super::imports::{Import, is_built_in, scan};

/// Code with one of these words may look at its own folder, and find nothing without an error.
const FOLDER_WORDS: [&str; 4] = ["__file__", "__path__", "pkgutil", "importlib.resources"];

#[derive(Default)]
pub struct Code {
    /// The text of each file, by its path in the plugin's folder.
    files: BTreeMap<String, String>,
    /// The other modules that the code imports, without those that every blank holds.
    pub modules: BTreeSet<String>,
}

impl Code {
    /// Reads the code in `folder`. `is_installed` says whether the plugin's environment has the
    /// module with a dotted name.
    pub fn read(folder: &Path, is_installed: &dyn Fn(&str) -> bool) -> io::Result<Self> {
        let mut code = Self::default();
        let mut pending = vec![Import { module: "plugin".into(), names: Vec::new() }];
        while let Some(Import { module, names }) = pending.pop() {
            let top = module.split('.').next().unwrap_or_default();
            if top == SDK {
                continue;
            }
            let own = own_files(folder, top)?;
            if own.is_empty() && !is_built_in(&module) {
                // A name after `from MODULE import` matters only if it is a module too.
                let members = names.iter().map(|name| format!("{module}.{name}"));
                let members = members.filter(|name| !is_installed(top) || is_installed(name));
                code.modules.extend(members.filter(|name| !is_built_in(name)));
                code.modules.insert(module);
            }
            for (name, path) in own {
                if code.files.contains_key(&name) {
                    continue;
                }
                let text = fs_err::read_to_string(path)?;
                pending.extend(scan(&text));
                code.files.insert(name, text);
            }
        }
        let manifest = fs_err::read_to_string(folder.join("plugin.json"))?;
        code.files.insert("plugin.json".into(), manifest);
        Ok(code)
    }

    /// Returns a word which suggests that the code reads its own folder as it loads.
    pub fn use_of_its_folder(&self) -> Option<&'static str> {
        FOLDER_WORDS.into_iter().find(|word| self.files.values().any(|text| text.contains(word)))
    }

    /// The bytes for a blank's slot, as the SDK's `slot.py` reads them.
    pub fn content(&self) -> Vec<u8> {
        format!("{}\0", json!(self.files)).into_bytes()
    }
}

/// The source files in `folder` of the module or package `name`.
fn own_files(folder: &Path, name: &str) -> io::Result<Vec<(String, PathBuf)>> {
    let module = format!("{name}.py");
    let mut files = Vec::new();
    if folder.join(&module).is_file() {
        files.push((module.clone(), folder.join(&module)));
    }
    if files.is_empty() && folder.join(name).is_dir()
        || folder.join(name).join("__init__.py").exists()
    {
        let inside = files_under(&folder.join(name))?.into_iter();
        let sources = inside.filter(|(_, path)| path.extension().is_some_and(|end| end == "py"));
        files.extend(sources.map(|(inner, path)| (format!("{name}/{inner}"), path)));
    }
    Ok(files)
}

/// Lists the files under `folder` in order, each with its path from there. Hidden files and
/// Python's caches are left out.
pub fn files_under(folder: &Path) -> io::Result<Vec<(String, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs_err::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let path = entry.path();
        if name.starts_with('.') || name == "__pycache__" {
            continue;
        }
        if path.is_dir() {
            let inside = files_under(&path)?.into_iter();
            files.extend(inside.map(|(inner, path)| (format!("{name}/{inner}"), path)));
        } else if path.is_file() {
            files.push((name, path));
        }
    }
    files.sort();
    Ok(files)
}
