//! As much of a source file's syntax as it takes to find markers, without running the file.

mod by_line;
mod python;

use std::sync::Arc;

use crate::diagnostic::{Source, Span};

/// A line that is not the continuation of another.
pub enum Line<'a> {
    /// A comment's text, without the comment sign.
    Comment(&'a str),
    Decorator,
    /// A top-level function, class or variable.
    Definition(&'a str),
    Other,
}

pub struct Outline<'a> {
    pub lines: Vec<(Line<'a>, Span)>,
    /// The sign that starts a comment. If the language is unknown, the sign is `None` and `lines`
    /// has no definitions.
    pub comment_sign: Option<&'static str>,
}

/// Outlines `source` in the language of `extension`, which must be in lower case.
pub fn scan<'a>(source: &'a Arc<Source>, extension: &str) -> Outline<'a> {
    let (sign, definition): (_, by_line::Definition) = match extension {
        "py" => return Outline { lines: python::scan(source), comment_sign: Some("#") },
        "sh" | "bash" => (Some("#"), by_line::bash),
        "js" | "mjs" | "cjs" => (Some("//"), by_line::javascript),
        "rb" => (Some("#"), by_line::ruby),
        "r" => (Some("#"), by_line::r),
        _ => (None, |_| None),
    };
    Outline { lines: by_line::scan(source, definition), comment_sign: sign }
}
