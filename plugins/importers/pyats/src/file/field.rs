//! Typed access to the values of a build file, with errors that name the key and the line.

use std::fmt::Display;

use importer_common::yaml::{Kind, Node};
use playbook_sdk::{Error, Result, Value};

/// A value of a build file, with the keys that lead to it.
#[derive(Clone)]
pub struct Field<'a> {
    pub node: &'a Node,
    /// The keys and indexes that lead from the top of the file to the value.
    pub key_path: Vec<Value>,
}

impl<'a> Field<'a> {
    pub fn root(node: &'a Node) -> Self {
        Self { node, key_path: Vec::new() }
    }

    fn child(&self, step: impl Into<Value>, node: &'a Node) -> Self {
        Self { node, key_path: self.key_path.iter().cloned().chain([step.into()]).collect() }
    }

    /// Returns the innermost key that leads to the value.
    pub fn key(&self) -> &str {
        self.key_path.iter().rev().find_map(Value::as_str).unwrap_or_default()
    }

    /// Returns the value's line in the build file. A value of the snapshot has the line of
    /// `snapshot`.
    pub fn line(&self) -> usize {
        self.node.place.named_at.unwrap_or(self.node.place.line)
    }

    pub fn error(&self, message: impl Display, hint: &str) -> Error {
        self.node.place.error(message, hint)
    }

    /// Prefixes the message of `error` with the value's file and line.
    pub fn locate(&self, error: Error) -> Error {
        Error { message: self.node.place.message(error.message), ..error }
    }

    fn invalid(&self, kind: &str, hint: &str) -> Error {
        let subject = match self.key_path.last() {
            None => "the file".into(),
            Some(Value::String(key)) => format!("`{key}`"),
            Some(_) => format!("this item of `{}`", self.key()),
        };
        self.error(format!("{subject} is {kind}"), hint)
    }

    /// Returns the value at `key`, unless the key is missing or null.
    pub fn get(&self, key: &str) -> Option<Self> {
        Some(self.child(key, self.node.get(key)?))
    }

    pub fn required(&self, key: &str) -> Result<Self> {
        self.get(key).ok_or_else(|| self.invalid(&format!("missing its `{key}`"), "add it"))
    }

    pub fn entries(&self) -> Result<Vec<Self>> {
        let Kind::Map(entries) = &self.node.kind else {
            return Err(self.invalid("no mapping", "write `KEY: VALUE` lines"));
        };
        Ok(entries.iter().map(|(key, node)| self.child(key.as_str(), node)).collect())
    }

    pub fn entries_of(&self, key: &str) -> Result<Vec<Self>> {
        self.get(key).map_or(Ok(Vec::new()), |field| field.entries())
    }

    pub fn items(&self) -> Result<Vec<Self>> {
        let Kind::List(items) = &self.node.kind else {
            return Err(self.invalid("no list", "start each item with `- `"));
        };
        Ok(items.iter().enumerate().map(|(index, node)| self.child(index, node)).collect())
    }

    pub fn items_of(&self, key: &str) -> Result<Vec<Self>> {
        self.get(key).map_or(Ok(Vec::new()), |field| field.items())
    }

    pub fn entries_except(&self, known: &[&str]) -> Result<Vec<Self>> {
        Ok(self.entries()?.into_iter().filter(|entry| !known.contains(&entry.key())).collect())
    }

    pub fn allow_only(&self, known: &[&str]) -> Result<()> {
        let Some(unknown) = self.entries_except(known)?.into_iter().next() else { return Ok(()) };
        let hint = format!("the keys here are {}", known.join(", "));
        Err(unknown.error(format!("the pyATS image builder has no key `{}`", unknown.key()), &hint))
    }

    /// Returns the scalar as it is written, so that `3.10` does not become 3.1.
    pub fn spelling(&self) -> Result<&'a str> {
        match &self.node.kind {
            Kind::Scalar { spelling: text, .. } => Ok(text),
            Kind::Null => Err(self.invalid("empty", "give it a value, or write `''`")),
            _ => Err(self.invalid("no text", "put it in quotes")),
        }
    }

    fn boolean(&self) -> Option<bool> {
        if let Kind::Scalar { value, .. } = &self.node.kind { value.as_bool() } else { None }
    }

    /// If the value is a boolean, returns the text that Python writes for it.
    pub fn python_boolean(&self) -> Option<&'static str> {
        self.boolean().map(|is_truthy| if is_truthy { "True" } else { "False" })
    }

    pub fn flag(&self, key: &str) -> Result<bool> {
        self.get(key).map_or(Ok(false), |field| {
            field.boolean().ok_or_else(|| field.invalid("no boolean", "write true or false"))
        })
    }
}
