//! Reads and validates `jobfiles`, the rules that decide which files are pyATS jobs.

use playbook_sdk::Result;

use super::field::Field;
use super::variables::Expanded;
use crate::WORKSPACE;
use crate::context::workspace_path;
use crate::jobs::{Rules, glob, regex};

pub fn read(top: &Field, warnings: &mut Vec<String>) -> Result<Rules> {
    let Some(jobfiles) = top.get("jobfiles") else { return Ok(Rules::default()) };
    warnings.extend(super::ignored_key_warnings(&jobfiles, &["match", "glob", "paths"])?);
    let checked = |key, check: fn(&str) -> Result<()>| -> Result<Vec<_>> {
        let pattern = |item: &Field| {
            let pattern = Expanded::of(item)?.text;
            check(&pattern).map_err(|error| item.locate(error))?;
            Ok(pattern)
        };
        jobfiles.items_of(key)?.iter().map(pattern).collect()
    };
    let patterns = checked("match", |pattern| regex(pattern).map(drop))?;
    let mut rules = Rules {
        patterns: jobfiles.get("match").map(|_| patterns),
        globs: checked("glob", |pattern| glob(pattern).map(drop))?,
        paths: Vec::new(),
    };
    for item in jobfiles.items_of("paths")? {
        let path = Expanded::of(&item)?.text;
        let roots = [WORKSPACE, "/workspace", "$WORKSPACE", "${WORKSPACE}"];
        let relative = roots.iter().find_map(|root| path.strip_prefix(root)?.strip_prefix('/'));
        match workspace_path(relative.unwrap_or(&path)) {
            Ok(path) => rules.paths.push(path),
            Err(error) => {
                warnings.push(item.node.place.message(format!("{error}, so it is no job")));
            }
        }
    }
    Ok(rules)
}
