//! Truth, equality and order of values, and access to their items and attributes.

use std::cmp::Ordering;

use minijinja::value::ValueKind;
use minijinja::{Error, ErrorKind, Value};

use super::number::{Number, is_formatted};
use crate::diagnostic::{did_you_mean, shorten};
use crate::yaml::flag;

pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidOperation, message.into())
}

/// Fails for a value that is absent, and for a part of a result that is not data.
pub fn require(value: &Value) -> Result<&Value, Error> {
    match value.kind() {
        ValueKind::Undefined => Err(ErrorKind::UndefinedError.into()),
        ValueKind::Invalid => {
            // minijinja shows the error inside an invalid value only as part of this text.
            let shown = value.to_string();
            let why = shown.split_once("invalid operation: ").map_or(&*shown, |(_, why)| why);
            Err(invalid(why.strip_suffix('>').unwrap_or(why)))
        }
        _ => Ok(value),
    }
}

/// How a message refers to a value.
pub fn show(value: &Value) -> String {
    match value.kind() {
        ValueKind::Undefined => "a missing value".into(),
        ValueKind::None => "null".into(),
        ValueKind::String => format!("the text {:?}", shorten(&value.to_string(), 40)),
        ValueKind::Seq | ValueKind::Iterable => "a list".into(),
        ValueKind::Map => "a mapping".into(),
        ValueKind::Invalid => "a value that is not data".into(),
        ValueKind::Bool => value.is_true().to_string(),
        _ => shorten(&value.to_string(), 60).into(),
    }
}

pub fn is_list(value: &Value) -> bool {
    matches!(value.kind(), ValueKind::Seq | ValueKind::Iterable)
}

/// Whether `value` counts as true. The rules are Jinja's, except that a text which spells false or
/// zero is false.
pub fn holds(value: &Value) -> bool {
    let Some(text) = value.as_str() else { return value.is_true() };
    let is_zero = || Number::parse(text).is_some_and(|number| number.float() == 0.0);
    !text.is_empty() && flag(text.trim()) != Some(false) && !is_zero()
}

/// A text equals the number or the boolean that it spells. Two texts are compared as texts.
pub fn equal(left: &Value, right: &Value) -> bool {
    let same_number = |left: Option<Number>, right: Option<Number>| {
        left.zip(right).and_then(|(left, right)| left.compare(&right)) == Some(Ordering::Equal)
    };
    match (left.kind(), right.kind()) {
        (ValueKind::Number, ValueKind::Number | ValueKind::String) => {
            same_number(Number::of(left), Number::of(right))
        }
        (ValueKind::Bool, ValueKind::String) => {
            flag(right.to_string().trim()) == Some(left.is_true())
                || equal(&u8::from(left.is_true()).into(), right)
        }
        (ValueKind::String, ValueKind::Number | ValueKind::Bool) => equal(right, left),
        (ValueKind::Map, ValueKind::Map) => {
            let at = |map: &Value, key: &Value| map.get_item(key).unwrap_or_default();
            left.len() == right.len()
                && items(left).iter().all(|key| equal(&at(left, key), &at(right, key)))
        }
        _ if is_list(left) && is_list(right) => {
            let left = items(left);
            let right = items(right);
            left.len() == right.len() && left.iter().zip(&right).all(|(a, b)| equal(a, b))
        }
        _ => left == right,
    }
}

/// Orders two values. Returns `None` if either is NaN, which passes no ordering test.
pub fn order(left: &Value, right: &Value) -> Result<Option<Ordering>, Error> {
    match (Number::of(left), Number::of(right)) {
        (Some(left), Some(right)) => return Ok(left.compare(&right)),
        (None, None) => {}
        _ => return Err(unordered(left, right)),
    }
    match (left.kind(), right.kind()) {
        (ValueKind::String, ValueKind::String) => {
            check_text_order(&[left, right].map(|text| text.as_str().unwrap_or_default()))?;
            Ok(Some(left.cmp(right)))
        }
        (ValueKind::Bool, ValueKind::Bool) => Ok(Some(left.cmp(right))),
        _ if is_list(left) && is_list(right) => {
            let left = items(left);
            let right = items(right);
            for (left, right) in left.iter().zip(&right) {
                match order(left, right)? {
                    Some(Ordering::Equal) => {}
                    decided => return Ok(decided),
                }
            }
            Ok(Some(left.len().cmp(&right.len())))
        }
        _ => Err(unordered(left, right)),
    }
}

/// Fails if `texts` are numbers from a spreadsheet, which their letters would put in a wrong order.
/// Letters give the right order if no number is negative and all have their digits in the same places.
pub fn check_text_order(texts: &[&str]) -> Result<(), Error> {
    let is_numeric = |text: &&str| is_formatted(text) || Number::parse(text).is_some();
    if !texts.iter().all(is_numeric) {
        return Ok(());
    }
    let shape = |text: &str| text.replace(|c: char| c.is_ascii_digit(), "0");
    let is_odd = |text: &&str| text.starts_with('-') || shape(text) != shape(texts[0]);
    match texts.iter().find(|text| is_formatted(text)) {
        Some(text) if texts.iter().any(is_odd) => Err(formatted_number(text)),
        _ => Ok(()),
    }
}

pub fn formatted_number(text: &str) -> Error {
    invalid(format!(
        "the text {:?} is no number: write it with a decimal point, and without separators of thousands",
        shorten(text, 40)
    ))
}

pub fn unordered(left: &Value, right: &Value) -> Error {
    invalid(format!("there is no order between {} and {}", show(left), show(right)))
}

pub fn contains(container: &Value, item: &Value) -> Result<bool, Error> {
    match container.as_str() {
        Some(text) => Ok(text.contains(&item.to_string())),
        None if container.as_object().is_some() => {
            Ok(container.try_iter()?.any(|other| equal(&other, item)))
        }
        None => Err(invalid(format!("`in` cannot look inside {}", show(container)))),
    }
}

/// The items of a list, or the keys of a mapping.
pub fn items(value: &Value) -> Vec<Value> {
    value.try_iter().map(Iterator::collect).unwrap_or_default()
}

/// The items that a filter works on. minijinja would take null for an empty list.
pub fn items_for(filter: &str, value: &Value) -> Result<Vec<Value>, Error> {
    match require(value)?.try_iter() {
        Ok(items) if !value.is_none() => Ok(items.collect()),
        _ => Err(invalid(format!("`{filter}` takes a list, not {}", show(value)))),
    }
}

/// The value at a path such as `result.scores.0`, or undefined if there is none.
pub fn attribute(item: &Value, path: &str) -> Value {
    let whole = item.get_attr(path).unwrap_or_default();
    if !whole.is_undefined() {
        return whole;
    }
    let Some((first, rest)) = path.split_once('.') else {
        let by_index = path.parse().ok().and_then(|index: i64| item.get_item(&index.into()).ok());
        return by_index.unwrap_or_default();
    };
    match attribute(item, first) {
        inner if inner.kind() == ValueKind::Invalid => inner,
        inner => attribute(&inner, rest),
    }
}

/// Each item's value at `path`. If no item has one, `path` is taken for a misspelling.
pub fn attributes(items: &[Value], path: &str) -> Result<Vec<Value>, Error> {
    let values: Vec<_> = items.iter().map(|item| attribute(item, path)).collect();
    if !values.is_empty() && values.iter().all(Value::is_undefined) {
        return Err(invalid(format!("no item has `{path}`")));
    }
    Ok(values)
}

/// Like `attributes`, for a key that only some tasks set. Fails only if `path` looks like a
/// misspelling of another key.
pub fn optional_attributes(items: &[Value], path: &str) -> Result<Vec<Value>, Error> {
    attributes(items, path).or_else(|_| {
        let (parent, key) = path.rsplit_once('.').unwrap_or(("", path));
        let parents = items
            .iter()
            .map(|item| if parent.is_empty() { item.clone() } else { attribute(item, parent) });
        let names: Vec<_> = parents
            .filter(|parent| parent.kind() == ValueKind::Map)
            .flat_map(|parent| self::items(&parent))
            .map(|name| name.to_string())
            .collect();
        match did_you_mean(key, names.iter().map(String::as_str)) {
            Some(fix) => Err(invalid(format!("no item has `{path}`; {fix}"))),
            None => Ok(vec![Value::UNDEFINED; items.len()]),
        }
    })
}
