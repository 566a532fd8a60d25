//! Ruby's rules for the truth, text and merging of YAML values.

use importer_common::yaml::{Kind, Node};
use playbook_sdk::Value;

pub trait Ruby {
    /// Whether the value at `key` is true in Ruby, where only false and null are not.
    fn is_truthy(&self, key: &str) -> bool;

    /// Formats the value as Ruby's `to_s` does.
    fn text(&self) -> String;

    /// Formats the value as Ruby's `inspect` does.
    fn inspect(&self) -> String;

    /// Converts the value to JSON without its null keys, which a merge ignores.
    fn data(&self) -> Value;

    /// Overrides this document with a `later` one. Mappings are merged, and lists are concatenated.
    fn merge(&mut self, later: Self);
}

impl Ruby for Node {
    fn is_truthy(&self, key: &str) -> bool {
        self.get(key).is_some_and(|value| {
            !matches!(value.kind, Kind::Scalar { value: Value::Bool(false), .. })
        })
    }

    fn text(&self) -> String {
        match &self.kind {
            Kind::Null => String::new(),
            Kind::Scalar { value: Value::String(text), .. } => text.clone(),
            _ => self.inspect(),
        }
    }

    fn inspect(&self) -> String {
        let join = |parts: Vec<String>| parts.join(", ");
        let pair =
            |(key, value): &(String, Self)| format!("{}=>{}", Value::from(&**key), value.inspect());
        match &self.kind {
            Kind::Null => "nil".into(),
            Kind::Scalar { value, .. } => value.to_string(),
            Kind::List(items) => format!("[{}]", join(items.iter().map(Self::inspect).collect())),
            Kind::Map(entries) => format!("{{{}}}", join(entries.iter().map(pair).collect())),
        }
    }

    fn data(&self) -> Value {
        match &self.kind {
            Kind::Null => Value::Null,
            Kind::Scalar { value, .. } => value.clone(),
            Kind::List(items) => items.iter().map(Self::data).collect(),
            Kind::Map(entries) => {
                let set = entries.iter().filter(|(_, value)| !matches!(value.kind, Kind::Null));
                set.map(|(key, value)| (key.clone(), value.data())).collect()
            }
        }
    }

    fn merge(&mut self, later: Self) {
        match (&mut self.kind, later.kind) {
            (_, Kind::Null) => {}
            (Kind::List(own), Kind::List(more)) => own.extend(more),
            (Kind::Map(own), Kind::Map(more)) => {
                for (key, value) in more {
                    match own.iter_mut().find(|(name, _)| *name == key) {
                        Some((_, old)) => old.merge(value),
                        None => own.push((key, value)),
                    }
                }
            }
            (_, kind) => *self = Self { place: later.place, kind },
        }
    }
}
