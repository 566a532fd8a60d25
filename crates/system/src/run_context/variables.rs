//! The environment variables that a run has inherited.

use std::ffi::{CStr, CString, OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use indexmap::IndexMap;

/// Each variable is stored as `NAME=VALUE`, so that starting a process copies none of them.
#[derive(Clone, Default)]
pub struct Variables(IndexMap<OsString, CString>);

impl Variables {
    /// As for `getenv`, the first variable of a name wins. A variable with a null byte is left out.
    pub(super) fn new(variables: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        let mut pairs = IndexMap::new();
        for (name, value) in variables {
            if let Ok(pair) = CString::new([&*name, &*value].join("=".as_ref()).into_vec()) {
                pairs.entry(name).or_insert(pair);
            }
        }
        Self(pairs)
    }

    pub fn get(&self, name: impl AsRef<OsStr>) -> Option<&OsStr> {
        self.0.get_key_value(name.as_ref()).map(|(name, pair)| value_in(pair, name))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&OsStr, &OsStr)> {
        self.pairs().map(|(name, pair)| (name, value_in(pair, name)))
    }

    /// The names that are valid UTF-8.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().filter_map(|name| name.to_str())
    }

    /// Each name with its `NAME=VALUE`, as `execve` takes it.
    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&OsStr, &CStr)> {
        self.0.iter().map(|(name, pair)| (name.as_os_str(), pair.as_c_str()))
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.0.shift_remove(OsStr::new(name));
    }
}

fn value_in<'a>(pair: &'a CStr, name: &OsStr) -> &'a OsStr {
    OsStr::from_bytes(&pair.to_bytes()[name.len() + 1..])
}
