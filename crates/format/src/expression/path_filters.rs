//! The filters that pick a part of a path. They do not look at the file system.

use std::path::Path;

use minijinja::{Environment, Error, Value};

use super::compare::{invalid, require, show};

type Pick = fn(&Path) -> &Path;

pub fn add_to(environment: &mut Environment) {
    let filters: [(&str, Pick); 3] = [("basename", basename), ("dirname", dirname), ("stem", stem)];
    for (name, pick) in filters {
        environment.add_filter(name, move |path: &Value| -> Result<String, Error> {
            if require(path)?.as_str().is_none() && !path.is_number() {
                return Err(invalid(format!("`{name}` takes a path, not {}", show(path))));
            }
            Ok(pick(path.to_string().as_ref()).display().to_string())
        });
    }
}

fn basename(path: &Path) -> &Path {
    path.components().next_back().map_or(path, |last| last.as_os_str().as_ref())
}

/// The folder of a bare name is `.`, so that a `/` after it does not lead to the root.
fn dirname(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ if path.has_root() => path,
        _ => ".".as_ref(),
    }
}

fn stem(path: &Path) -> &Path {
    path.file_stem().map_or_else(|| basename(path), Path::new)
}
