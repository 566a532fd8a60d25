//! Finds the credentials in a build file, and declares them as secrets of the playbook.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use playbook_sdk::{Map, Result, json};

use super::field::Field;
use super::variables::{Expanded, Segment};
use crate::text::{Part, Text};
use crate::url::{self, Url, looks_secret};

/// The suffixes of variables that hold a user's name. A name in a URL is hidden, since it may be a
/// token, but `env` and `cmds` may use the variable, since an image may record who built it.
const USER_SUFFIXES: [&str; 4] = ["USER", "NAME", "LOGIN", "ID"];

#[derive(Default)]
pub struct Secrets {
    /// The playbook's `secrets`.
    pub declared: Map,
    /// The values of the secrets that the run cannot read from any source, by their variables.
    pub values: BTreeMap<String, String>,
    /// The variables that hold a password, token or key.
    credential_variables: BTreeSet<String>,
}

impl Secrets {
    /// Reads a value that is a credential as a whole: a user's name, a password or a key.
    pub fn read_credential(&mut self, field: &Field) -> Result<Text> {
        let expanded = Expanded::of(field)?;
        let all = 0..expanded.text.len();
        let all = std::slice::from_ref(&all);
        self.hide(field, &expanded, all, all)
    }

    /// Reads a text whose URLs may hold credentials, and hides those parts.
    pub fn read_with_urls(&mut self, field: &Field) -> Result<Text> {
        let expanded = Expanded::of(field)?;
        let searchable = searchable(&expanded);
        let mut hidden = Vec::new();
        let mut credentials = Vec::new();
        for url in url::all(&searchable) {
            if let Some(credential) = url.credential(&searchable) {
                hidden.push(url.userinfo.clone());
                credentials.push(credential);
            }
            if !url.scheme.is_empty() {
                let named = expanded.references().filter(|(range, reference)| {
                    looks_secret(reference.name)
                        && (url.path.start..url.query.end).contains(&range.start)
                });
                for token in named.map(|(range, _)| range.clone()).chain(url.tokens(&searchable)) {
                    hidden.push(token.clone());
                    credentials.push(token);
                }
            }
        }
        self.hide(field, &expanded, &hidden, &credentials)
    }

    /// Whether a text that is meant for the image contains a credential. Call this only after all
    /// other values have been read, since they determine which variables are credentials.
    pub fn leaks_credential(&self, expanded: &Expanded) -> bool {
        let searchable = searchable(expanded);
        // Docker or a shell expands a `$NAME` later, and a user's name alone is seldom a token.
        let has_password = |url: &Url| {
            url.credential(&searchable).is_some_and(|credential| {
                !url.scheme.is_empty()
                    && credential.start > url.userinfo.start
                    && !searchable[credential].starts_with('$')
            })
        };
        url::all(&searchable).iter().any(has_password)
            || expanded
                .references()
                .any(|(_, reference)| self.credential_variables.contains(reference.name))
    }

    /// Splits a text into public and secret parts. The `hidden` ranges are left out of the public
    /// text. The `credentials` ranges lie within those, and must not even be printed in the
    /// playbook.
    fn hide(
        &mut self,
        field: &Field,
        expanded: &Expanded,
        hidden: &[Range<usize>],
        credentials: &[Range<usize>],
    ) -> Result<Text> {
        let touches = |ranges: &[Range<usize>], range| ranges.iter().any(|one| overlap(one, range));
        let shown = expanded
            .text
            .char_indices()
            .filter(|(at, _)| !hidden.iter().any(|range| range.contains(at)));
        let public = shown.map(|(_, c)| c).collect();
        let used = expanded.references().filter(|(range, _)| touches(credentials, range));
        let names = used.map(|(_, reference)| reference.name);
        let names_a_user = |name: &str| {
            !looks_secret(name)
                && USER_SUFFIXES.iter().any(|end| name.to_uppercase().ends_with(end))
        };
        self.credential_variables.extend(names.filter(|name| !names_a_user(name)).map(Into::into));

        let mut written = expanded.segments.iter().filter(|segment| segment.reference.is_none());
        if written.any(|segment| touches(credentials, &segment.range)) {
            let mut expression = self.declare_written(field)?;
            for (range, reference) in expanded.references() {
                let value = if touches(hidden, range) {
                    self.declare_variable(reference.name)
                } else {
                    json!(expanded.text[range.clone()]).to_string()
                };
                expression = format!("{expression} | replace('{}', {value})", reference.spelling);
            }
            return Ok(Text { public, parts: vec![Part::Secret(expression)] });
        }
        let parts = expanded.segments.iter().map(|Segment { range, reference }| match reference {
            Some(reference) if touches(hidden, range) => {
                Part::Secret(self.declare_variable(reference.name))
            }
            _ => Part::Plain(expanded.text[range.clone()].into()),
        });
        Ok(Text { public, parts: parts.collect() })
    }

    /// Declares the variable `name` as a secret, and returns the expression for its value.
    fn declare_variable(&mut self, name: &str) -> String {
        self.declared.insert(name.into(), json!({"env": name}));
        if name.starts_with(|first: char| first.is_ascii_digit()) {
            format!("secrets['{name}']")
        } else {
            format!("secrets.{name}")
        }
    }

    /// Declares a value that is written in the file as a secret, and returns the expression for it.
    fn declare_written(&mut self, field: &Field) -> Result<String> {
        let file = &*field.node.place.file;
        let number = self.declared.len() + 1;
        // The run cannot read a pipe again, so the value is passed in a variable.
        if file == "<stdin>" || file.starts_with("/dev/") {
            let variable = format!("PYATS_CREDENTIAL_{number}");
            self.values.insert(variable.clone(), field.spelling()?.into());
            return Ok(self.declare_variable(&variable));
        }
        // The hyphen keeps this name apart from the secrets that are named after variables.
        let name = format!("written-{number}");
        self.declared.insert(name.clone(), json!({"file": file, "key": field.key_path}));
        Ok(format!("secrets['{name}']"))
    }
}

/// Returns the text in which to search for URLs. A password from a variable is replaced by `x`s,
/// since a character such as an unencoded `/` would end the host early and hide the password.
fn searchable(expanded: &Expanded) -> String {
    let mut searchable = expanded.text.clone();
    for (range, _) in expanded.references() {
        let value = &expanded.text[range.clone()];
        let host_follows = expanded.text[range.end..].starts_with('@');
        if host_follows && expanded.text[..range.start].ends_with(':') {
            searchable.replace_range(range.clone(), &"x".repeat(value.len()));
        }
    }
    searchable
}

fn overlap(one: &Range<usize>, other: &Range<usize>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}
