//! Lists what stands where a task generates, with the links and empty folders that a key leaves out.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use fs_err as fs;
use playbook_format::pattern::Search;

use super::scope::{Scope, is_direct, join};

/// The metadata of each path. A link that is followed has that of its target.
#[derive(Default)]
pub struct Tree {
    pub items: BTreeMap<PathBuf, Metadata>,
    /// The own metadata of each link that is followed.
    pub followed: BTreeMap<PathBuf, Metadata>,
    /// Whether a `.git` is left out.
    pub has_repository: bool,
}

/// Whether to follow the link at a path, given the link's own metadata.
type Follows<'a> = &'a dyn Fn(&Path, &Metadata) -> bool;

impl Tree {
    pub fn of(scope: &Scope, follows: Follows) -> io::Result<Self> {
        let mut tree = Self::default();
        for rule in &scope.included {
            for found in Search::matches(&scope.base, &rule.glob)? {
                let path = join(&scope.base, &found);
                if scope.covers(&path) {
                    tree.visit(path, scope, follows, &mut Vec::new())?;
                }
            }
        }
        Ok(tree)
    }

    /// `above` has the device and inode of each folder that is being visited.
    fn visit(
        &mut self,
        path: PathBuf,
        scope: &Scope,
        follows: Follows,
        above: &mut Vec<(u64, u64)>,
    ) -> io::Result<()> {
        let mut metadata = fs::symlink_metadata(&path)?;
        if metadata.is_symlink() && follows(&path, &metadata) {
            self.followed.insert(path.clone(), metadata);
            let Ok(target) = path.metadata() else { return Ok(()) };
            metadata = target;
        }
        let id = (metadata.dev(), metadata.ino());
        if above.contains(&id) {
            return Ok(());
        } else if metadata.is_dir() {
            above.push(id);
            for entry in fs::read_dir(&path)? {
                let inner = entry?.path();
                self.has_repository |= inner.ends_with(".git");
                if scope.covers(&inner) {
                    self.visit(inner, scope, follows, above)?;
                }
            }
            above.pop();
        }
        self.items.insert(path, metadata);
        Ok(())
    }
}

/// Whether the link at `link` leads to something that the task's key or outputs account for.
pub fn is_accounted_for(link: &Path, target: &Path, scopes: [&Scope; 2]) -> bool {
    let target = join(link.parent().unwrap_or(link), target);
    is_direct(&target) && scopes.iter().any(|scope| scope.covers(&target))
}
