//! The spellings in which a secret is likely to be printed.

use std::fmt::Write as _;

use base64::Engine as _;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE};

/// The shortest part of a secret that is masked. A shorter part would mask ordinary text, and gives
/// little away.
const MIN_PART: usize = 6;

/// Returns the patterns that mask `secret`, without line breaks.
pub fn of(secret: &str) -> Vec<Vec<u8>> {
    let mut whole = vec![secret.to_owned(), secret.trim().into()];
    let mut parts: Vec<String> = secret.lines().map(|line| line.trim().into()).collect();
    if secret.contains("://") {
        // A client drops the last `/` of a server's address before it adds a path.
        whole.push(secret.trim().trim_end_matches('/').into());
        // An error or a server's log may show only the path or the login.
        if !secret.trim().contains(char::is_whitespace) {
            parts.extend(super::credentials::in_url(secret).into_iter().map(Into::into));
        }
    }
    for kept in ["", "/", "!*'()"] {
        let encoded = percent_encoded(secret, kept);
        whole.extend([encoded.replace("%20", "+"), encoded]);
    }
    let json = serde_json::to_string(secret).unwrap_or_default();
    let json = &json[1..json.len() - 1];
    whole.extend([json.into(), json.replace('/', "\\/"), ascii_escaped(json)]);
    // Go's JSON and `| tojson` escape the characters that are special in HTML.
    for special in ["<>&", "<>&'"] {
        whole.push(special.chars().fold(json.into(), |json: String, sign| {
            json.replace(sign, &format!("\\u{:04x}", u32::from(sign)))
        }));
    }
    // Python's `repr` has its own quoting.
    let repr = json.replace("\\\"", "\"");
    whole.extend([repr.replace('\'', "\\'"), repr]);
    // A shell's `set -x` escapes single quotes.
    whole.push(secret.replace('\'', "'\\''"));
    for engine in [BASE64_STANDARD, BASE64_URL_SAFE] {
        whole.extend([secret.to_owned(), format!("{secret}\n")].map(|text| engine.encode(text)));
        // Inside a longer text, such as `user:secret`, the secret can start at any of three offsets
        // in a base64 group.
        for offset in 0..3 {
            let encoded = engine.encode(" ".repeat(offset) + secret);
            let own = (offset * 8).div_ceil(6)..(offset + secret.len()) * 8 / 6;
            parts.extend(encoded.get(own).map(Into::into));
        }
    }
    parts.retain(|part| part.len() >= MIN_PART);
    let forms = whole.into_iter().chain(parts).map(|form| form.replace(['\n', '\r'], ""));
    forms
        .filter(|form| !form.trim().is_empty() && !secret.trim().is_empty())
        .map(String::into_bytes)
        .collect()
}

fn percent_encoded(text: &str, kept: &str) -> String {
    text.bytes().fold(String::new(), |mut encoded, byte| {
        if byte.is_ascii_alphanumeric()
            || b"-._~".contains(&byte)
            || kept.as_bytes().contains(&byte)
        {
            encoded.push(byte.into());
        } else {
            let _ = write!(encoded, "%{byte:02X}");
        }
        encoded
    })
}

/// Escapes all that is not ASCII, as Python's `json` does.
fn ascii_escaped(json: &str) -> String {
    json.encode_utf16().fold(String::new(), |mut escaped, unit| {
        match u8::try_from(unit) {
            Ok(byte @ ..0x80) => escaped.push(byte.into()),
            _ => drop(write!(escaped, "\\u{unit:04x}")),
        }
        escaped
    })
}
