//! What expressions can ask for, and why an answer may be lacking.

use crate::diagnostic::{Diagnostic, Span};
use crate::mask::Mask;
use crate::yaml::Node;

/// What expressions see beside the context.
#[derive(Clone, Copy, PartialEq)]
pub enum Root {
    Steps,
    Status,
    Env,
    Secrets,
    Facts,
}

pub(super) const ROOTS: [(&str, Root); 5] = [
    ("steps", Root::Steps),
    ("status", Root::Status),
    ("env", Root::Env),
    ("secrets", Root::Secrets),
    ("facts", Root::Facts),
];

/// Why there is no value.
pub enum Unresolved {
    Error(Box<Diagnostic>),
    /// It cannot be told before the run. A template that depends on it stays as it is.
    Unknown,
    /// It is the result of the step with this id, which was skipped.
    Skipped(String),
    /// Get this, and ask again.
    Need(Need),
}

pub enum Need {
    Secret(String),
    Fact(&'static str),
}

pub trait World {
    fn variable(&self, name: &str) -> Result<Option<Node>, Unresolved>;
    fn variable_names(&self) -> Vec<String>;
    /// What `root` has under `key`, for the template at `span`.
    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved>;
    fn provided_names(&self, root: Root) -> Vec<String>;
    /// What an expression's error leads to. A check keeps it, and goes on to find more.
    fn failed(&self, error: Diagnostic) -> Unresolved;

    /// The run's secrets. A value that an expression computes from one is added to them.
    fn mask(&self) -> &Mask;
    /// Whether any variable holds a private value.
    fn has_private_values(&self) -> bool {
        false
    }

    /// Whether the step `id` made no whole result, and what is missing of it counts as null.
    fn excuses(&self, _id: &str) -> bool {
        false
    }

    /// Called each time that an expression has a warning, so the same one may come again.
    fn warn(&self, _warning: String, _span: &Span) {}
}

impl<T: Into<Diagnostic>> From<T> for Unresolved {
    fn from(error: T) -> Self {
        Self::Error(Box::new(error.into()))
    }
}
