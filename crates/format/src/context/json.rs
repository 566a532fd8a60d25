//! Contexts and results as JSON, for `run` steps and plugins. Keys become strings, and so do the
//! floats that JSON lacks: "Infinity", "-Infinity" and "NaN".

use std::borrow::Cow;
use std::io;

use indexmap::IndexMap;
use playbook_protocol::{Context, MAX_DEPTH, MAX_NODES, Value};
use serde::ser::{Error as _, Serialize, Serializer};
use serde_json::value::RawValue;

/// Stands for NaN during parsing: a valid JSON number that no program writes.
const NAN: &str = "0.0E-09999";

pub fn context_to_string(context: &Context) -> io::Result<String> {
    String::from_utf8(super::pieces(context)?.concat()).map_err(io::Error::other)
}

pub fn to_string(value: &Value) -> io::Result<String> {
    Ok(serde_json::to_string(&Json(value))?)
}

pub fn to_pretty_string(value: &Value) -> io::Result<String> {
    Ok(serde_json::to_string_pretty(&Json(value))?)
}

/// Parses JSON. Keys keep their order, and integers of any size keep their digits.
pub fn parse(text: &str) -> serde_json::Result<Value> {
    convert(serde_json::from_str(text)?, 0, &mut 0)
}

/// Like `parse`, but also accepts NaN and infinity as Python's `json` and `print` write them.
pub fn parse_with_nan(text: &str) -> serde_json::Result<Value> {
    let numbers = [("NaN", NAN), ("nan", NAN), ("Infinity", "1e999"), ("inf", "1e999")];
    let mut strict = String::with_capacity(text.len());
    let mut in_string = false;
    let mut escaped = false;
    let mut rest = text;
    while let Some(next) = rest.chars().next() {
        if let Some((word, number)) =
            numbers.iter().find(|(word, _)| !in_string && rest.starts_with(word))
        {
            strict += number;
            rest = &rest[word.len()..];
            continue;
        }
        in_string ^= next == '"' && !escaped;
        escaped = next == '\\' && !escaped;
        strict.push(next);
        rest = &rest[next.len_utf8()..];
    }
    parse(&strict)
}

fn convert(raw: &RawValue, depth: usize, nodes: &mut usize) -> serde_json::Result<Value> {
    *nodes += 1;
    if depth > MAX_DEPTH || *nodes > MAX_NODES {
        return Err(serde_json::Error::custom(format!(
            "it is past the limit of depth {MAX_DEPTH} or of {MAX_NODES} values"
        )));
    }
    let text = raw.get();
    Ok(match text.bytes().next() {
        Some(b'{') => {
            let entries: IndexMap<String, &RawValue> = serde_json::from_str(text)?;
            let entries = (entries.into_iter())
                .map(|(key, value)| Ok((Value::Text(key), convert(value, depth + 1, nodes)?)));
            Value::Map(entries.collect::<serde_json::Result<_>>()?)
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(text)?;
            let items = items.into_iter().map(|item| convert(item, depth + 1, nodes));
            Value::List(items.collect::<serde_json::Result<_>>()?)
        }
        Some(b'"') => Value::Text(serde_json::from_str(text)?),
        Some(b't' | b'f') => Value::Bool(text == "true"),
        Some(b'n') => Value::Null,
        _ if text.trim_start_matches('-') == NAN => Value::Float(f64::NAN),
        _ if text.contains(['.', 'e', 'E']) => {
            Value::Float(text.parse().map_err(serde_json::Error::custom)?)
        }
        _ => Value::integer(text),
    })
}

/// Serializes a value as JSON.
pub(super) struct Json<'a>(pub &'a Value);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Null | Value::NotData(_) => serializer.serialize_unit(),
            Value::Bool(flag) => serializer.serialize_bool(*flag),
            Value::Int(number) => serializer.serialize_i64(*number),
            Value::BigInt(digits) => RawValue::from_string(digits.clone())
                .map_err(S::Error::custom)?
                .serialize(serializer),
            Value::Float(number) if number.is_finite() => serializer.serialize_f64(*number),
            Value::Float(_) | Value::Text(_) => serializer.serialize_str(&key_text(self.0)),
            Value::List(items) => serializer.collect_seq(items.iter().map(Json)),
            Value::Map(entries) => serializer
                .collect_map(entries.iter().map(|(key, value)| (key_text(key), Json(value)))),
        }
    }
}

/// The text of a scalar as a JSON key.
pub(super) fn key_text(scalar: &Value) -> Cow<'_, str> {
    match scalar {
        Value::Text(text) | Value::BigInt(text) => text.into(),
        Value::Bool(flag) => flag.to_string().into(),
        Value::Int(number) => number.to_string().into(),
        Value::Float(number) => format!("{number:?}").replace("inf", "Infinity").into(),
        Value::Null | Value::NotData(_) | Value::List(_) | Value::Map(_) => "null".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_values_keep_their_type_order_and_size() {
        let text =
            r#"{"z":[1,1.0,-1e-6,123456789012345678901234567890],"a":{"é\n":null,"b":true}}"#;
        assert_eq!(to_string(&parse(text).unwrap()).unwrap(), text);
    }

    #[test]
    fn deeply_nested_json_is_an_error() {
        let deep = "[".repeat(100_000) + &"]".repeat(100_000);
        assert!(parse(&deep).unwrap_err().to_string().contains("limit"));
    }
}
