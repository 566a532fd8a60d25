//! What expressions can look up, and why a lookup may have no value.

use std::path::PathBuf;

use super::{Bindings, FileQuery, LargeValues};
use crate::diagnostic::{Diagnostic, Span};
use crate::mask::Mask;
use crate::yaml::Node;

/// A name that expressions can read beside the context's variables.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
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

/// Why a lookup or an expression has no value.
pub enum Unresolved {
    Error(Box<Diagnostic>),
    /// The value cannot be known before the run. A template that depends on it stays unexpanded.
    Unknown,
    /// The value is the result of the step with this id, which was skipped.
    Skipped(String),
    /// The caller must fetch something, and then expand again.
    Need(Need),
}

/// Something that is fetched only when an expression uses it.
pub enum Need {
    Secret(String),
    Fact(&'static str),
    /// The policy's verdict on reading this path.
    Review(PathBuf),
}

/// Everything outside an expression: the variables, the roots and the handling of errors.
pub trait World {
    fn variable(&self, name: &str) -> Result<Option<Node>, Unresolved>;
    fn variable_names(&self) -> Vec<String>;
    /// The value of `root` under `key`, for the template at `span`.
    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved>;
    fn provided_names(&self, root: Root) -> Vec<String>;
    /// The value of a call of `table` or `glob`, for the template at `span`.
    fn read(&self, _query: &FileQuery, _span: &Span) -> Result<Node, Unresolved> {
        Err(Unresolved::Unknown)
    }
    /// Handles an expression's error. A check records the error, and goes on to find more.
    fn failed(&self, error: Diagnostic) -> Unresolved;

    /// In a sub-workflow, the values of the templates that the including step has passed.
    fn bindings(&self) -> Option<&Bindings> {
        None
    }

    /// The run's secrets. A value that an expression computes from a secret is added to the mask.
    fn mask(&self) -> &Mask;
    /// Whether any variable holds a private value.
    fn has_private_values(&self) -> bool {
        false
    }

    /// Whether the step `id` produced no whole result, and the missing parts count as null.
    fn missing_result_is_null(&self, _id: &str) -> bool {
        false
    }

    /// Where expansions share their large values with those of other tasks.
    fn large_values(&self) -> Option<&LargeValues> {
        None
    }

    /// Called each time that an expression raises a warning, so the same warning may repeat.
    fn warn(&self, _warning: String, _span: &Span) {}
}

impl<T: Into<Diagnostic>> From<T> for Unresolved {
    fn from(error: T) -> Self {
        Self::Error(Box::new(error.into()))
    }
}
