//! Creates nodes, and derives changed copies of trees.

use std::borrow::Cow;
use std::collections::HashMap;

use playbook_protocol::Value;

use super::{Entry, Kind, Node, Scalar, Type};
use crate::diagnostic::Span;

impl Node {
    pub fn new_template(span: &Span, text: &str) -> Self {
        Self {
            span: span.clone(),
            kind: Kind::Scalar(Scalar { text: text.into(), ty: Type::Template }),
        }
    }

    pub fn new_list(span: &Span, items: impl IntoIterator<Item = Self>) -> Self {
        Self { span: span.clone(), kind: Kind::List(items.into_iter().collect()) }
    }

    pub fn new_map(span: &Span, entries: impl IntoIterator<Item = Entry>) -> Self {
        Self { span: span.clone(), kind: Kind::Map(entries.into_iter().collect()) }
    }

    /// Returns a copy of this mapping with `key` set to `value`.
    #[must_use]
    pub fn with(&self, key: &str, value: Self) -> Self {
        let mut entries = self.entries().to_vec();
        match entries.iter_mut().find(|entry| entry.name() == key) {
            Some(entry) => entry.value = value,
            None => entries.push(Entry::named(key, value)),
        }
        Self::new_map(&self.span, entries)
    }

    #[must_use]
    pub fn without(&self, keys: &[&str]) -> Self {
        Self::new_map(
            &self.span,
            self.entries().iter().filter(|entry| !keys.contains(&entry.name())).cloned(),
        )
    }

    /// Returns a copy of this list in which each item that is a list is replaced by its items.
    #[must_use]
    pub fn spliced(&self) -> Self {
        Self::new_list(&self.span, self.items().iter().flat_map(Self::one_or_many).cloned())
    }

    /// Merges two mappings. `merge` gives the value of each key that both have. If either node is
    /// not a mapping, the result is `higher`.
    #[must_use]
    pub fn combined(&self, higher: &Self, merge: &dyn Fn(&str, &Self, &Self) -> Self) -> Self {
        if !self.is_map() || !higher.is_map() {
            return higher.clone();
        }
        let mut entries = self.entries().to_vec();
        let positions: HashMap<_, _> = entries.iter().map(Entry::identity).zip(0..).collect();
        for entry in higher.entries() {
            match positions.get(&entry.identity()) {
                Some(&position) => {
                    let lower: &Entry = &entries[position];
                    entries[position] = Entry {
                        key: entry.key.clone(),
                        value: merge(entry.name(), &lower.value, &entry.value),
                    };
                }
                None => entries.push(entry.clone()),
            }
        }
        Self::new_map(&higher.span, entries)
    }

    /// Merges `higher` into this node: mappings at any depth, while any other value is replaced.
    #[must_use]
    pub fn merged(&self, higher: &Self) -> Self {
        self.combined(higher, &|_, lower, higher| lower.merged(higher))
    }

    /// Returns a copy in which each template is null, or is left out if it is an item of a list.
    #[must_use]
    pub fn without_templates(&self) -> Self {
        match &self.kind {
            Kind::List(items) if self.has_templates() => Self::new_list(
                &self.span,
                items.iter().filter(|item| !item.is_template()).map(Self::without_templates),
            ),
            Kind::Map(entries) if self.has_templates() => Self::new_map(
                &self.span,
                entries.iter().map(|entry| Entry {
                    key: entry.key.clone(),
                    value: entry.value.without_templates(),
                }),
            ),
            _ if self.is_template() => Self::from_value(&self.span, &Value::Null),
            _ => self.clone(),
        }
    }

    /// The node as text: a scalar as it was spelled, and anything else as JSON.
    pub fn spelled(&self) -> Cow<'_, str> {
        let quoted = |text: &str| serde_json::to_string(text).unwrap_or_default();
        let inner = |node: &Self| match node.scalar_type().map(|_| node.to_value()) {
            None | Some(Value::Null | Value::NotData(_)) => node.spelled().into_owned(),
            Some(Value::Bool(flag)) => flag.to_string(),
            Some(Value::Int(number)) => number.to_string(),
            Some(Value::BigInt(digits)) => digits,
            Some(Value::Float(number)) if number.is_finite() => format!("{number:?}"),
            _ => quoted(&node.spelled()),
        };
        match &self.kind {
            Kind::Scalar(_) => self.text().unwrap_or("null").into(),
            Kind::List(items) => {
                format!("[{}]", items.iter().map(inner).collect::<Vec<_>>().join(",")).into()
            }
            Kind::Map(entries) => {
                let pairs: Vec<_> = entries
                    .iter()
                    .map(|entry| format!("{}:{}", quoted(entry.name()), inner(&entry.value)))
                    .collect();
                format!("{{{}}}", pairs.join(",")).into()
            }
        }
    }
}

impl Entry {
    pub fn named(name: &str, value: Node) -> Self {
        Self { key: Node::new_text(&value.span, name), value }
    }
}
