//! The actions that fill the build context. Each action reads that folder's path from the key
//! `folder` of the step's context.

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

/// The folder of the build context.
#[derive(Deserialize)]
#[serde(from = "PathBuf")]
pub struct Folder(PathBuf);

impl From<PathBuf> for Folder {
    /// Normalises the path to match its grant, since the sandbox compares paths as text.
    fn from(path: PathBuf) -> Self {
        Self(path.components().collect())
    }
}

impl Folder {
    /// Returns the path for a new entry `to`, after creating its parent and checking that it is
    /// free.
    ///
    /// The sandbox follows no link out of the folder, so a link in a repository cannot redirect the
    /// program that then writes to the path.
    fn new_path(&self, to: &str) -> Result<String> {
        let path = self.0.join(workspace_path(to)?);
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

/// Normalises a relative `path` by removing `.` and `..`. Fails if the path leaves the workspace.
pub fn workspace_path(path: &str) -> Result<String> {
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

/// Converts a path in the build context to its path in the image.
fn in_image(path: &Path) -> String {
    Path::new(WORKSPACE).iter().chain(path).collect::<PathBuf>().to_string_lossy().into()
}

/// Runs `command`, and returns what it wrote to `$PLAYBOOK_OUTPUT`. The error has only the exit
/// code, since the program prints its own reason.
fn run(command: &Command, purpose: &str) -> Result<Vec<u8>> {
    let outcome = command.run()?;
    if outcome.exit_code != 0 {
        bail!("cannot {purpose}: exit code {}", outcome.exit_code);
    }
    Ok(outcome.reply)
}
