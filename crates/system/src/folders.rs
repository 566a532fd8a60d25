//! The folders where playbook keeps its cache, state and configuration.

use std::path::{Path, PathBuf};
use std::{env, fs};

use playbook_protocol::{Digest, Failure};

use crate::run_context::RunContext;

/// Playbook's own part of the user's cache. `None` if the user has no home.
pub fn cache(run: &RunContext) -> Option<PathBuf> {
    xdg(run, "XDG_CACHE_HOME", ".cache")
}

/// The folder of compiled plugins.
pub fn plugin_cache(run: &RunContext) -> Option<PathBuf> {
    Some(cache(run)?.join("plugins"))
}

/// The folder that holds the records of earlier runs.
pub fn state(run: &RunContext) -> Option<PathBuf> {
    xdg(run, "XDG_STATE_HOME", ".local/state")
}

/// The folder with a record of each container that may create files of another user.
pub fn ownership(run: &RunContext) -> Option<PathBuf> {
    Some(state(run)?.join("ownership-1"))
}

/// The start of the names of the working directory's records in `ownership`.
pub fn ownership_prefix() -> String {
    let here = env::current_dir().unwrap_or_default();
    format!("{:.16}.", Digest::of(here.as_os_str().as_encoded_bytes()).to_string())
}

/// The records in `ownership`: those of the working directory, or those of all folders.
pub fn ownership_records(run: &RunContext, in_all_folders: bool) -> Vec<PathBuf> {
    let Some(Ok(entries)) = ownership(run).map(fs::read_dir) else { return Vec::new() };
    let prefix = if in_all_folders { String::new() } else { ownership_prefix() };
    let is_wanted = |entry: &fs::DirEntry| {
        let name = entry.file_name();
        name.as_encoded_bytes().starts_with(prefix.as_bytes()) && !crate::draft::is_draft(&name)
    };
    entries.flatten().filter(is_wanted).map(|entry| entry.path()).collect()
}

/// Playbook's own part of the user's configuration.
pub fn configuration(run: &RunContext) -> Option<PathBuf> {
    xdg(run, "XDG_CONFIG_HOME", ".config")
}

/// The cache folder by the variables of the process, for large unnamed temporary files.
pub fn scratch() -> Option<PathBuf> {
    cache(&RunContext::from_process())
}

/// The run's HOME, or else the home folder of the process.
pub fn home(run: &RunContext) -> Option<PathBuf> {
    run.var_os("HOME").filter(|home| !home.is_empty()).map(Into::into).or_else(env::home_dir)
}

fn xdg(run: &RunContext, variable: &str, default: &str) -> Option<PathBuf> {
    // The XDG specification says to ignore a relative path.
    let given = run.var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(given.or_else(|| Some(home(run)?.join(default)))?.join("playbook"))
}

/// Removes the entries of `folder` that have not changed for `max_age`.
pub fn remove_old(folder: &Path, max_age: std::time::Duration) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry
            .metadata()
            .and_then(|metadata| metadata.modified())
            .is_ok_and(|time| time.elapsed().is_ok_and(|age| age > max_age))
        {
            let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
    }
}

/// Returns `path` as text, or a failure for the user if the path is not UTF-8.
pub fn utf8(path: &Path) -> Result<&str, Failure> {
    path.to_str().ok_or_else(|| {
        Failure::system(format!("{} cannot be taken along: its name is not UTF-8", path.display()))
            .hint("rename it")
    })
}
