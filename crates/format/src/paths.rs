//! Resolves paths as a playbook writes them: with `~`, `..` and symlinks.

use std::path::{Component, Path, PathBuf};
use std::{env, fs};

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// `path` with a leading `~` taken as the home folder.
pub fn expand_home(path: &str) -> PathBuf {
    match (Path::new(path).strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.into(),
    }
}

/// What `written` stands for, seen from `base`.
pub fn locate(base: &Path, written: &str) -> PathBuf {
    resolve(&base.join(expand_home(written)))
}

/// `path` made absolute, with symlinks and `..` resolved. It need not exist.
pub fn resolve(path: &Path) -> PathBuf {
    trace(path).path
}

#[derive(Default)]
pub struct Trace {
    pub path: PathBuf,
    /// Each symlink on the way, and where it leads in the end.
    pub links: Vec<(PathBuf, PathBuf)>,
}

pub fn trace(path: &Path) -> Trace {
    let mut trace = Trace::default();
    if path.is_relative() {
        trace.path = env::current_dir().unwrap_or_default();
    }
    trace.follow(path, &mut 0);
    trace
}

impl Trace {
    fn follow(&mut self, path: &Path, followed: &mut usize) {
        for component in path.components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir => drop(self.path.pop()),
                _ => self.path.push(component),
            }
            if *followed < MAX_LINKS
                && let Ok(target) = fs::read_link(&self.path)
            {
                *followed += 1;
                let link = self.path.clone();
                self.path.pop();
                self.follow(&target, followed);
                self.links.push((link, self.path.clone()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_followed_where_the_end_is_missing() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::create_dir_all(root.join("a/b")).unwrap();
        symlink("a/b", root.join("link")).unwrap();
        symlink("/nowhere", root.join("dangling")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        assert_eq!(locate(&root, "link/../new"), root.join("a/new"));
        assert_eq!(locate(&root, "missing/../link/new"), root.join("a/b/new"));
        assert_eq!(locate(&root, "dangling/x"), Path::new("/nowhere/x"));
        assert_eq!(locate(&root, "loop"), root.join("loop"));
    }
}
