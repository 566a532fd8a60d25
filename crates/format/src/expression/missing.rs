//! The errors for a path that leads to no usable value.

use indexmap::IndexMap;

use super::world::{ROOTS, World};
use crate::diagnostic::{Diagnostic, Span, did_you_mean, one_of};
use crate::yaml::Node;

/// The error for a path with an unknown name or key, with a likely fix.
pub fn missing(
    world: &dyn World,
    path: &[String],
    variables: &IndexMap<&str, Node>,
    span: &Span,
) -> Diagnostic {
    let mut parent = variables.get(path[0].as_str());
    let mut depth = 1;
    while let Some(inner) = parent.zip(path.get(depth)).and_then(|(node, key)| node.child(key)) {
        parent = Some(inner);
        depth += 1;
    }
    let root = ROOTS.iter().find(|(name, _)| *name == path[0]).filter(|_| depth == 1);
    let (message, wanted, names) = match (parent, root) {
        (None, _) => {
            let names =
                world.variable_names().into_iter().chain(ROOTS.map(|(name, _)| name.into()));
            (format!("unknown name `{}`", path[0]), &path[0], names.collect())
        }
        (Some(_), Some((name, root))) => {
            (format!("`{name}` has no `{}`", path[1]), &path[1], world.provided_names(*root))
        }
        (Some(parent), None) => {
            let message = format!(
                "`{}` is {}, with no `{}` in it",
                path[..depth].join("."),
                parent.describe(),
                path[depth]
            );
            (
                message,
                &path[depth],
                parent.entries().iter().map(|entry| entry.name().to_owned()).collect::<Vec<_>>(),
            )
        }
    };
    let names = || names.iter().map(String::as_str);
    let hyphenated = names()
        .find(|name| name.strip_prefix(wanted.as_str()).is_some_and(|rest| rest.starts_with('-')));
    let fix = hyphenated.map(|name| match parent {
        Some(_) => format!("`-` subtracts: write `[\"{name}\"]` after what holds it, or rename it"),
        None => format!("`-` subtracts: rename `{name}`, or read it from the step's context"),
    });
    let fix =
        fix.or_else(|| did_you_mean(wanted, names())).unwrap_or_else(|| match names().count() {
            1..=8 if parent.is_some() => format!("use {}", one_of(names())),
            _ => "define it, or add `| default(...)`".into(),
        });
    Diagnostic::error(span, message).label(fix)
}

/// The error for a path that leads to or through a part of a result that is not data.
pub fn not_data(
    path: &[String],
    variables: &IndexMap<&str, Node>,
    span: &Span,
) -> Option<Diagnostic> {
    let mut node = variables.get(path[0].as_str())?;
    for depth in 1..=path.len() {
        if let Some(why) = node.why_not_data() {
            let error = Diagnostic::error(
                span,
                format!("`{}` is not data: {why}", path[..depth].join(".")),
            );
            return Some(
                error.label("have the step save it to a file, and return the file's path"),
            );
        }
        node = node.child(path.get(depth)?)?;
    }
    None
}
