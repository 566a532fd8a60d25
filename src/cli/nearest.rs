//! Finds the playbook of the project that the working directory is in.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use nix::unistd::geteuid;
use playbook_driver::history::History;
use playbook_protocol::{Failure, Fault};
use playbook_system::run_context::RunContext;

const NAMES: [&str; 2] = ["playbook.yml", "playbook.yaml"];

/// The nearest playbook in or above the working directory, as a relative path.
pub fn find() -> Result<PathBuf, Failure> {
    let here = env::current_dir()
        .map_err(|error| Failure::system(format!("cannot find the working directory: {error}")))?;
    for (depth, folder) in here.ancestors().enumerate() {
        // A broken link is an error, and no reason to run the playbook of a folder above.
        let found = |name: &&str| folder.join(name).symlink_metadata().is_ok();
        if let Some(name) = NAMES.into_iter().find(found) {
            if depth > 0 {
                check_owner(&folder.join(name), &here)?;
            }
            return Ok(std::iter::repeat_n("..", depth).chain([name]).collect());
        }
    }
    let message = format!("there is no playbook.yml in {} or above it", here.display());
    Err(Failure::system(message).hint("create one, or name another file"))
}

/// The runs of the working directory. If it has none, these are the runs of the nearest playbook's
/// folder, where `playbook run` starts them.
pub fn history(run: &RunContext) -> Result<History, Failure> {
    let here = History::here(run)?;
    if here.exists() {
        return Ok(here);
    }
    find().map_or(Ok(here), |playbook| History::of(run, &playbook.with_file_name("")))
}

/// Refuses a stranger's playbook above the working directory, since anyone can put one in /tmp.
fn check_owner(playbook: &Path, here: &Path) -> Result<(), Failure> {
    let owner = fs::symlink_metadata(playbook)?.uid();
    if [0, geteuid().as_raw(), fs::metadata(here)?.uid()].contains(&owner) {
        return Ok(());
    }
    let message = format!("the nearest playbook, {}, belongs to another user", playbook.display());
    Err(Failure::new(Fault::Refused, message)
        .hint("if you trust it, name it on the command line, or go to its folder"))
}
