//! The files that exist for one container alone: its home, `/tmp`, and its copy of the workspace.
//!
//! They are on disk, since all that Apptainer keeps in memory shares a limit of 64 MB by default.

use std::io;
use std::path::{Path, PathBuf};

use playbook_format::paths::resolve;
use playbook_format::pattern::Ignore;
use playbook_protocol::{Failure, Mount, Workspace};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::{Replacement, Staging, Walk, is_staging, within};
use playbook_system::run_context::RunContext;
use playbook_system::sync::blocking;

use super::program::temporary_folder;
use crate::container::mounts::bind;

/// A private folder that is removed with this value, or by the next run after a kill.
pub struct Scratch(Staging);

impl Scratch {
    pub fn new(run: &RunContext) -> io::Result<Self> {
        Staging::new_in(&resolve(&temporary_folder(run)), run).map(Self)
    }

    /// Returns the mount of a new, empty and writable folder.
    pub fn folder(&self, name: &str, target: &str) -> Result<Mount, Failure> {
        let path = self.0.path.join(name);
        fs_err::create_dir(&path)?;
        bind(&path, target, true)
    }

    /// Returns the read-only mount of a file with `contents`.
    pub fn file(&self, name: &str, contents: &str, target: &str) -> Result<Mount, Failure> {
        let path = self.0.path.join(name);
        fs_err::write(&path, contents)?;
        bind(&path, target, false)
    }

    /// Returns the mount of a private copy of `original`, which lacks the `withheld` files.
    pub async fn copy(
        &self,
        original: &Mount,
        workspace: &Workspace,
        withheld: &[PathBuf],
        link: &JobLink,
    ) -> Result<Mount, Failure> {
        let ignore = Ignore::new(workspace.ignore.iter().map(String::as_str))
            .map_err(|(_, why)| Failure::invalid(why))?;
        let copy = self.folder("workspace", &original.target)?;
        let from = PathBuf::from(&original.source);
        let to = PathBuf::from(&copy.source);
        let withheld = withheld.to_vec();
        let link = link.clone();
        blocking(move || Ok(copy_tree(from, &to, &ignore, &withheld, &link))).await??;
        Ok(copy)
    }
}

fn copy_tree(
    from: PathBuf,
    to: &Path,
    ignore: &Ignore,
    withheld: &[PathBuf],
    link: &JobLink,
) -> Result<(), Failure> {
    let is_left_out = |path: &Path| {
        withheld.iter().any(|secret| secret == path) || path.file_name().is_some_and(is_staging)
    };
    let walk = Walk::new(from, PathBuf::new()).ignoring(ignore).skipping(is_left_out);
    for found in walk.take_while(|_| link.signal().is_none()) {
        let opened = match found {
            Ok(found) => found.open().map_err(|error| (found.path, error)),
            Err(unreadable) => Err((unreadable.path, unreadable.source)),
        };
        match opened {
            Ok(mut reader) => {
                let destination = within(to, reader.entry.path.as_ref());
                let mut replacement = Replacement::new(reader.entry.clone(), to)?;
                io::copy(&mut reader.padded(), &mut replacement)?;
                replacement.commit(&destination)?;
            }
            Err((_, error)) if error.kind() == io::ErrorKind::NotFound => {}
            Err((path, error)) if error.kind() == io::ErrorKind::PermissionDenied => {
                let message = format!("cannot copy {}, which cannot be read", path.display());
                return Err(Failure::system(message)
                    .hint("make it readable, or list it under `workspace.ignore`"));
            }
            Err((_, error)) => return Err(error.into()),
        }
    }
    Ok(())
}
