//! The data that contexts and results are made of.

use std::cell::Cell;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

/// How deeply lists and mappings may nest, in a file and in a result.
pub const MAX_DEPTH: usize = 128;

/// How many values a file or a result may hold.
pub const MAX_NODES: usize = 5_000_000;

/// A mapping's entries, in the order they were written. The keys are scalars.
pub type Entries = Vec<(Value, Value)>;

/// A piece of a context or of a result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    Null,
    Bool(bool),
    Int(i64),
    /// The decimal digits of an integer that does not fit `Int`.
    BigInt(String),
    Float(f64),
    Text(String),
    List(#[serde(deserialize_with = "deserialize_nested")] Vec<Value>),
    Map(#[serde(deserialize_with = "deserialize_nested")] Entries),
    /// A part of a result that cannot be passed on, with the reason. A step that gets this value
    /// inside a mapping sees null.
    NotData(String),
}

impl Value {
    /// Finds each `NotData`, and returns the positions that lead to it together with its reason.
    pub fn parts_not_data(&self) -> Vec<(Vec<usize>, &str)> {
        let children: Vec<&Self> = match self {
            Self::NotData(reason) => return vec![(Vec::new(), reason)],
            Self::List(items) => items.iter().collect(),
            Self::Map(entries) => entries.iter().map(|(_, value)| value).collect(),
            _ => return Vec::new(),
        };
        let mut parts = Vec::new();
        for (position, child) in children.into_iter().enumerate() {
            for (mut path, reason) in child.parts_not_data() {
                path.insert(0, position);
                parts.push((path, reason));
            }
        }
        parts
    }

    /// The list item or mapping value at `position`.
    pub fn child_mut(&mut self, position: usize) -> Option<&mut Self> {
        match self {
            Self::List(items) => items.get_mut(position),
            Self::Map(entries) => entries.get_mut(position).map(|(_, value)| value),
            _ => None,
        }
    }

    /// The integer that `digits`, decimal with an optional sign, stand for.
    pub fn integer(digits: &str) -> Self {
        digits.parse().map_or_else(
            |_| {
                let sign = if digits.starts_with('-') { "-" } else { "" };
                let magnitude = digits.trim_start_matches(['+', '-', '0']);
                Self::BigInt(format!("{sign}{magnitude}"))
            },
            Self::Int,
        )
    }
}

/// Deserializes with a limit on recursion. A step can write to its own agent's channel, and must
/// not be able to overflow the driver's stack that way.
fn deserialize_nested<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
    let depth = DEPTH.get();
    if depth > 2 * MAX_DEPTH {
        return Err(D::Error::custom("nested too deeply"));
    }
    DEPTH.set(depth + 1);
    let value = T::deserialize(deserializer);
    DEPTH.set(depth);
    value
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame;

    #[test]
    fn integers_of_any_size_keep_their_value() {
        assert_eq!(Value::integer("+0755"), Value::Int(755));
        assert_eq!(
            Value::integer("-0018446744073709551616"),
            Value::BigInt("-18446744073709551616".into())
        );
    }

    #[test]
    fn endless_nesting_is_an_error() {
        let one_level = frame::to_bytes(&Value::List(vec![Value::Null])).unwrap();
        let endless = one_level[..2].repeat(1_000_000);
        assert!(frame::from_bytes::<Value>(&endless).is_err());
    }
}
