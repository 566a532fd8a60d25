//! Expands the references to environment variables, written `%ENV{ NAME }`, in a build file.

use std::ops::Range;

use playbook_sdk::Result;

use super::field::Field;

const OPEN: &str = "%ENV{";

pub struct Reference<'a> {
    pub name: &'a str,
    /// The whole reference as it is written, from `%ENV{` to `}`.
    pub spelling: &'a str,
}

/// A text with its variables expanded, and the origin of each part.
#[derive(Default)]
pub struct Expanded<'a> {
    pub text: String,
    pub segments: Vec<Segment<'a>>,
}

/// A part of an expanded text that has a single origin.
pub struct Segment<'a> {
    pub range: Range<usize>,
    /// The reference whose value fills `range`, or `None` for text that is written in the file.
    pub reference: Option<Reference<'a>>,
}

impl<'a> Expanded<'a> {
    pub fn of(field: &Field<'a>) -> Result<Self> {
        let mut expanded = Self::default();
        let mut rest = field.spelling()?;
        while let Some((at, reference)) = first_reference(rest) {
            let value = std::env::var(reference.name).map_err(|_| {
                field.error(format!("the variable `{}` is not set", reference.name), "export it")
            })?;
            expanded.push(&rest[..at], None);
            rest = &rest[at + reference.spelling.len()..];
            expanded.push(&value, Some(reference));
        }
        expanded.push(rest, None);
        Ok(expanded)
    }

    fn push(&mut self, text: &str, reference: Option<Reference<'a>>) {
        if !text.is_empty() || reference.is_some() {
            let range = self.text.len()..self.text.len() + text.len();
            self.segments.push(Segment { range, reference });
            self.text += text;
        }
    }

    /// Returns each reference, with the range of `text` that its value fills.
    pub fn references(&self) -> impl Iterator<Item = (&Range<usize>, &Reference<'a>)> {
        self.segments
            .iter()
            .filter_map(|Segment { range, reference }| Some((range, reference.as_ref()?)))
    }
}

/// Removes the spaces inside the references of `text`.
pub fn compact(mut text: &str) -> String {
    let mut compact = String::new();
    while let Some((at, reference)) = first_reference(text) {
        compact.extend([&text[..at], OPEN, reference.name, "}"]);
        text = &text[at + reference.spelling.len()..];
    }
    compact + text
}

/// Finds the first reference in `text`, and its offset.
fn first_reference(text: &str) -> Option<(usize, Reference<'_>)> {
    text.match_indices(OPEN).find_map(|(at, _)| {
        let inside = &text[at + OPEN.len()..];
        let length = inside.find(|c: char| !c.is_ascii_alphanumeric() && !"_ ".contains(c))?;
        let name = inside[..length].trim();
        (inside[length..].starts_with('}') && !name.is_empty() && !name.contains(' '))
            .then(|| (at, Reference { name, spelling: &text[at..=at + OPEN.len() + length] }))
    })
}
