//! Resolves paths as a playbook writes them: with `~`, `..` and symlinks.

use std::path::{Component, Path, PathBuf};
use std::{env, fs};

/// The most symlinks that are followed in one path, as in Linux.
const MAX_LINKS: usize = 40;

/// Replaces a leading `~` with the home folder.
pub fn expand_home(path: &str) -> PathBuf {
    if path.starts_with('~')
        && let Ok(rest) = Path::new(path).strip_prefix("~")
        && let Some(home) = env::home_dir()
    {
        return home.join(rest);
    }
    path.into()
}

/// Resolves a path that a playbook has `written`, relative to `base`.
pub fn locate(base: &Path, written: &str) -> PathBuf {
    resolve(&base.join(expand_home(written)))
}

/// Makes `path` absolute, and resolves symlinks and `..`. The path need not exist.
pub fn resolve(path: &Path) -> PathBuf {
    trace(path).path
}

/// The relative path that leads from `base` to `path`. Both must be resolved.
pub fn between(base: &Path, path: &Path) -> PathBuf {
    let shared = base.iter().zip(path).take_while(|(ours, theirs)| ours == theirs).count();
    let climbs = base.iter().skip(shared).map(|_| "..".as_ref());
    climbs.chain(path.iter().skip(shared)).collect()
}

/// A resolved path, and the symlinks that led to it.
#[derive(Default)]
pub struct Trace {
    pub path: PathBuf,
    /// Each symlink on the way, with its final target.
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
            // The path so far is resolved, so only a new name can be a link.
            if matches!(component, Component::Normal(_))
                && *followed < MAX_LINKS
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
    fn symlinks_are_resolved_in_a_path_that_does_not_exist() {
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
