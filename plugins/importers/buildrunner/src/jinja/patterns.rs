//! The filters `re_sub` and `re_split`, which behave like the functions of Python's `re`.

use fancy_regex::{Captures, Expander, Regex};
use minijinja::value::{Kwargs, Rest, from_args};
use minijinja::{Error, Value};

use super::failure;

/// The values of `re.I`, `re.M`, `re.S` and `re.X`, each with its inline form.
const FLAGS: [(u32, &str); 4] = [(2, "(?i)"), (8, "(?m)"), (16, "(?s)"), (64, "(?x)")];

pub fn substitute(
    text: &Value,
    pattern: &str,
    replacement: &str,
    Rest(options): Rest<Value>,
) -> Result<String, Error> {
    let text = text.to_string();
    let (regex, count) = compile(pattern, "count", &options)?;
    // The expander knows groups, but not the other escapes.
    let pieces =
        replacement.split(r"\\").map(|piece| piece.replace(r"\n", "\n").replace(r"\t", "\t"));
    let expander = Expander::python();
    let replacement = pieces.collect::<Vec<_>>().join(r"\\");
    let mut replaced = String::new();
    let mut end = 0;
    for Found { start, end: next, groups } in matches(&regex, &text, count)? {
        replaced += &text[end..start];
        expander.append_expansion(&mut replaced, &replacement, &groups);
        end = next;
    }
    Ok(replaced + &text[end..])
}

/// Splits `text` at each match. As in Python, the text of each group is put between the parts.
pub fn split(text: &Value, pattern: &str, Rest(options): Rest<Value>) -> Result<Vec<Value>, Error> {
    let text = text.to_string();
    let (regex, most) = compile(pattern, "maxsplit", &options)?;
    let mut parts = Vec::new();
    let mut end = 0;
    for Found { start, end: next, groups } in matches(&regex, &text, most)? {
        parts.push(text[end..start].into());
        parts.extend(
            groups.iter().skip(1).map(|group| Value::from(group.map(|group| group.as_str()))),
        );
        end = next;
    }
    parts.push(text[end..].into());
    Ok(parts)
}

/// Compiles `pattern`. `options` are a limit and flags, by position or by name. Returns the regular
/// expression and the limit.
fn compile(
    pattern: &str,
    limit_name: &str,
    options: &[Value],
) -> Result<(Regex, Option<usize>), Error> {
    let (limit, flags, named): (Option<usize>, Option<u32>, Kwargs) = from_args(options)?;
    let limit = limit.or(named.get(limit_name)?);
    let flags = flags.or(named.get("flags")?);
    named.assert_all_used()?;
    let set = FLAGS.iter().filter(|(bit, _)| flags.unwrap_or_default() & bit != 0);
    let whole: String = set.map(|(_, inline)| *inline).chain([pattern]).collect();
    let regex = Regex::new(&whole)
        .map_err(|error| failure(format!("`{pattern}` is no pattern: {error}")))?;
    Ok((regex, limit))
}

/// A match of a regular expression, with its byte offsets.
struct Found<'t> {
    start: usize,
    end: usize,
    groups: Captures<'t, str>,
}

/// Finds up to `limit` matches. A limit of zero means no limit.
fn matches<'t>(
    regex: &Regex,
    text: &'t str,
    limit: Option<usize>,
) -> Result<Vec<Found<'t>>, Error> {
    let all =
        regex.captures_iter(text).take(limit.filter(|limit| *limit > 0).unwrap_or(usize::MAX));
    all.map(|groups| {
        let groups = groups.map_err(failure)?;
        let whole = groups.get(0).map_or(0..0, |whole| whole.range());
        Ok(Found { start: whole.start, end: whole.end, groups })
    })
    .collect()
}
