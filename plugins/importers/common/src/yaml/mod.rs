//! YAML as the imported tools read it: scalars have the types of YAML 1.1, and the last of two
//! equal keys wins. The host's parser does neither, and returns no line numbers.

mod lenient;
mod reader;
mod scalar;

use std::fmt::Display;
use std::rc::Rc;

use playbook_sdk::{Error, Result, Value};

pub use self::lenient::{line_and_reason, parse};
pub use self::scalar::Dialect;

/// A line of an imported file, for messages.
#[derive(Clone, Default)]
pub struct Place {
    pub file: Rc<str>,
    pub line: usize,
    /// If `file` is included by the main file, the line of the main file that includes it.
    pub named_at: Option<usize>,
}

/// A YAML value with its line. The value of a mapping's entry has the line of its key.
#[derive(Clone, Default)]
pub struct Node {
    pub place: Place,
    pub kind: Kind,
}

#[derive(Clone, Default)]
pub enum Kind {
    #[default]
    Null,
    Scalar {
        /// The scalar as it is written in the file, such as `3.10`.
        spelling: String,
        /// The value that the file's dialect gives the scalar, such as the number 3.1.
        value: Value,
    },
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Place {
    /// Formats `message` as `FILE:LINE: MESSAGE`.
    pub fn message(&self, message: impl Display) -> String {
        format!("{}:{}: {message}", self.file, self.line)
    }

    pub fn error(&self, message: impl Display, hint: &str) -> Error {
        Error::new(self.message(message)).hint(hint)
    }
}

impl Node {
    /// Returns the value at `key`, unless the key is missing or null.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let (_, value) = self.entries().iter().find(|(name, _)| name == key)?;
        (!matches!(value.kind, Kind::Null)).then_some(value)
    }

    /// Returns the entries of a mapping. Any other node has none.
    pub fn entries(&self) -> &[(String, Self)] {
        if let Kind::Map(entries) = &self.kind { entries } else { &[] }
    }

    /// Returns the entries of the mapping at `key`. A missing key counts as an empty mapping.
    pub fn map(&self, key: &str) -> Result<&[(String, Self)]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(Self { kind: Kind::Map(entries), .. }) => Ok(entries),
            Some(other) => Err(other
                .place
                .error(format!("`{key}` is no mapping"), "write `NAME: VALUE` lines")),
        }
    }

    /// Returns the items of the list at `key`. A missing key counts as an empty list.
    pub fn list(&self, key: &str) -> Result<&[Self]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(Self { kind: Kind::List(items), .. }) => Ok(items),
            Some(other) => {
                Err(other.place.error(format!("`{key}` is no list"), "start each item with `- `"))
            }
        }
    }

    /// Returns the scalar at `key` as it is written, or `None` if the key is missing or null.
    pub fn spelling(&self, key: &str) -> Result<Option<&str>> {
        self.get(key).map(|value| value.spelled(key)).transpose()
    }

    /// Returns this scalar as it is written. The error for any other node calls it `what`.
    pub fn spelled(&self, what: &str) -> Result<&str> {
        match &self.kind {
            Kind::Scalar { spelling: text, .. } => Ok(text),
            _ => Err(self.place.error(format!("`{what}` is no text"), "put it in quotes")),
        }
    }

    /// Like [`Self::spelling`], but a missing key is an error.
    pub fn required(&self, key: &str) -> Result<&str> {
        self.spelling(key)?.ok_or_else(|| self.place.error(format!("`{key}` is missing"), "add it"))
    }

    /// Converts the node to JSON, with the types of YAML 1.1.
    pub fn value(&self) -> Value {
        match &self.kind {
            Kind::Null => Value::Null,
            Kind::Scalar { value, .. } => value.clone(),
            Kind::List(items) => items.iter().map(Self::value).collect(),
            Kind::Map(entries) => {
                entries.iter().map(|(key, value)| (key.clone(), value.value())).collect()
            }
        }
    }
}

/// Replaces the value of `key` without moving the entry, or appends a new entry.
pub fn set<T>(entries: &mut Vec<(String, T)>, key: &str, value: T) {
    match entries.iter_mut().find(|(name, _)| name == key) {
        Some((_, old)) => *old = value,
        None => entries.push((key.into(), value)),
    }
}
