//! Formats template values as Python does, and adds Python's methods to them.

use minijinja::value::{ValueKind, from_args};
use minijinja::{Environment, Error, State, Value};
use minijinja_contrib::pycompat;

use super::failure;
use super::mutable::entries;

/// The depth at which formatting stops, since a list may hold itself.
const MAX_DEPTH: usize = 64;

pub fn add_to(environment: &mut Environment) {
    environment.set_formatter(|output, _, value| Ok(output.write_str(&text(value))?));
    environment.set_unknown_method_callback(method);
}

/// Formats a JSON value as Python's `str` does.
pub fn python_text(value: &playbook_sdk::Value) -> String {
    text(&from_json(value))
}

pub fn from_json(value: &playbook_sdk::Value) -> Value {
    Value::from_serialize(value)
}

/// Formats a template's value as Python's `str` does.
pub fn text(value: &Value) -> String {
    if matches!(value.kind(), ValueKind::Seq | ValueKind::Iterable | ValueKind::Map) {
        repr(value, 0)
    } else {
        value.to_string()
    }
}

/// Formats a value as Python's `repr` does.
fn repr(value: &Value, depth: usize) -> String {
    let inner = |value: &Value| repr(value, depth + 1);
    match value.kind() {
        _ if depth > MAX_DEPTH => "...".into(),
        ValueKind::String => {
            let text = value.to_string();
            let quote = if text.contains('\'') && !text.contains('"') { '"' } else { '\'' };
            let escaped = text
                .replace('\\', r"\\")
                .replace('\n', r"\n")
                .replace('\r', r"\r")
                .replace('\t', r"\t");
            format!("{quote}{}{quote}", escaped.replace(quote, &format!("\\{quote}")))
        }
        ValueKind::Seq | ValueKind::Iterable => {
            let items: Vec<_> =
                value.try_iter().into_iter().flatten().map(|item| inner(&item)).collect();
            format!("[{}]", items.join(", "))
        }
        ValueKind::Map => {
            let pairs: Vec<_> = entries(value)
                .iter()
                .map(|(key, value)| format!("{}: {}", inner(key), inner(value)))
                .collect();
            format!("{{{}}}", pairs.join(", "))
        }
        _ => value.to_string(),
    }
}

/// Implements the string methods that `pycompat` lacks, and passes other calls to `pycompat`.
fn method(state: &State, value: &Value, name: &str, args: &[Value]) -> Result<Value, Error> {
    let Some(text) = value.as_str() else {
        return pycompat::unknown_method_callback(state, value, name, args);
    };
    let word = || from_args(args).map(|(word,): (&str,)| word);
    let width = || from_args(args).map(|(width,): (u16,)| usize::from(width));
    Ok(match name {
        "removeprefix" => text.strip_prefix(word()?).unwrap_or(text).into(),
        "removesuffix" => text.strip_suffix(word()?).unwrap_or(text).into(),
        "partition" => {
            let word = word()?;
            text.split_once(word)
                .map_or([text, "", ""], |(left, right)| [left, word, right])
                .into_iter()
                .collect()
        }
        "rpartition" => {
            let word = word()?;
            text.rsplit_once(word)
                .map_or(["", "", text], |(left, right)| [left, word, right])
                .into_iter()
                .collect()
        }
        "rsplit" if args.len() == 2 => {
            let (word, most): (&str, usize) = from_args(args)?;
            let parts: Vec<_> = text.rsplitn(most.saturating_add(1), word).collect();
            parts.into_iter().rev().collect()
        }
        "rsplit" => return pycompat::unknown_method_callback(state, value, "split", args),
        "index" => {
            let start = text.find(word()?).ok_or_else(|| failure("the text has no such part"))?;
            text[..start].chars().count().into()
        }
        "zfill" => format!("{text:0>0$}", width()?).into(),
        "ljust" => format!("{text:<0$}", width()?).into(),
        "rjust" => format!("{text:>0$}", width()?).into(),
        _ => return pycompat::unknown_method_callback(state, value, name, args),
    })
}
