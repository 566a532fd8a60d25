//! `re_sub` and `re_split`, as Python's `re` has them.

use fancy_regex::{Captures, Expander, Regex};
use minijinja::value::{Kwargs, Rest, from_args};
use minijinja::{Error, Value};

use super::failure;

/// The values of `re.I`, `re.M`, `re.S` and `re.X`.
const FLAGS: [(u32, &str); 4] = [(2, "(?i)"), (8, "(?m)"), (16, "(?s)"), (64, "(?x)")];

pub fn substitute(
    text: &Value,
    pattern: &str,
    replacement: &str,
    Rest(options): Rest<Value>,
) -> Result<String, Error> {
    let (text, (regex, count)) = (text.to_string(), compile(pattern, "count", &options)?);
    // The expander knows groups, but not the other escapes.
    let pieces =
        replacement.split(r"\\").map(|piece| piece.replace(r"\n", "\n").replace(r"\t", "\t"));
    let (expander, replacement) = (Expander::python(), pieces.collect::<Vec<_>>().join(r"\\"));
    let (mut replaced, mut end) = (String::new(), 0);
    for (start, groups, next) in matches(&regex, &text, count)? {
        replaced += &text[end..start];
        expander.append_expansion(&mut replaced, &replacement, &groups);
        end = next;
    }
    Ok(replaced + &text[end..])
}

/// What the pattern's groups match stands between the parts.
pub fn split(text: &Value, pattern: &str, Rest(options): Rest<Value>) -> Result<Vec<Value>, Error> {
    let (text, (regex, most)) = (text.to_string(), compile(pattern, "maxsplit", &options)?);
    let (mut parts, mut end) = (Vec::new(), 0);
    for (start, groups, next) in matches(&regex, &text, most)? {
        parts.push(text[end..start].into());
        parts.extend(
            groups.iter().skip(1).map(|group| Value::from(group.map(|group| group.as_str()))),
        );
        end = next;
    }
    parts.push(text[end..].into());
    Ok(parts)
}

/// `options` are a limit, which is returned too, and flags. Each may be given by its name.
fn compile(
    pattern: &str,
    limit_name: &str,
    options: &[Value],
) -> Result<(Regex, Option<usize>), Error> {
    let (limit, flags, named): (Option<usize>, Option<u32>, Kwargs) = from_args(options)?;
    let (limit, flags) = (limit.or(named.get(limit_name)?), flags.or(named.get("flags")?));
    named.assert_all_used()?;
    let set = FLAGS.iter().filter(|(bit, _)| flags.unwrap_or_default() & bit != 0);
    let whole: String = set.map(|(_, inline)| *inline).chain([pattern]).collect();
    let regex = Regex::new(&whole)
        .map_err(|error| failure(format!("`{pattern}` is no pattern: {error}")))?;
    Ok((regex, limit))
}

/// Each between its start and its end. A limit of zero is none.
fn matches<'t>(
    regex: &Regex,
    text: &'t str,
    limit: Option<usize>,
) -> Result<Vec<(usize, Captures<'t, str>, usize)>, Error> {
    let all =
        regex.captures_iter(text).take(limit.filter(|limit| *limit > 0).unwrap_or(usize::MAX));
    all.map(|groups| {
        let groups = groups.map_err(failure)?;
        let whole = groups.get(0).map_or(0..0, |whole| whole.range());
        Ok((whole.start, groups, whole.end))
    })
    .collect()
}
