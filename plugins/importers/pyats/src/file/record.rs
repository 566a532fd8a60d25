//! Makes the copy of a build file that the image keeps. The copy is built from the parsed values,
//! since a comment may hold a password too.

use importer_common::yaml::{Kind, Node};
use playbook_sdk::Value;

use super::variables::compact;
use crate::url;

const MASK: &str = "********";

/// Converts `node` to JSON, with its credentials masked and its variables not expanded.
pub fn record(node: &Node) -> Value {
    match &node.kind {
        Kind::Scalar { spelling: text, value: Value::String(_) } => {
            without_credentials(text).into()
        }
        Kind::Scalar { spelling: text, value: Value::Number(number) }
            if number.to_string() != *text =>
        {
            text.as_str().into()
        }
        Kind::List(items) => items.iter().map(record).collect(),
        Kind::Map(entries) => {
            let entry = |(key, value): &(String, Node)| match (key.as_str(), &value.kind) {
                ("username" | "password" | "ssh_key", Kind::Scalar { .. }) => {
                    (key.clone(), MASK.into())
                }
                _ => (key.clone(), record(value)),
            };
            entries.iter().map(entry).collect()
        }
        _ => node.value(),
    }
}

fn without_credentials(written: &str) -> String {
    let text = compact(written);
    let mut masked = text.clone();
    for url in url::all(&text).iter().rev() {
        let login = url.credential(&text).map(|_| url.userinfo.start..url.userinfo.end - 1);
        for range in login.into_iter().chain(url.tokens(&text)).rev() {
            masked.replace_range(range, MASK);
        }
    }
    if masked == text { written.into() } else { masked }
}
