//! Says in a few words how a part of a key has changed.

use playbook_format::diagnostic::shorten;
use playbook_protocol::ProbeSubject;

use crate::store::Items;

/// What the items of a part are.
#[derive(Clone, Copy)]
pub enum Kind {
    /// Keys, settings or expressions.
    Values,
    Code,
    Sources,
    Subjects,
    Generated,
    Artifacts,
}

/// Names the first item that differs, and counts the others. `None` if none does.
pub fn difference(kind: Kind, old: &Items, new: &Items) -> Option<String> {
    let names = new.keys().chain(old.keys().filter(|name| !new.contains_key(*name)));
    let mut changed: Vec<_> = names.filter(|name| old.get(*name) != new.get(*name)).collect();
    // Another interpreter brings other packages, and is then the news.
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

fn subject(kind: Kind, name: &str) -> String {
    match (kind, ProbeSubject::parse(name)) {
        (Kind::Values, _) => format!("`{}`", shorten(name, 60)),
        (Kind::Sources, _) => format!("its source {name}"),
        (Kind::Generated, _) => format!("its output {name}"),
        (Kind::Artifacts, _) => format!("its artifact {name}"),
        (_, Some(ProbeSubject::File(path))) => path.display().to_string(),
        (_, Some(ProbeSubject::Package(path))) => {
            format!("the package {}", path.file_name().unwrap_or_default().display())
        }
        (_, Some(ProbeSubject::Python)) => "its Python".into(),
        (Kind::Subjects, _) => format!("the {name}"),
        (Kind::Code, _) => format!("its {name}"),
    }
}

/// `None` for a digest.
fn shown(kind: Kind, value: &str) -> Option<&str> {
    let is_digest =
        value.get(..64).is_some_and(|start| start.bytes().all(|byte| byte.is_ascii_hexdigit()));
    value.strip_prefix('=').or(Some(value).filter(|_| matches!(kind, Kind::Subjects) && !is_digest))
}
