//! Where things are on this machine.

use std::path::{Path, PathBuf};
use std::{env, fs};

use playbook_protocol::Failure;

/// Playbook's own part of the user's cache. `None` if the user has no home.
pub fn cache() -> Option<PathBuf> {
    xdg("XDG_CACHE_HOME", ".cache")
}

/// Where compiled plugins are kept.
pub fn plugin_cache() -> Option<PathBuf> {
    Some(cache()?.join("plugins"))
}

/// Where earlier runs are remembered.
pub fn state() -> Option<PathBuf> {
    xdg("XDG_STATE_HOME", ".local/state")
}

/// Playbook's own part of the user's configuration.
pub fn configuration() -> Option<PathBuf> {
    xdg("XDG_CONFIG_HOME", ".config")
}

fn xdg(variable: &str, default: &str) -> Option<PathBuf> {
    // The XDG specification says to ignore a relative path.
    let given = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(given.or_else(|| Some(env::home_dir()?.join(default)))?.join("playbook"))
}

/// Removes what in `folder` has not changed for `most`.
pub fn remove_old(folder: &Path, most: std::time::Duration) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry
            .metadata()
            .and_then(|metadata| metadata.modified())
            .is_ok_and(|time| time.elapsed().is_ok_and(|age| age > most))
        {
            let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
    }
}

pub fn utf8(path: &Path) -> Result<&str, Failure> {
    path.to_str().ok_or_else(|| {
        Failure::system(format!("{} cannot be taken along: its name is not UTF-8", path.display()))
            .hint("rename it")
    })
}
