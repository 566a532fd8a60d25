//! Hides the queries of URLs, since a token may stand in one under any name.

use std::collections::HashMap;

use playbook_protocol::Digest;

/// Starts the digest that stands for a query. A query may choose the file, so two URLs that differ
/// in more than their credentials must stay different.
const HIDDEN: &str = "hidden-";
const DIGEST_LENGTH: usize = 12;

/// The parts of a parameter's name that show it to be a credential, or to belong to a signature.
const CREDENTIAL_PARTS: [&str; 11] = [
    "accessid",
    "accesskey",
    "apikey",
    "credential",
    "keypairid",
    "password",
    "secret",
    "signature",
    "token",
    "xamz",
    "xgoog",
];

/// The whole names of such parameters. The short ones are Azure's.
const CREDENTIAL_NAMES: [&str; 8] = ["auth", "expires", "jwt", "se", "sig", "ske", "skt", "st"];

fn is_credential(parameter: &str) -> bool {
    let name = parameter.split('=').next().unwrap_or_default();
    let name = name.to_lowercase().replace(['-', '_'], "");
    CREDENTIAL_NAMES.contains(&&*name) || CREDENTIAL_PARTS.iter().any(|part| name.contains(part))
}

/// Replaces each URL of `text`, from its host to the end of its query.
fn replace_urls(text: &str, mut replace: impl FnMut(&str) -> String) -> String {
    let mut replaced = String::new();
    let mut rest = text;
    while let Some(at) = rest.find("://") {
        let (before, after) = rest.split_at(at + 3);
        let end = after.find(|c: char| c.is_whitespace() || "\"'`<>#\\".contains(c));
        // Punctuation at the end belongs to the sentence or the list around the URL.
        let url = after[..end.unwrap_or(after.len())].trim_end_matches([')', ',', '.', ':', ';']);
        replaced += before;
        replaced += &if before.ends_with("file://") { url.into() } else { replace(url) };
        rest = &after[url.len()..];
    }
    replaced + rest
}

fn without_credentials(url: &str) -> String {
    let Some((address, query)) = url.split_once('?') else { return url.into() };
    let kept: Vec<_> = query.split('&').filter(|it| !is_credential(it)).collect();
    if kept.is_empty() { address.into() } else { format!("{address}?{}", kept.join("&")) }
}

fn hidden(url: &str) -> String {
    let url = without_credentials(url);
    let is_hidden =
        |query: &str| query.strip_prefix(HIDDEN).is_some_and(|it| it.len() == DIGEST_LENGTH);
    match url.split_once('?') {
        Some((address, query)) if !is_hidden(query) => {
            let digest = Digest::of(query.as_bytes()).to_string();
            format!("{address}?{HIDDEN}{digest:.DIGEST_LENGTH$}")
        }
        _ => url,
    }
}

/// The URLs of `text` that have a query, by their hidden form.
fn by_hidden_form(text: &str) -> HashMap<String, String> {
    let mut urls = HashMap::new();
    replace_urls(text, |url| {
        if url.contains('?') {
            urls.entry(hidden(url)).or_insert_with(|| url.into());
        }
        String::new()
    });
    urls
}

pub fn hide(text: &str) -> String {
    replace_urls(text, hidden)
}

/// Hides the queries that `restore` can take from `known`. Any other loses only its credentials.
pub fn hide_known(text: &str, known: &str) -> String {
    let known = by_hidden_form(known);
    replace_urls(text, |url| {
        let hidden = hidden(url);
        if known.contains_key(&hidden) { hidden } else { without_credentials(url) }
    })
}

/// Gives each URL of `text` the query that it has in `known`.
pub fn restore(text: &str, known: &str) -> String {
    let known = by_hidden_form(known);
    replace_urls(text, |url| known.get(url).map_or(url, String::as_str).into())
}
