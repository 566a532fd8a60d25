//! `%ENV{ NAME }`.

use std::ops::Range;

use playbook_sdk::Result;

use super::field::Field;

const OPEN: &str = "%ENV{";

pub struct Reference<'a> {
    pub name: &'a str,
    /// All of it, as it is written.
    pub spelling: &'a str,
}

/// A text with its variables filled in, and where each part came from.
#[derive(Default)]
pub struct Filled<'a> {
    pub text: String,
    /// What has no reference was written in the file.
    pub origins: Vec<(Range<usize>, Option<Reference<'a>>)>,
}

impl<'a> Filled<'a> {
    pub fn of(field: &Field<'a>) -> Result<Self> {
        let (mut filled, mut rest) = (Self::default(), field.spelling()?);
        while let Some((at, reference)) = first_reference(rest) {
            let value = std::env::var(reference.name).map_err(|_| {
                field.error(format!("the variable `{}` is not set", reference.name), "export it")
            })?;
            filled.push(&rest[..at], None);
            rest = &rest[at + reference.spelling.len()..];
            filled.push(&value, Some(reference));
        }
        filled.push(rest, None);
        Ok(filled)
    }

    fn push(&mut self, text: &str, reference: Option<Reference<'a>>) {
        if !text.is_empty() || reference.is_some() {
            self.origins.push((self.text.len()..self.text.len() + text.len(), reference));
            self.text += text;
        }
    }

    pub fn references(&self) -> impl Iterator<Item = (&Range<usize>, &Reference<'a>)> {
        self.origins.iter().filter_map(|(range, reference)| Some((range, reference.as_ref()?)))
    }
}

/// `text` with no spaces inside its references.
pub fn compact(mut text: &str) -> String {
    let mut compact = String::new();
    while let Some((at, reference)) = first_reference(text) {
        compact.extend([&text[..at], OPEN, reference.name, "}"]);
        text = &text[at + reference.spelling.len()..];
    }
    compact + text
}

fn first_reference(text: &str) -> Option<(usize, Reference<'_>)> {
    text.match_indices(OPEN).find_map(|(at, _)| {
        let inside = &text[at + OPEN.len()..];
        let length = inside.find(|c: char| !c.is_ascii_alphanumeric() && !"_ ".contains(c))?;
        let name = inside[..length].trim();
        (inside[length..].starts_with('}') && !name.is_empty() && !name.contains(' '))
            .then(|| (at, Reference { name, spelling: &text[at..=at + OPEN.len() + length] }))
    })
}
