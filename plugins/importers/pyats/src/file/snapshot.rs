//! Loads the file that `snapshot` names, which lists further repositories and packages.

use std::io::Read;
use std::path::Path;

use importer_common::yaml::{Node, Place};
use playbook_sdk::fs::open;
use playbook_sdk::{Options, Result};

use super::field::Field;
use super::variables::Expanded;

/// Returns the snapshot's path if the importer cannot read it, and has not yet asked for a grant.
pub fn ungranted_path(root: &Node, options: &Options) -> Option<String> {
    let path = Expanded::of(&Field::root(root).get("snapshot")?).ok()?.text;
    let is_readable = open(as_granted(&path, &options.directory)).is_ok();
    (!is_readable && !options.granted.read.contains(&path)).then_some(path)
}

pub fn load(name: &Field, directory: &str) -> Result<Node> {
    let path = Expanded::of(name)?.text;
    let mut text = String::new();
    open(as_granted(&path, directory))
        .and_then(|mut file| Ok(file.read_to_string(&mut text)?))
        .map_err(|error| name.locate(error).hint("its path starts from the working directory"))?;
    super::parse(&text, &Place { file: path.into(), line: 1, named_at: Some(name.line()) })
}

/// Makes a path inside the working directory relative, since the sandbox knows that folder only as
/// `.`.
fn as_granted<'a>(path: &'a str, directory: &str) -> &'a str {
    Path::new(path).strip_prefix(directory).ok().and_then(Path::to_str).unwrap_or(path)
}
