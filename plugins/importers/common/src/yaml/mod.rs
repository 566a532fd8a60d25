//! YAML as the other tools read it: with the types of 1.1, and the last of two equal keys. The
//! host's parser would give neither those nor lines.

mod lenient;
mod reader;
mod scalar;

use std::fmt::Display;
use std::rc::Rc;

use playbook_sdk::{Error, Result, Value};

pub use self::lenient::{line_and_reason, parse};
pub use self::scalar::Dialect;

/// Where a text is.
#[derive(Clone, Default)]
pub struct Place {
    pub file: Rc<str>,
    pub line: usize,
    /// For a template, the line of the main file that names it.
    pub named_at: Option<usize>,
}

#[derive(Clone, Default)]
pub struct Node {
    pub place: Place,
    pub kind: Kind,
}

#[derive(Clone, Default)]
pub enum Kind {
    #[default]
    Null,
    /// Its spelling, and its value.
    Scalar(String, Value),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Place {
    pub fn says(&self, message: impl Display) -> String {
        format!("{}:{}: {message}", self.file, self.line)
    }

    pub fn error(&self, message: impl Display, hint: &str) -> Error {
        Error::new(self.says(message)).hint(hint)
    }
}

impl Node {
    /// `None` for null too.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let (_, value) = self.entries().iter().find(|(name, _)| name == key)?;
        (!matches!(value.kind, Kind::Null)).then_some(value)
    }

    pub fn entries(&self) -> &[(String, Self)] {
        if let Kind::Map(entries) = &self.kind { entries } else { &[] }
    }

    pub fn map(&self, key: &str) -> Result<&[(String, Self)]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(Self { kind: Kind::Map(entries), .. }) => Ok(entries),
            Some(other) => Err(other
                .place
                .error(format!("`{key}` is no mapping"), "write `NAME: VALUE` lines")),
        }
    }

    pub fn list(&self, key: &str) -> Result<&[Self]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(Self { kind: Kind::List(items), .. }) => Ok(items),
            Some(other) => {
                Err(other.place.error(format!("`{key}` is no list"), "start each item with `- `"))
            }
        }
    }

    /// As it is written.
    pub fn spelling(&self, key: &str) -> Result<Option<&str>> {
        self.get(key).map(|value| value.spelled(key)).transpose()
    }

    pub fn spelled(&self, what: &str) -> Result<&str> {
        match &self.kind {
            Kind::Scalar(text, _) => Ok(text),
            _ => Err(self.place.error(format!("`{what}` is no text"), "put it in quotes")),
        }
    }

    pub fn required(&self, key: &str) -> Result<&str> {
        self.spelling(key)?.ok_or_else(|| self.place.error(format!("`{key}` is missing"), "add it"))
    }

    /// As JSON, with the types of YAML 1.1.
    pub fn value(&self) -> Value {
        match &self.kind {
            Kind::Null => Value::Null,
            Kind::Scalar(_, value) => value.clone(),
            Kind::List(items) => items.iter().map(Self::value).collect(),
            Kind::Map(entries) => {
                entries.iter().map(|(key, value)| (key.clone(), value.value())).collect()
            }
        }
    }
}

/// Replaces the value of `key` where it stands, or adds it.
pub fn set<T>(entries: &mut Vec<(String, T)>, key: &str, value: T) {
    match entries.iter_mut().find(|(name, _)| name == key) {
        Some((_, old)) => *old = value,
        None => entries.push((key.into(), value)),
    }
}
