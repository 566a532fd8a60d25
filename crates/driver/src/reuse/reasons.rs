//! Explains in a short sentence how a part of a key has changed.

use playbook_format::diagnostic::shorten;
use playbook_protocol::ProbeSubject;

use crate::environment::CONTENTS_ITEM;
use crate::store::{Items, is_digest};

/// What the items of a part are.
#[derive(Clone, Copy)]
pub enum PartKind {
    /// Keys, settings or expressions.
    Values,
    Code,
    Sources,
    ProbeSubjects,
    Generated,
    Artifacts,
}

/// Names the first item that differs, and counts the others. `None` if none does.
pub fn difference(kind: PartKind, old: &Items, new: &Items) -> Option<String> {
    let names = new.keys().chain(old.keys().filter(|name| !new.contains_key(*name)));
    let mut changed: Vec<_> = names.filter(|name| old.get(*name) != new.get(*name)).collect();
    // A package's new version explains the change of its environment's contents.
    if changed.len() > 1 && changed.iter().any(|name| name.starts_with("package ")) {
        changed.retain(|name| *name != CONTENTS_ITEM);
    }
    // A changed interpreter is named first, since it explains any changed packages.
    changed.sort_by_key(|name| {
        !matches!(ProbeSubject::parse(name), Some(ProbeSubject::Python | ProbeSubject::Program(_)))
    });
    let (name, others) = changed.split_first()?;
    let value = |items: &'_ Items| items.get(*name).filter(|value| *value != "none").cloned();
    let subject = subject(kind, name);
    let sentence = match (value(old), value(new)) {
        (None, _) => format!("{subject} is new"),
        (_, None) => format!("{subject} is gone"),
        (Some(old), Some(new)) => match shown(kind, &old).zip(shown(kind, &new)) {
            Some((old, new)) => format!("{subject} has changed from {old} to {new}"),
            None if old.get(..64) == new.get(..64) => {
                format!("the executable bit of {subject} has changed")
            }
            None => format!("{subject} has changed"),
        },
    };
    Some(if others.is_empty() {
        sentence
    } else {
        format!("{sentence} (and {} more)", others.len())
    })
}

fn subject(kind: PartKind, name: &str) -> String {
    match (kind, ProbeSubject::parse(name)) {
        (PartKind::Values, _) if name == CONTENTS_ITEM => "its environment".into(),
        (PartKind::Values, Some(ProbeSubject::Package(_))) => format!("the {name}"),
        (PartKind::Values, _) => format!("`{}`", shorten(name, 60)),
        (PartKind::Sources, _) => format!("its source {name}"),
        (PartKind::Generated, _) => format!("its output {name}"),
        (PartKind::Artifacts, _) => format!("its artifact {name}"),
        (_, Some(ProbeSubject::File(path))) => path.display().to_string(),
        (_, Some(ProbeSubject::Package(path))) => {
            format!("the package {}", path.file_name().unwrap_or_default().display())
        }
        (_, Some(ProbeSubject::Python)) => "its Python".into(),
        (PartKind::ProbeSubjects, _) => format!("the {name}"),
        (PartKind::Code, _) => format!("its {name}"),
    }
}

/// The value as a message shows it. `None` for a digest.
fn shown(kind: PartKind, value: &str) -> Option<&str> {
    value
        .strip_prefix('=')
        .or(Some(value).filter(|_| matches!(kind, PartKind::ProbeSubjects) && !is_digest(value)))
}
