//! Parses a file once for all the tasks that read it, and again whenever the file has changed.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::hash::Hash;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use playbook_format::diagnostic::Diagnostic;
use playbook_protocol::Failure;
use playbook_system::bounded;

use crate::store::FileStat;

const MAX_BYTES: u64 = 64 << 20;

/// The values of type `T` that files have been parsed into, under options of type `O`.
pub struct FileCache<O, T>(RefCell<HashMap<(PathBuf, O), Parsed<T>>>);

struct Parsed<T> {
    stat: FileStat,
    /// The file's contents, while the file is so new that another change might keep its times.
    unsettled: Option<Vec<u8>>,
    value: Result<T, Diagnostic>,
}

impl<O, T> Default for FileCache<O, T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<O: Clone + Eq + Hash, T: Clone> FileCache<O, T> {
    /// The value of the file at `path` as it is now. Errors call the file `name`.
    pub fn get(
        &self,
        path: &Path,
        name: &str,
        options: &O,
        parse: impl FnOnce(Vec<u8>) -> Result<T, Diagnostic>,
    ) -> Result<T, Diagnostic> {
        let unreadable = |error| unreadable(name, &error);
        let (file, stat) = open(path).map_err(unreadable)?;
        let key = (path.to_owned(), options.clone());
        let mut cache = self.0.borrow_mut();
        let known = cache.get(&key);
        if let Some(known) = known.filter(|known| known.stat == stat && known.unsettled.is_none()) {
            return known.value.clone();
        }
        let is_settled = stat.settled_for().is_some();
        let mut bytes = Vec::new();
        file.take(MAX_BYTES).read_to_end(&mut bytes).map_err(unreadable)?;
        let unsettled = (!is_settled).then(|| bytes.clone());
        let value = match known {
            Some(known) if known.unsettled.as_ref() == Some(&bytes) => known.value.clone(),
            _ => parse(bytes),
        };
        cache.insert(key, Parsed { stat, unsettled, value: value.clone() });
        value
    }
}

/// Opens a regular file. Opening it also makes NFS ask the server for its times.
fn open(path: &Path) -> io::Result<(File, FileStat)> {
    let (file, metadata) = bounded::open(path)?;
    bounded::check_size(metadata.len(), MAX_BYTES)?;
    Ok((file, FileStat::of(&metadata)))
}

fn unreadable(name: &str, error: &io::Error) -> Failure {
    let failure = Failure::invalid(format!("cannot read {name}: {error}"));
    match error.kind() {
        io::ErrorKind::NotFound => failure.hint("check the path, and the folder you are in"),
        _ => failure,
    }
}
