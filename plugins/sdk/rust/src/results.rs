//! Markers that playbook treats specially in a result, and a check for numbers that a language
//! would round.

use serde_json::value::RawValue;

use crate::{Error, Result, Value, json};

/// The largest integer that a 64-bit float keeps apart from its neighbours.
const MAX_EXACT_INTEGER: u64 = (1 << 53) - 1;

/// Returns a marker for a part of a result that cannot be passed on. playbook warns at once, and an
/// expression that uses the part fails with `why`.
///
/// ```
/// use playbook_sdk::{json, results};
///
/// let result = json!({"size": 3, "body": results::not_data("it is not UTF-8")});
/// assert_eq!(result["body"]["$playbook.not_data"], "it is not UTF-8");
/// ```
pub fn not_data(why: &str) -> Value {
    json!({"$playbook.not_data": why})
}

/// Wraps the text that a program wrote to `$PLAYBOOK_OUTPUT`, so that playbook parses the text as
/// it does for a `run` step.
pub fn output(text: &str) -> Value {
    json!({"$playbook.output": text})
}

/// Fails if `context` has a whole number that `language`, whose numbers are floats, would round.
///
/// ```
/// use playbook_sdk::{results, serde_json};
///
/// let context = serde_json::from_str(r#"{"a": 1e300, "b": [9007199254740993]}"#).unwrap();
/// let error = results::require_exact_floats(context, "R").unwrap_err();
/// assert_eq!(
///     error.message,
///     "R cannot hold the whole number 9007199254740993, at `b.0` in the context"
/// );
/// ```
pub fn require_exact_floats(context: &RawValue, language: &str) -> Result<()> {
    let Some(Inexact { mut path, digits }) = first_inexact(context)? else { return Ok(()) };
    path.reverse();
    let path = path.join(".");
    Err(Error::new(format!(
        "{language} cannot hold the whole number {digits}, at `{path}` in the context"
    ))
    .hint("put the number in quotes, so that it arrives as text"))
}

/// A whole number that a 64-bit float cannot hold exactly.
struct Inexact<'a> {
    /// The keys that lead to the number, innermost first.
    path: Vec<String>,
    digits: &'a str,
}

fn first_inexact(value: &RawValue) -> Result<Option<Inexact<'_>>> {
    let json = value.get();
    let children: Vec<(String, &RawValue)> = match json.bytes().next() {
        Some(b'{') => {
            Vec::from_iter(serde_json::from_str::<std::collections::BTreeMap<_, _>>(json)?)
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(json)?;
            (0..).map(|index: usize| index.to_string()).zip(items).collect()
        }
        _ => {
            let digits = json.trim_start_matches('-');
            let is_whole = digits.bytes().all(|byte| byte.is_ascii_digit());
            let is_exact = digits.parse().is_ok_and(|size: u64| size <= MAX_EXACT_INTEGER);
            return Ok((is_whole && !is_exact).then(|| Inexact { path: Vec::new(), digits: json }));
        }
    };
    for (key, child) in children {
        if let Some(mut inexact) = first_inexact(child)? {
            inexact.path.push(key);
            return Ok(Some(inexact));
        }
    }
    Ok(None)
}
