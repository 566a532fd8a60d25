//! Surrogate pairs: JSON writes an emoji as two `\u` escapes, which YAML does not accept.

use std::borrow::Cow;
use std::fmt::Write as _;

use serde::de::IgnoredAny;

/// If `text` is JSON, turns each surrogate pair into one `\U` escape of YAML.
pub fn join(text: &str) -> Cow<'_, str> {
    let has_pairs = text.contains("\\ud") || text.contains("\\uD");
    if !has_pairs || serde_json::from_str::<IgnoredAny>(text).is_err() {
        return text.into();
    }
    // In JSON, every backslash starts an escape, and one ASCII character follows it.
    let mut joined = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(start) = rest.find('\\') {
        if let Some(character) = pair(&rest[start..]) {
            let _ = write!(joined, "{}\\U{:08X}", &rest[..start], u32::from(character));
            rest = &rest[start + 12..];
        } else {
            joined.push_str(&rest[..start + 2]);
            rest = &rest[start + 2..];
        }
    }
    (joined + rest).into()
}

fn pair(text: &str) -> Option<char> {
    let unit = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    let character = char::decode_utf16([unit(0)?, unit(6)?]).next()?.ok()?;
    (character.len_utf16() == 2).then_some(character)
}
