//! Where things are on this machine.

use std::env;
use std::path::{Path, PathBuf};

/// Playbook's own part of the user's cache. `None` if the user has no home.
pub fn cache() -> Option<PathBuf> {
    xdg("XDG_CACHE_HOME", ".cache")
}

fn xdg(variable: &str, default: &str) -> Option<PathBuf> {
    // The XDG specification says to ignore a relative path.
    let given = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(given.or_else(|| Some(env::home_dir()?.join(default)))?.join("playbook"))
}

/// `path` with a leading `~` taken as the home folder.
pub fn expand_home(path: &str) -> PathBuf {
    match (Path::new(path).strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.into(),
    }
}
