//! `jobfiles`.

use playbook_sdk::Result;

use super::field::Field;
use super::variables::Filled;
use crate::WORKSPACE;
use crate::context::inside;
use crate::jobs::{Rules, glob, regex};

pub fn read(top: &Field, warnings: &mut Vec<String>) -> Result<Rules> {
    let Some(jobfiles) = top.get("jobfiles") else { return Ok(Rules::default()) };
    warnings.extend(super::unread(&jobfiles, &["match", "glob", "paths"])?);
    let checked = |key, check: fn(&str) -> Result<()>| -> Result<Vec<_>> {
        let pattern = |item: &Field| {
            let pattern = Filled::of(item)?.text;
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
        let path = Filled::of(&item)?.text;
        let roots = [WORKSPACE, "/workspace", "$WORKSPACE", "${WORKSPACE}"];
        let relative = roots.iter().find_map(|root| path.strip_prefix(root)?.strip_prefix('/'));
        match inside(relative.unwrap_or(&path)) {
            Ok(path) => rules.paths.push(path),
            Err(error) => warnings.push(item.node.place.says(format!("{error}, so it is no job"))),
        }
    }
    Ok(rules)
}
