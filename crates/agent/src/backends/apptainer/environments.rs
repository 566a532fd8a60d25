//! The folders that hold environments: one for each project and image. Building a package runs its
//! code, so projects share no folder.

use std::collections::hash_map::{Entry, HashMap};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use playbook_format::paths::resolve;
use playbook_protocol::{Container, Digest, EnvironmentAccess, Failure, Mount};
use playbook_system::file_tree::{STAGING, remove_tree};
use playbook_system::run_context::RunContext;
use playbook_system::sync::lock;

use super::store::{ImageStore, MAX_UNUSED, create_folder};
use crate::container::environments::TARGET;
use crate::container::mounts::bind;

/// A folder holds this file, which is locked while a run uses the folder, and `CONTENTS`.
const LOCK: &str = "lock";
const CONTENTS: &str = "contents";

/// The folders that this agent has mounted, each with the lock that keeps it from being removed.
#[derive(Default)]
pub struct FoldersInUse(Mutex<HashMap<PathBuf, File>>);

impl FoldersInUse {
    /// The mounts that `container` needs for its environments.
    pub fn mounts(
        &self,
        container: &Container,
        image: Digest,
        run: &RunContext,
    ) -> Result<Vec<Mount>, Failure> {
        let of_tools = match &container.environments {
            EnvironmentAccess::None => return Ok(Vec::new()),
            EnvironmentAccess::Read => None,
            EnvironmentAccess::Write(mounts) => Some(mounts),
        };
        let name = format!("{}{:.32}", start_of_name(&container.folder), image.to_string());
        let folder = ImageStore::of(run)?.environments().join(name);
        if let Entry::Vacant(new) = lock(&self.0).entry(folder.clone()) {
            create_folder(&folder)?;
            let file = open_lock(&folder)?;
            file.lock_shared()?;
            file.set_modified(SystemTime::now())?;
            create_folder(&folder.join(CONTENTS))?;
            new.insert(file);
        }
        let own = bind(&resolve(&folder.join(CONTENTS)), TARGET, of_tools.is_some())?;
        Ok([own].into_iter().chain(of_tools.into_iter().flatten().cloned()).collect())
    }
}

impl ImageStore {
    /// Removes the folders of environments that no run has used for long, and with `all_here` those of
    /// the working directory. A folder in use stays. Returns how many were removed.
    pub fn prune_environments(&self, all_here: bool) -> usize {
        let here = start_of_name("".as_ref());
        let folders = fs::read_dir(self.environments()).into_iter().flatten().flatten();
        let remove = |folder: &fs::DirEntry| {
            let is_here = all_here && folder.file_name().to_string_lossy().starts_with(&here);
            remove_if_unused(&folder.path(), if is_here { Duration::ZERO } else { MAX_UNUSED })
        };
        folders.filter(|folder| remove(folder).unwrap_or(false)).count()
    }
}

/// The part of a folder's name that stands for the project in `folder`.
fn start_of_name(folder: &Path) -> String {
    let digest = Digest::of(resolve(folder).as_os_str().as_encoded_bytes());
    format!("{:.16}-", digest.to_string())
}

fn open_lock(folder: &Path) -> io::Result<File> {
    File::options().read(true).append(true).create(true).open(folder.join(LOCK))
}

fn remove_if_unused(folder: &Path, max_unused: Duration) -> io::Result<bool> {
    let file = open_lock(folder)?;
    let age = file.metadata()?.modified()?.elapsed().unwrap_or_default();
    if age < max_unused || file.try_lock().is_err() {
        return Ok(false);
    }
    // A kill must not leave half an environment under its name.
    let removed = folder.join(STAGING);
    let _ = remove_tree(&removed);
    fs::rename(folder.join(CONTENTS), &removed)?;
    drop(file);
    remove_tree(&removed).map(|()| true)
}
