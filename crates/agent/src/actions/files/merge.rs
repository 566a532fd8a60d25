//! `sys_merge`, which merges data into a YAML or JSON file.

use std::io::ErrorKind;
use std::path::Path;

use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostics, Source};
use playbook_format::yaml;
use playbook_format::yaml::Writer;
use playbook_protocol::Failure;

use super::{cannot, comments};

/// The new contents, or `None` if the file holds all of `data` already.
pub fn merge(path: &Path, data: &str) -> Result<Option<Vec<u8>>, Failure> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read.map_err(cannot("read", path))?,
    };
    let mut problems = Diagnostics::default();
    let source = problems.ok(yaml::decode(path, bytes));
    let old = source.as_ref().and_then(|source| yaml::parse(source, &mut problems));
    let data = yaml::parse(&Source::named("data", data), &mut problems);
    let (Some(source), Some(old), Some(data), None) = (source, old, data, problems.fault()) else {
        let failure = problems.first_failure();
        return Err(Failure {
            hints: failure.hints,
            ..Failure::step(format!("cannot merge into it: {}", failure.message))
        });
    };
    if !old.is_map() && !old.is_null() {
        return Err(Failure::step(format!(
            "{} holds {}, and only a mapping can be merged into",
            path.display(),
            old.describe()
        )));
    }
    let new = old.merged(&data);
    if new.to_value() == old.to_value() {
        return Ok(None);
    }
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_yaml = ["yml", "yaml"].contains(&extension.as_str());
    if extension == "json" || !is_yaml && json::parse(&source.text).is_ok() {
        return Ok(Some((json::to_pretty_string(&new.to_value())? + "\n").into_bytes()));
    }
    let (text, _) = Writer::new(false).preserving_spellings(&source).mapping(new.entries().iter());
    Ok(Some(comments::carry_over(&old, &source.text, text).into_bytes()))
}
