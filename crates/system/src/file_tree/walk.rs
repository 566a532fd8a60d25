//! Finds the entries of a tree on this machine.

use std::io;
use std::path::{Path, PathBuf};

use playbook_format::pattern::Ignore;

use super::LocalEntry;

/// Yields a root and all below it, each folder before its contents. A walk follows no link, and
/// continues after an error.
pub struct Walk<'a> {
    /// The path and the name of each entry that is still to be visited.
    pending: Vec<(PathBuf, PathBuf)>,
    /// Why the folder that was yielded last could not be listed.
    unlisted: Option<Unreadable>,
    skips: Box<dyn Fn(&Path) -> bool + Send + 'a>,
    ignore: Option<&'a Ignore>,
}

/// An entry that a [`Walk`] could not read.
#[derive(Debug)]
pub struct Unreadable {
    pub path: PathBuf,
    pub name: PathBuf,
    /// Whether this is a folder that was found, but whose contents could not be listed.
    pub is_unlisted: bool,
    pub source: io::Error,
}

impl<'a> Walk<'a> {
    /// Starts a walk at `root`. `name` is the root's path in the tree that is sent, and starts the
    /// name of every entry.
    pub fn new(root: PathBuf, name: PathBuf) -> Self {
        let skips = Box::new(|_: &Path| false);
        Self { pending: vec![(root, name)], unlisted: None, skips, ignore: None }
    }

    /// Leaves out each path that `skips` accepts, and all below it, without looking at it.
    #[must_use]
    pub fn skipping(self, skips: impl Fn(&Path) -> bool + Send + 'a) -> Self {
        Self { skips: Box::new(skips), ..self }
    }

    /// Leaves out the names that `ignore` excludes. An excluded folder is still visited if an
    /// exception could match something in it.
    #[must_use]
    pub fn ignoring(self, ignore: &'a Ignore) -> Self {
        Self { ignore: Some(ignore), ..self }
    }

    fn visit(&mut self, path: &Path, name: &Path) -> io::Result<Option<LocalEntry>> {
        let excluded_by = self.ignore.filter(|ignore| ignore.excludes(name));
        if excluded_by.is_some_and(|ignore| !ignore.may_include_within(name)) || (self.skips)(path)
        {
            return Ok(None);
        }
        let Some(found) = LocalEntry::at(path, name)? else { return Ok(None) };
        if !found.metadata.is_dir() {
            return Ok(excluded_by.is_none().then_some(found));
        }
        match list(path, name) {
            Ok(children) => self.pending.extend(children),
            Err(source) => {
                self.unlisted = Some(Unreadable {
                    path: path.into(),
                    name: name.into(),
                    is_unlisted: true,
                    source,
                });
            }
        }
        Ok(Some(found))
    }
}

impl Iterator for Walk<'_> {
    type Item = Result<LocalEntry, Unreadable>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(unlisted) = self.unlisted.take() {
            return Some(Err(unlisted));
        }
        loop {
            let (path, name) = self.pending.pop()?;
            match self.visit(&path, &name) {
                Ok(None) => {}
                Ok(Some(found)) => return Some(Ok(found)),
                Err(source) => {
                    return Some(Err(Unreadable { path, name, is_unlisted: false, source }));
                }
            }
        }
    }
}

fn list(folder: &Path, name: &Path) -> io::Result<Vec<(PathBuf, PathBuf)>> {
    fs_err::read_dir(folder)?
        .map(|child| child.map(|child| (child.path(), name.join(child.file_name()))))
        .collect()
}
