//! Detects a reserved mapping that is empty because its keys are not indented under it.

use super::keys::{SHARED, STEP_ONLY, TOP_ONLY};
use super::shape::Shape;
use super::step::each_step;
use super::{keys, search};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::{Entry, Kind, Node, Type};

/// Checks one file. Call this before files are merged, since merging changes which keys are
/// adjacent.
pub fn check(file: &Node, problems: &mut Diagnostics) {
    let profiles = file.get_entries("profiles").iter().map(|profile| &profile.value);
    for top in profiles.chain([file]) {
        for mapping in each_step(top).chain([top]) {
            for pair in mapping.entries().windows(2).filter(|pair| is_meant_for(&pair[0], &pair[1]))
            {
                let empty = pair[0].name();
                let next = pair[1].name();
                let error = Diagnostic::error(
                    &pair[1].key.span,
                    format!("`{empty}` is empty, and `{next}` is not one of its keys"),
                );
                let error = error
                    .label(format!("indent it under `{empty}`"))
                    .related(&pair[0].key.span, "this has nothing in it");
                problems.push(error.help(format!(
                    "if `{next}` is context, write `{empty}: null` or put it under `vars:`"
                )));
            }
        }
    }
}

/// Whether `holder` is blank, and `next` looks like one of its keys.
fn is_meant_for(holder: &Entry, next: &Entry) -> bool {
    let is_blank = match &holder.value.kind {
        Kind::Scalar(scalar) => scalar.ty == Type::Null && scalar.text.is_empty(),
        _ => false,
    };
    if !is_blank || keys::is_reserved(next.name()) || holder.name() == "vars" {
        return false;
    }
    let fits = |value: &Shape| {
        let is_next_line = next.key.span.line() == holder.key.span.line() + 1;
        value.admits(&next.value) && (is_next_line || !next.name().contains(char::is_lowercase))
    };
    let takes = |shape: &Shape| match shape {
        Shape::Record(groups) => keys::find(groups, next.name()).is_some(),
        Shape::MapOf(value) => fits(value),
        Shape::Matrix => fits(&search::VALUES),
        _ => false,
    };
    keys::find(&[TOP_ONLY, SHARED, STEP_ONLY], holder.name()).is_some_and(|field| {
        match &field.shape {
            Shape::Either(shapes) => shapes.iter().any(takes),
            shape => takes(shape),
        }
    })
}
