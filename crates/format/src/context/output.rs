//! What a step wrote to `$PLAYBOOK_OUTPUT`: one JSON value, or `key=value` lines.

use indexmap::IndexMap;
use playbook_protocol::Value;

use super::json;

pub const MAX_BYTES: u64 = 64 << 20;

/// `base64` and `openssl` wrap their lines at this length or more.
const MIN_WRAPPED_LINE: usize = 64;

/// Parses the output file's content. `bytes` is `None` if the file is larger than `MAX_BYTES`.
pub fn read(bytes: Option<Vec<u8>>) -> Value {
    match bytes.map(String::from_utf8) {
        Some(Ok(text)) => parse(&text),
        Some(Err(_)) => not_data("is not UTF-8"),
        None => not_data(&format!("is larger than {} MiB", MAX_BYTES >> 20)),
    }
}

/// Replaces the `$playbook.*` markers in a plugin's result with the values that they stand for. The
/// markers are described in docs/guides/writing-plugins.md.
pub fn resolve_markers(value: Value) -> Value {
    match value {
        Value::Map(entries) => match &entries[..] {
            [(Value::Text(key), Value::Text(text))] if key == "$playbook.output" => parse(text),
            [(Value::Text(key), Value::Text(why))] if key == "$playbook.not_data" => {
                Value::NotData(why.clone())
            }
            _ => Value::Map(
                entries.into_iter().map(|(key, value)| (key, resolve_markers(value))).collect(),
            ),
        },
        Value::List(items) => Value::List(items.into_iter().map(resolve_markers).collect()),
        scalar => scalar,
    }
}

fn not_data(why: &str) -> Value {
    Value::NotData(format!("$PLAYBOOK_OUTPUT {why}"))
}

fn parse(text: &str) -> Value {
    let text = text.trim_start_matches('\u{FEFF}');
    match json::parse_with_nan(text) {
        _ if text.trim().is_empty() => Value::Null,
        Ok(value) => value,
        Err(why) if text.trim_start().starts_with(['{', '[', '"']) => {
            not_data(&format!("is not JSON ({why})"))
        }
        Err(_) => pairs(text).unwrap_or_else(|why| not_data(&why.to_string())),
    }
}

/// What is wrong with `key=value` lines. The text completes "the file ...". No error quotes the
/// line, which may hold a secret that the mask does not know yet.
#[derive(Debug, thiserror::Error)]
enum PairsError {
    #[error("opens a block with `<<` on line {line}, and never ends it")]
    UnendedBlock { line: usize },
    #[error(
        "is neither JSON nor `key=value` lines, at line {line}; \
        a key has no spaces, and a value of several lines goes between `KEY<<END` and `END`"
    )]
    NotAPair { line: usize },
}

fn pairs(text: &str) -> Result<Value, PairsError> {
    let mut pairs: IndexMap<&str, String> = IndexMap::new();
    let mut previous = "";
    // A file that is appended to has a BOM before each part.
    let mut lines = text.lines().map(|line| line.trim_start_matches('\u{FEFF}')).zip(1..);
    while let Some((line, number)) = lines.next() {
        let block = line.split_once("<<").filter(|(key, _)| is_key(key));
        let pair =
            line.split_once('=').filter(|(key, _)| is_key(key) && !ends_base64(line, previous));
        if let Some((key, end)) = block {
            let body = block_until(end.trim(), lines.by_ref().map(|(line, _)| line))
                .ok_or(PairsError::UnendedBlock { line: number })?;
            pairs.insert(key.trim(), body);
        } else if let Some((key, value)) = pair {
            pairs.insert(key.trim(), value.trim_start_matches([' ', '\t']).into());
            previous = value;
        } else if !line.trim().is_empty() {
            return Err(PairsError::NotAPair { line: number });
        }
    }
    let entries =
        pairs.into_iter().map(|(key, value)| (Value::Text(key.into()), Value::Text(value)));
    Ok(Value::Map(entries.collect()))
}

/// Whether `text` can be a key. A line with several words before its `=` more likely continues the
/// value above.
fn is_key(text: &str) -> bool {
    let key = text.trim();
    !key.is_empty() && !key.contains(|c: char| c.is_whitespace() || "={[\"".contains(c))
}

/// Whether `line` only looks like a pair, and is the padded end of base64 that began in `previous`.
fn ends_base64(line: &str, previous: &str) -> bool {
    let is_base64 = |text: &str| {
        let digits = text.trim_end_matches('=');
        text.len().is_multiple_of(4)
            && digits.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/".contains(&byte))
    };
    line.ends_with('=')
        && is_base64(line)
        && previous.len() >= MIN_WRAPPED_LINE
        && is_base64(previous)
}

fn block_until<'a>(end: &str, lines: impl Iterator<Item = &'a str>) -> Option<String> {
    let mut body = Vec::new();
    for line in lines {
        if line == end && !end.is_empty() {
            return Some(body.join("\n"));
        }
        body.push(line);
    }
    None
}
