//! Detects two tasks of one step that declare the same file under `generates`.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};

use playbook_format::diagnostic::shorten;
use playbook_format::yaml::Entry;
use playbook_protocol::Failure;

/// The paths claimed so far, each with the item of the task that generates it.
#[derive(Default)]
pub struct ClaimedOutputs(HashMap<PathBuf, String>);

impl ClaimedOutputs {
    /// Fails if an earlier task has claimed one of the plain paths among `globs`.
    pub fn claim(&mut self, globs: &[String], values: &[Entry]) -> Result<(), Failure> {
        let values = values.iter().map(|entry| {
            format!("{}={}", entry.name(), shorten(&entry.value.label().spelled(), 40))
        });
        let task = values.collect::<Vec<_>>().join(" ");
        // A glob such as `model.p[t]` names its files just as a plain path does.
        let paths: Vec<PathBuf> = globs
            .iter()
            .filter(|glob| !glob.contains(['*', '?']) && !has_class(glob))
            .map(|path| {
                Path::new(path).components().filter(|part| *part != Component::CurDir).collect()
            })
            .collect();
        if let Some((path, other)) = paths.iter().find_map(|path| self.0.get_key_value(path)) {
            let message = format!(
                "two runs of this step generate {}: `{other}` and `{task}`",
                path.display()
            );
            return Err(Failure::invalid(message)
                .hint("put each axis into the path, as in `model-${{ seed }}.pt`"));
        }
        self.0.extend(paths.into_iter().map(|path| (path, task.clone())));
        Ok(())
    }
}

/// The globs that have no wildcard, and so name one file or folder.
pub fn plain_paths(globs: &[String]) -> impl Iterator<Item = &str> {
    globs.iter().map(String::as_str).filter(|glob| !glob.contains(['*', '?', '[', '{', '\\']))
}

/// Whether `glob` has brackets with a choice of letters in them.
fn has_class(glob: &str) -> bool {
    glob.split('[').skip(1).any(|rest| rest.chars().nth(1) != Some(']'))
}
