//! Tells credentials from the rest of a build file, and makes them secrets of the playbook.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use playbook_sdk::{Map, Result, json};

use super::field::Field;
use super::variables::Filled;
use crate::text::{Part, Text};
use crate::url::{self, Url, sounds_secret};

/// How the variables end that hold a user's name. That is hidden like a token, which it may be,
/// but an image may well say who built it.
const USERS: [&str; 4] = ["USER", "NAME", "LOGIN", "ID"];

#[derive(Default)]
pub struct Secrets {
    /// The playbook's `secrets`.
    pub declared: Map,
    /// The values of those that have no source but this run of the importer.
    pub handed_over: BTreeMap<String, String>,
    /// The variables that hold a password, token or key.
    guarded: BTreeSet<String>,
}

impl Secrets {
    /// A user's name, password or key.
    pub fn whole(&mut self, field: &Field) -> Result<Text> {
        let filled = Filled::of(field)?;
        let all = 0..filled.text.len();
        let all = std::slice::from_ref(&all);
        self.hide(field, &filled, all, all)
    }

    /// Text whose URLs may hold credentials.
    pub fn within(&mut self, field: &Field) -> Result<Text> {
        let filled = Filled::of(field)?;
        let outline = outline(&filled);
        let (mut hidden, mut credentials) = (Vec::new(), Vec::new());
        for url in url::all(&outline) {
            if let Some(credential) = url.credential(&outline) {
                hidden.push(url.userinfo.clone());
                credentials.push(credential);
            }
            if !url.scheme.is_empty() {
                let named = filled.references().filter(|(range, reference)| {
                    sounds_secret(reference.name)
                        && (url.path.start..url.query.end).contains(&range.start)
                });
                for token in named.map(|(range, _)| range.clone()).chain(url.tokens(&outline)) {
                    hidden.push(token.clone());
                    credentials.push(token);
                }
            }
        }
        self.hide(field, &filled, &hidden, &credentials)
    }

    /// Whether text that is meant for the image gives away a credential. Ask it once all others
    /// have been read.
    pub fn leak_in(&self, filled: &Filled) -> bool {
        let outline = outline(filled);
        // A `$NAME` is filled in by Docker or a shell, and a name alone is seldom a token.
        let has_password = |url: &Url| {
            url.credential(&outline).is_some_and(|credential| {
                !url.scheme.is_empty()
                    && credential.start > url.userinfo.start
                    && !outline[credential].starts_with('$')
            })
        };
        url::all(&outline).iter().any(has_password)
            || filled.references().any(|(_, reference)| self.guarded.contains(reference.name))
    }

    /// `hidden` is left out of the public text. `credentials` lie within that, and must not even
    /// be printed in the playbook.
    fn hide(
        &mut self,
        field: &Field,
        filled: &Filled,
        hidden: &[Range<usize>],
        credentials: &[Range<usize>],
    ) -> Result<Text> {
        let touches = |ranges: &[Range<usize>], range| ranges.iter().any(|one| overlap(one, range));
        let shown = filled
            .text
            .char_indices()
            .filter(|(at, _)| !hidden.iter().any(|range| range.contains(at)));
        let public = shown.map(|(_, c)| c).collect();
        let used = filled.references().filter(|(range, _)| touches(credentials, range));
        let names = used.map(|(_, reference)| reference.name);
        let names_a_user = |name: &str| {
            !sounds_secret(name) && USERS.iter().any(|end| name.to_uppercase().ends_with(end))
        };
        self.guarded.extend(names.filter(|name| !names_a_user(name)).map(Into::into));

        let mut written = filled.origins.iter().filter(|(_, reference)| reference.is_none());
        if written.any(|(range, _)| touches(credentials, range)) {
            let mut expression = self.declare_written(field)?;
            for (range, reference) in filled.references() {
                let value = if touches(hidden, range) {
                    self.declare_variable(reference.name)
                } else {
                    json!(filled.text[range.clone()]).to_string()
                };
                expression = format!("{expression} | replace('{}', {value})", reference.spelling);
            }
            return Ok(Text { public, parts: vec![Part::Secret(expression)] });
        }
        let parts = filled.origins.iter().map(|(range, reference)| match reference {
            Some(reference) if touches(hidden, range) => {
                Part::Secret(self.declare_variable(reference.name))
            }
            _ => Part::Plain(filled.text[range.clone()].into()),
        });
        Ok(Text { public, parts: parts.collect() })
    }

    fn declare_variable(&mut self, name: &str) -> String {
        self.declared.insert(name.into(), json!({"env": name}));
        if name.starts_with(|first: char| first.is_ascii_digit()) {
            format!("secrets['{name}']")
        } else {
            format!("secrets.{name}")
        }
    }

    fn declare_written(&mut self, field: &Field) -> Result<String> {
        let (file, number) = (&*field.node.place.file, self.declared.len() + 1);
        // What came through a pipe cannot be read again.
        if file == "<stdin>" || file.starts_with("/dev/") {
            let variable = format!("PYATS_CREDENTIAL_{number}");
            self.handed_over.insert(variable.clone(), field.spelling()?.into());
            return Ok(self.declare_variable(&variable));
        }
        // No variable's name has a hyphen.
        let name = format!("written-{number}");
        self.declared.insert(name.clone(), json!({"file": file, "key": field.trail}));
        Ok(format!("secrets['{name}']"))
    }
}

/// The text in which to look for URLs. A password that should have been percent-encoded does not
/// end the URL's host there, or it would not be found.
fn outline(filled: &Filled) -> String {
    let mut outline = filled.text.clone();
    for (range, _) in filled.references() {
        let value = &filled.text[range.clone()];
        let host_follows = filled.text[range.end..].starts_with('@');
        if host_follows && filled.text[..range.start].ends_with(':') {
            outline.replace_range(range.clone(), &"x".repeat(value.len()));
        }
    }
    outline
}

fn overlap(one: &Range<usize>, other: &Range<usize>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}
