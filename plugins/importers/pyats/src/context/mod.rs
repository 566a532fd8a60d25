//! The actions that fill the build context. Each finds that folder as `folder` in its context.

mod add;
mod checkout;
mod clone;
mod discover;
mod manifest;
mod testbed;

use std::fs;
use std::path::{Component, Path, PathBuf};

use playbook_sdk::process::Command;
use playbook_sdk::{Error, Explain, Result, bail};
use serde::Deserialize;

pub use self::add::{Origin, VARIABLES, add};
pub use self::clone::clone;
pub use self::discover::discover;
use crate::WORKSPACE;

#[derive(Deserialize)]
#[serde(from = "PathBuf")]
pub struct Folder(PathBuf);

impl From<PathBuf> for Folder {
    /// Spelled as its grant is, which a sandbox compares as text.
    fn from(path: PathBuf) -> Self {
        Self(path.components().collect())
    }
}

impl Folder {
    /// Makes room for something new, and returns its path. The sandbox follows no link out of the
    /// folder, so a link in a repository cannot send the program that writes there elsewhere.
    fn claim(&self, to: &str) -> Result<String> {
        let path = self.0.join(inside(to)?);
        if let Some(parent) = path.parent() {
            fs::create_dir_all(parent).explain(format!("cannot make the folder of `{to}`"))?;
        }
        if path.symlink_metadata().is_ok() {
            let error = Error::new(format!("`{to}` is in the context already"));
            return Err(error.hint("give one of them another name"));
        }
        Ok(path.to_string_lossy().into())
    }
}

/// `path` with no `.` and no `..`, if it leads to a place in the workspace.
pub fn inside(path: &str) -> Result<String> {
    let outside = || {
        Error::new(format!("`{path}` is not inside the workspace"))
            .hint(format!("give a path that starts from {WORKSPACE}, such as `tests/smoke`"))
    };
    let mut plain = PathBuf::new();
    for part in Path::new(path).components() {
        match part {
            Component::Normal(name) => plain.push(name),
            Component::CurDir => {}
            Component::ParentDir if plain.pop() => {}
            _ => return Err(outside()),
        }
    }
    plain.to_str().filter(|plain| !plain.is_empty()).map(Into::into).ok_or_else(outside)
}

fn in_image(path: &Path) -> String {
    Path::new(WORKSPACE).iter().chain(path).collect::<PathBuf>().to_string_lossy().into()
}

/// Returns what it wrote to `$PLAYBOOK_OUTPUT`. It says itself why it failed.
fn run(command: &Command, purpose: &str) -> Result<Vec<u8>> {
    let outcome = command.run()?;
    if outcome.exit_code != 0 {
        bail!("cannot {purpose}: exit code {}", outcome.exit_code);
    }
    Ok(outcome.reply)
}
