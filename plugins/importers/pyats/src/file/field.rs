//! A value of a build file, with the keys that lead to it.

use std::fmt::Display;

use importer_common::yaml::{Kind, Node};
use playbook_sdk::{Error, Result, Value};

#[derive(Clone)]
pub struct Field<'a> {
    pub node: &'a Node,
    /// Keys and indexes, from the top of its file.
    pub trail: Vec<Value>,
}

impl<'a> Field<'a> {
    pub fn root(node: &'a Node) -> Self {
        Self { node, trail: Vec::new() }
    }

    fn child(&self, step: impl Into<Value>, node: &'a Node) -> Self {
        Self { node, trail: self.trail.iter().cloned().chain([step.into()]).collect() }
    }

    /// The nearest key.
    pub fn key(&self) -> &str {
        self.trail.iter().rev().find_map(Value::as_str).unwrap_or_default()
    }

    /// Its line in the build file, which for a value of the snapshot is the line that names that.
    pub fn line(&self) -> usize {
        self.node.place.named_at.unwrap_or(self.node.place.line)
    }

    pub fn error(&self, message: impl Display, hint: &str) -> Error {
        self.node.place.error(message, hint)
    }

    pub fn locate(&self, error: Error) -> Error {
        Error { message: self.node.place.says(error.message), ..error }
    }

    fn is_not(&self, kind: &str, hint: &str) -> Error {
        let subject = match self.trail.last() {
            None => "the file".into(),
            Some(Value::String(key)) => format!("`{key}`"),
            Some(_) => format!("this item of `{}`", self.key()),
        };
        self.error(format!("{subject} is {kind}"), hint)
    }

    /// `None` for null too.
    pub fn get(&self, key: &str) -> Option<Self> {
        Some(self.child(key, self.node.get(key)?))
    }

    pub fn required(&self, key: &str) -> Result<Self> {
        self.get(key).ok_or_else(|| self.is_not(&format!("missing its `{key}`"), "add it"))
    }

    pub fn entries(&self) -> Result<Vec<Self>> {
        let Kind::Map(entries) = &self.node.kind else {
            return Err(self.is_not("no mapping", "write `KEY: VALUE` lines"));
        };
        Ok(entries.iter().map(|(key, node)| self.child(key.as_str(), node)).collect())
    }

    pub fn entries_of(&self, key: &str) -> Result<Vec<Self>> {
        self.get(key).map_or(Ok(Vec::new()), |field| field.entries())
    }

    pub fn items(&self) -> Result<Vec<Self>> {
        let Kind::List(items) = &self.node.kind else {
            return Err(self.is_not("no list", "start each item with `- `"));
        };
        Ok(items.iter().enumerate().map(|(index, node)| self.child(index, node)).collect())
    }

    pub fn items_of(&self, key: &str) -> Result<Vec<Self>> {
        self.get(key).map_or(Ok(Vec::new()), |field| field.items())
    }

    pub fn entries_but(&self, known: &[&str]) -> Result<Vec<Self>> {
        Ok(self.entries()?.into_iter().filter(|entry| !known.contains(&entry.key())).collect())
    }

    pub fn allow_only(&self, known: &[&str]) -> Result<()> {
        let Some(unknown) = self.entries_but(known)?.into_iter().next() else { return Ok(()) };
        let hint = format!("the keys here are {}", known.join(", "));
        Err(unknown.error(format!("the pyATS image builder has no key `{}`", unknown.key()), &hint))
    }

    /// As it is written, so that `3.10` is not 3.1.
    pub fn spelling(&self) -> Result<&'a str> {
        match &self.node.kind {
            Kind::Scalar(text, _) => Ok(text),
            Kind::Null => Err(self.is_not("empty", "give it a value, or write `''`")),
            _ => Err(self.is_not("no text", "put it in quotes")),
        }
    }

    fn boolean(&self) -> Option<bool> {
        if let Kind::Scalar(_, value) = &self.node.kind { value.as_bool() } else { None }
    }

    /// What Python makes of a boolean, where it writes one into a file.
    pub fn python_boolean(&self) -> Option<&'static str> {
        self.boolean().map(|holds| if holds { "True" } else { "False" })
    }

    pub fn flag(&self, key: &str) -> Result<bool> {
        self.get(key).map_or(Ok(false), |field| {
            field.boolean().ok_or_else(|| field.is_not("no boolean", "write true or false"))
        })
    }
}
