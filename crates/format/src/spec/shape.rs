//! The types with which the format's keys are declared.

use super::units;
use crate::diagnostic::one_of;
use crate::yaml::{Kind, Node};

/// The type of value that a key accepts.
#[derive(Clone, Copy)]
pub enum Shape {
    Any,
    Null,
    /// Any scalar but null, taken as it is spelled.
    Text,
    Flag,
    Count,
    Number,
    Duration,
    Size,
    /// One of these fixed words.
    Word(&'static [&'static str]),
    List(&'static Shape),
    /// A mapping with keys of the user's choice.
    MapOf(&'static Shape),
    /// A mapping of axes, which may have `sys_sampler` and then ranges.
    Matrix,
    /// A mapping with only these keys. Records that have keys in common share a group.
    Record(&'static [&'static [Field]]),
    Either(&'static [Shape]),
}

/// A reserved key. A null value counts as leaving the key out.
pub struct Field {
    pub name: &'static str,
    pub shape: Shape,
    pub required: bool,
    /// The description that editors and the manual's reference of keys show.
    pub about: &'static str,
}

pub const TEXTS: Shape = Shape::List(&Shape::Text);
pub const TEXT_OR_TEXTS: Shape = Shape::Either(&[Shape::Text, TEXTS]);

pub const fn field(name: &'static str, shape: Shape) -> Field {
    Field { name, shape, required: false, about: "" }
}

impl Field {
    pub const fn required(self) -> Self {
        Self { required: true, ..self }
    }

    pub const fn about(self, about: &'static str) -> Self {
        Self { about, ..self }
    }
}

impl Shape {
    /// Whether `node` has this shape, leaving aside what it contains.
    pub fn admits(&self, node: &Node) -> bool {
        let text = |test: &dyn Fn(&str) -> bool| node.text().is_some_and(test);
        match self {
            Self::Any => true,
            Self::Null => node.is_null(),
            Self::Text => node.text().is_some(),
            Self::Flag => text(&|text| units::flag(text).is_some()),
            Self::Count => text(&|text| text.parse::<u32>().is_ok()),
            Self::Number => text(&|text| text.parse().is_ok_and(f64::is_finite)),
            Self::Duration => text(&|text| units::duration(text).is_some()),
            Self::Size => text(&|text| units::size(text).is_some()),
            Self::Word(words) => text(&|text| words.contains(&text)),
            Self::List(_) => matches!(node.kind, Kind::List(_)),
            Self::MapOf(_) | Self::Matrix | Self::Record(_) => node.is_map(),
            Self::Either(shapes) => shapes.iter().any(|shape| shape.admits(node)),
        }
    }

    /// Describes the shape, to complete a message that ends in "must be".
    pub fn describe(&self) -> String {
        match self {
            Self::Any => "anything".into(),
            Self::Null => "null".into(),
            Self::Text => "text".into(),
            Self::Flag => "true or false".into(),
            Self::Count => "a whole number".into(),
            Self::Number => "a number".into(),
            Self::Duration => "a duration with its unit".into(),
            Self::Size => "a size".into(),
            Self::Word(words) => one_of(words.iter().copied()),
            Self::List(_) => "a list".into(),
            Self::MapOf(_) | Self::Matrix | Self::Record(_) => "a mapping".into(),
            Self::Either(shapes) => {
                let parts: Vec<_> = shapes.iter().map(Self::describe).collect();
                let plain = parts.len() == 2 && !parts.iter().any(|part| part.contains(" or "));
                parts.join(if plain { " or " } else { ", or " })
            }
        }
    }

    /// The fixed words that the shape accepts, for suggestions.
    pub fn words(&self) -> Vec<&'static str> {
        match self {
            Self::Flag => vec!["true", "false"],
            Self::Word(words) => words.to_vec(),
            Self::Either(shapes) => shapes.iter().flat_map(Self::words).collect(),
            _ => Vec::new(),
        }
    }

    pub fn example(&self) -> String {
        match self {
            Self::Any | Self::Text => "...".into(),
            Self::Null => "null".into(),
            Self::Flag => "true".into(),
            Self::Count | Self::Number => "2".into(),
            Self::Duration => "30s".into(),
            Self::Size => "512MiB".into(),
            Self::Word(words) => words[0].into(),
            Self::List(item) => format!("[{}]", item.example()),
            Self::MapOf(value) => format!("{{NAME: {}}}", value.example()),
            Self::Matrix => "{NAME: [...]}".into(),
            Self::Record(groups) => {
                let first = &groups[0][0];
                format!("{{{}: {}}}", first.name, first.shape.example())
            }
            Self::Either(shapes) => shapes[0].example(),
        }
    }
}
