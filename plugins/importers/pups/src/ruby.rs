//! What Ruby makes of a value.

use importer_common::yaml::{Kind, Node};
use playbook_sdk::Value;

pub trait Ruby {
    /// All is true but false and null.
    fn holds(&self, key: &str) -> bool;

    /// As `to_s`.
    fn text(&self) -> String;

    fn inspect(&self) -> String;

    /// Without the keys that are null, which a merge passes over.
    fn data(&self) -> Value;

    /// Lays a later document over this one. Lists are joined.
    fn merge(&mut self, later: Self);
}

impl Ruby for Node {
    fn holds(&self, key: &str) -> bool {
        self.get(key)
            .is_some_and(|value| !matches!(value.kind, Kind::Scalar(_, Value::Bool(false))))
    }

    fn text(&self) -> String {
        match &self.kind {
            Kind::Null => String::new(),
            Kind::Scalar(_, Value::String(text)) => text.clone(),
            _ => self.inspect(),
        }
    }

    fn inspect(&self) -> String {
        let join = |parts: Vec<String>| parts.join(", ");
        let pair =
            |(key, value): &(String, Self)| format!("{}=>{}", Value::from(&**key), value.inspect());
        match &self.kind {
            Kind::Null => "nil".into(),
            Kind::Scalar(_, value) => value.to_string(),
            Kind::List(items) => format!("[{}]", join(items.iter().map(Self::inspect).collect())),
            Kind::Map(entries) => format!("{{{}}}", join(entries.iter().map(pair).collect())),
        }
    }

    fn data(&self) -> Value {
        match &self.kind {
            Kind::Null => Value::Null,
            Kind::Scalar(_, value) => value.clone(),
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
