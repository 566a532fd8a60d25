//! Gives a value from the command line the kind of the value that it replaces.

use playbook_protocol::Value;

use super::Context;
use crate::diagnostic::{Diagnostic, Span, shorten};
use crate::expression::{Expander, Root, Unresolved, World, is_whole};
use crate::mask::Mask;
use crate::yaml::{Entry, Key, Kind, Node, Scalar, Type};
use crate::{Getenv, yaml};

/// The kind that a value should have had. The text completes "must be".
#[derive(Debug, thiserror::Error)]
pub enum WrongKind {
    #[error("true or false")]
    Bool,
    #[error("a number")]
    Number,
    #[error("a list, such as `[{item}]`")]
    List { item: String },
    #[error("a mapping, such as `{{KEY: VALUE}}`")]
    Mapping,
    #[error("the key of one of its rows")]
    RowKey,
    #[error("a list or a mapping with its brackets closed, or text in quotes")]
    Unclosed,
}

/// Converts `typed`, a value from the command line, to the kind of `old`. Only a scalar other than
/// null is converted.
pub fn convert_like(typed: &Node, old: Option<&Node>) -> Result<Node, WrongKind> {
    let Some((text, old)) = typed.text().filter(|_| !typed.is_template()).zip(old) else {
        return Ok(typed.clone());
    };
    let scalar = |ty, text: &str| Node {
        kind: Kind::Scalar(Scalar { text: text.into(), ty }),
        ..typed.clone()
    };
    let word = text.trim();
    let wanted = match old.scalar_type() {
        Some(Type::Null | Type::NotData) => return Ok(typed.clone()),
        Some(Type::Template) if old.text().is_some_and(is_whole) => return Ok(typed.clone()),
        Some(Type::Text | Type::Template) => return Ok(scalar(Type::Text, text)),
        Some(Type::Bool) => {
            match yaml::flag(word).or(["0", "1"].contains(&word).then_some(word == "1")) {
                Some(flag) => return Ok(Node::from_value(&typed.span, &Value::Bool(flag))),
                None => WrongKind::Bool,
            }
        }
        Some(number) => match (Type::of_plain(word), word.parse::<f64>()) {
            (Type::Int, Ok(float)) if number == Type::Float && float.is_finite() => {
                return Ok(scalar(number, word));
            }
            (own @ (Type::Int | Type::Float), _) => return Ok(scalar(own, word)),
            (_, Ok(float)) if !word.contains(|c: char| c.is_ascii_digit()) => {
                return Ok(Node::from_value(&typed.span, &Value::Float(float)));
            }
            _ => WrongKind::Number,
        },
        None if old.is_list() => WrongKind::List { item: shorten(word, 40).into() },
        None => WrongKind::Mapping,
    };
    Err(wanted)
}

/// Returns the item of an axis that `typed` spells, or else `typed` converted to the kind that all
/// `items` share.
pub fn convert_like_items(typed: &Node, items: &[Node]) -> Result<Node, WrongKind> {
    if let Some(item) =
        items.iter().find(|item| typed.text().is_some() && item.label().text() == typed.text())
    {
        return Ok(item.clone());
    }
    if typed.text().is_some() && !typed.is_template() && items.iter().any(Node::has_row_key) {
        return Err(WrongKind::RowKey);
    }
    let mut others = items.iter().filter(|item| !item.is_null());
    let first = others.next();
    let is_alike = |item: &Node| {
        first.is_some_and(|first| {
            item.is_number() && first.is_number()
                || item.scalar_type() == first.scalar_type() && item.is_list() == first.is_list()
        })
    };
    convert_like(typed, first.filter(|_| others.all(is_alike)))
}

/// Returns `entry` with its template expanded, if the context and the environment are enough for
/// that.
pub fn evaluated(entry: &Entry, context: &Context, getenv: Getenv) -> Entry {
    let world = ContextWorld { context, getenv, mask: Mask::default() };
    if entry.value.is_template()
        && let Ok(expanded) = Expander::new(&world).expand_entry(entry)
    {
        return expanded;
    }
    entry.clone()
}

/// A world that provides only the context and the environment variables.
struct ContextWorld<'a> {
    context: &'a Context,
    getenv: Getenv<'a>,
    /// The mask stays empty, since this world provides neither secrets nor results.
    mask: Mask,
}

impl World for ContextWorld<'_> {
    fn variable(&self, name: &str) -> Result<Option<Node>, Unresolved> {
        Ok(self.context.get(&Key::text(name)).map(|entry| entry.value.clone()))
    }

    fn variable_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        match root {
            Root::Env => Ok((self.getenv)(key).map(|value| Node::new_text(span, &value))),
            _ => Err(Unresolved::Unknown),
        }
    }

    fn provided_names(&self, _: Root) -> Vec<String> {
        Vec::new()
    }

    fn mask(&self) -> &Mask {
        &self.mask
    }

    fn failed(&self, _: Diagnostic) -> Unresolved {
        Unresolved::Unknown
    }
}
