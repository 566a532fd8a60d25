//! The tree of a YAML document, and the methods that read it.

use std::sync::Arc;

use playbook_protocol::Value;

use super::{Children, Scalar, Type};
use crate::diagnostic::{Span, shorten};

/// A value and where it was written. Clones share their contents, and so do aliases.
#[derive(Clone, Debug)]
pub struct Node {
    pub span: Span,
    pub kind: Kind,
}

#[derive(Clone, Debug)]
pub enum Kind {
    Scalar(Scalar),
    List(Children<Node>),
    /// A mapping's entries in the file's order, with `<<` merged in. Keys are unique scalars.
    Map(Children<Entry>),
}

/// One key of a mapping, with its value.
#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Node,
    pub value: Node,
}

/// The identity of a mapping's key: `0x1` and `1` are the same key, but `1` and `"1"` are not.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(Type, Arc<str>);

impl Key {
    pub fn text(name: &str) -> Self {
        Self(Type::Text, name.into())
    }
}

impl Node {
    pub fn new_text(span: &Span, text: &str) -> Self {
        Self {
            span: span.clone(),
            kind: Kind::Scalar(Scalar { text: text.into(), ty: Type::Text }),
        }
    }

    /// Converts `value` to a tree in which every node has `span`.
    pub fn from_value(span: &Span, value: &Value) -> Self {
        let scalar = |ty, text: &str| Kind::Scalar(Scalar { text: text.into(), ty });
        let kind = match value {
            Value::Null => scalar(Type::Null, "null"),
            Value::Bool(flag) => scalar(Type::Bool, &flag.to_string()),
            Value::Int(number) => scalar(Type::Int, &number.to_string()),
            Value::BigInt(digits) => scalar(Type::Int, digits),
            Value::Float(number) => scalar(
                Type::Float,
                &format!("{number:?}").replace("inf", ".inf").replace("NaN", ".nan"),
            ),
            Value::Text(text) => scalar(Type::Text, text),
            Value::NotData(why) => scalar(Type::NotData, why),
            Value::List(items) => {
                Kind::List(items.iter().map(|item| Self::from_value(span, item)).collect())
            }
            Value::Map(entries) => Kind::Map(
                entries.iter().map(|(key, value)| Entry::from_values(span, key, value)).collect(),
            ),
        };
        Self { span: span.clone(), kind }
    }

    /// The span of the list item whose text is `item`, or else the node's own span.
    pub fn span_of(&self, item: Option<&str>) -> &Span {
        &self.items().iter().find(|node| item.is_some() && node.text() == item).unwrap_or(self).span
    }

    /// What stands for this value in the name of a task: the key of a sheet's row, and for any other
    /// value the value itself.
    pub fn label(&self) -> &Self {
        let key = self.entries().iter().find(|entry| entry.key.span.is_key_column);
        key.map_or(self, |key| &key.value)
    }

    /// Whether this is a row of a sheet that was read with a `key`.
    pub fn has_row_key(&self) -> bool {
        self.entries().iter().any(|entry| entry.key.span.is_key_column)
    }

    pub fn is_template(&self) -> bool {
        self.scalar_type() == Some(Type::Template)
    }

    pub fn has_templates(&self) -> bool {
        self.summary().has_templates
    }

    /// Whether any scalar passes `test`, at any depth and including keys.
    pub fn any_scalar(&self, test: &impl Fn(&Scalar) -> bool) -> bool {
        match &self.kind {
            Kind::Scalar(scalar) => test(scalar),
            Kind::List(items) => items.iter().any(|item| item.any_scalar(test)),
            Kind::Map(entries) => entries
                .iter()
                .any(|entry| entry.key.any_scalar(test) || entry.value.any_scalar(test)),
        }
    }

    pub fn is_number(&self) -> bool {
        matches!(self.scalar_type(), Some(Type::Int | Type::Float))
    }

    /// A mapping's value by key, or a list's item by index. Unlike `get`, this returns null values.
    pub fn child(&self, key: &str) -> Option<&Self> {
        self.entry(key)
            .map(|entry| &entry.value)
            .or_else(|| self.items().get(key.parse::<usize>().ok()?))
    }

    pub fn located_text(&self) -> Option<(String, Span)> {
        Some((self.text()?.into(), self.span.clone()))
    }

    pub fn is_list(&self) -> bool {
        matches!(self.kind, Kind::List(_))
    }

    pub fn scalar_type(&self) -> Option<Type> {
        match &self.kind {
            Kind::Scalar(scalar) => Some(scalar.ty),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        self.scalar_type() == Some(Type::Null)
    }

    /// The text of any scalar but null, spelled as it was written.
    pub fn text(&self) -> Option<&str> {
        match &self.kind {
            Kind::Scalar(scalar) if !matches!(scalar.ty, Type::Null | Type::NotData) => {
                Some(&scalar.text)
            }
            _ => None,
        }
    }

    pub fn why_not_data(&self) -> Option<&str> {
        match &self.kind {
            Kind::Scalar(scalar) if scalar.ty == Type::NotData => Some(&scalar.text),
            _ => None,
        }
    }

    /// The items of a list, and none for anything else.
    pub fn items(&self) -> &[Node] {
        match &self.kind {
            Kind::List(items) => items,
            _ => &[],
        }
    }

    /// The items of a list, or a lone value as if it were a list of one.
    pub fn one_or_many(&self) -> &[Node] {
        match &self.kind {
            Kind::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.one_or_many().iter().filter_map(Self::text)
    }

    /// The entries of a mapping, and none for anything else.
    pub fn entries(&self) -> &[Entry] {
        match &self.kind {
            Kind::Map(entries) => entries,
            _ => &[],
        }
    }

    pub fn is_map(&self) -> bool {
        matches!(self.kind, Kind::Map(_))
    }

    pub fn entry(&self, name: &str) -> Option<&Entry> {
        self.entries().iter().find(|entry| entry.name() == name)
    }

    /// The value of `name` in a mapping, unless it is absent or null.
    pub fn get(&self, name: &str) -> Option<&Node> {
        let value = &self.entry(name)?.value;
        (!value.is_null()).then_some(value)
    }

    pub fn get_text(&self, name: &str) -> Option<&str> {
        self.get(name)?.text()
    }

    pub fn get_items(&self, name: &str) -> &[Node] {
        self.get(name).map_or(&[], Self::items)
    }

    pub fn get_entries(&self, name: &str) -> &[Entry] {
        self.get(name).map_or(&[], Self::entries)
    }

    /// The value of `name` in a mapping, or else the node itself. This reads short forms, as
    /// `docker: ubuntu` stands for `docker: {image: ubuntu}`.
    pub fn get_or_self(&self, name: &str) -> Option<&Node> {
        if self.is_map() { self.get(name) } else { Some(self) }
    }

    pub fn to_value(&self) -> Value {
        match &self.kind {
            Kind::Scalar(scalar) => scalar.value(),
            Kind::List(items) => Value::List(items.iter().map(Self::to_value).collect()),
            Kind::Map(entries) => Value::Map(entries.iter().map(Entry::to_values).collect()),
        }
    }

    /// Describes the node for a message, as in "must be text, not a list".
    pub fn describe(&self) -> String {
        match &self.kind {
            Kind::Scalar(scalar) if scalar.ty == Type::Null => "null".into(),
            Kind::Scalar(scalar) if scalar.ty == Type::NotData => "a value that is not data".into(),
            Kind::Scalar(scalar) if scalar.text.is_empty() => "empty text".into(),
            Kind::Scalar(scalar) => format!("`{}`", shorten(&scalar.text, 40)),
            Kind::List(_) => "a list".into(),
            Kind::Map(_) => "a mapping".into(),
        }
    }
}

impl Entry {
    pub fn from_values(span: &Span, key: &Value, value: &Value) -> Self {
        Self { key: Node::from_value(span, key), value: Node::from_value(span, value) }
    }

    /// This entry with the label of its value. See `Node::label`.
    #[must_use]
    pub fn labelled(&self) -> Self {
        Self { key: self.key.clone(), value: self.value.label().clone() }
    }

    /// The key as it is spelled.
    pub fn name(&self) -> &str {
        match &self.key.kind {
            Kind::Scalar(scalar) => &scalar.text,
            _ => "",
        }
    }

    pub fn identity(&self) -> Key {
        match &self.key.kind {
            Kind::Scalar(scalar) if scalar.ty == Type::Text => Key(Type::Text, scalar.text.clone()),
            Kind::Scalar(scalar) => Key(scalar.ty, format!("{:?}", scalar.value()).into()),
            _ => Key::text(""),
        }
    }

    pub fn to_values(&self) -> (Value, Value) {
        (self.key.to_value(), self.value.to_value())
    }
}
