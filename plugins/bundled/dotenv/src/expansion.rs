//! Expands references such as `${NAME}` in a value, in the forms that Docker Compose accepts.

/// The limit on an expanded value. Without it, a few lines that each double the last would fill the
/// plugin's memory.
const MAX_BYTES: usize = 1 << 20;

const MAX_NESTING: usize = 32;

/// Replaces the references in `value`. Errors quote only names, since a value may be a password.
pub fn expand(value: &str, lookup: &dyn Fn(&str) -> Option<String>) -> Result<String, String> {
    expand_nested(value, lookup, 0)
}

fn expand_nested(
    mut rest: &str,
    lookup: &dyn Fn(&str) -> Option<String>,
    depth: usize,
) -> Result<String, String> {
    if depth > MAX_NESTING {
        return Err(format!("its references are nested more than {MAX_NESTING} deep"));
    }
    let mut text = String::new();
    while let Some((before, after)) = rest.split_once('$') {
        text += before;
        let (name, after_name) = split_name(after);
        if let Some(braced) = after.strip_prefix('{') {
            let (inside, after_brace) = split_at_closing_brace(braced)?;
            text += &evaluate_reference(inside, lookup, depth)?;
            rest = after_brace;
        } else if name.is_empty() {
            text.push('$');
            rest = after.strip_prefix('$').unwrap_or(after);
        } else {
            match lookup(name) {
                Some(value) => text += &value,
                // A password such as `pa$word` is far more likely than a variable in lower case.
                None if name.contains(char::is_lowercase) => text.extend(["$", name]),
                None => return Err(unset_message(name)),
            }
            rest = after_name;
        }
        if text.len() > MAX_BYTES {
            return Err(format!("its value grows past {} MiB", MAX_BYTES >> 20));
        }
    }
    Ok(text + rest)
}

/// Evaluates `inside`, the text between `${` and `}`.
fn evaluate_reference(
    inside: &str,
    lookup: &dyn Fn(&str) -> Option<String>,
    depth: usize,
) -> Result<String, String> {
    let (name, modifier) = split_name(inside);
    let empty_is_unset = modifier.starts_with(':');
    let value = lookup(name).filter(|value| !(empty_is_unset && value.is_empty()));
    let operation = modifier[usize::from(empty_is_unset)..].split_at_checked(1);
    let operand = |text| expand_nested(text, lookup, depth + 1);
    match (operation, value) {
        _ if name.is_empty() => Err("a `${` is followed by no name".into()),
        (None, value) if modifier.is_empty() => value.ok_or_else(|| unset_message(name)),
        (Some(("-" | "?", _)), Some(value)) => Ok(value),
        (Some(("-", text)), None) | (Some(("+", text)), Some(_)) => operand(text),
        (Some(("+", _)), None) => Ok(String::new()),
        (Some(("?", message)), None) => Err(format!("`{name}` is required: {message}")),
        _ => Err(format!(
            "`${{{name}` is followed by none of `}}`, `:-`, `-`, `:?`, `?`, `:+` and `+`"
        )),
    }
}

fn unset_message(name: &str) -> String {
    format!("`{name}` is neither set above this line nor a variable that `allow.env` grants")
}

/// Splits `text` into the variable name that it starts with, which may be empty, and the rest.
fn split_name(text: &str) -> (&str, &str) {
    if text.starts_with(|first: char| first.is_ascii_digit()) {
        return ("", text);
    }
    text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len()))
}

fn split_at_closing_brace(text: &str) -> Result<(&str, &str), String> {
    let mut open = 1;
    for (at, brace) in text.match_indices(['{', '}']) {
        open += if brace == "{" { 1 } else { -1 };
        if open == 0 {
            return Ok((&text[..at], &text[at + 1..]));
        }
    }
    Err("a `${` is never closed".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(value: &str) -> Result<String, String> {
        expand(value, &|name| match name {
            "SET" => Some("x".into()),
            "EMPTY" => Some(String::new()),
            _ => None,
        })
    }

    #[test]
    fn every_reference_form_of_docker_compose_is_expanded() {
        for (value, expected) in [
            ("$SET/${SET}y", "x/xy"),
            ("${NONE:-d} ${EMPTY:-d} ${EMPTY-d}.", "d d ."),
            ("${SET:+a}${EMPTY:+b}${EMPTY+c}${NONE+d}", "ac"),
            ("${NONE:-${OTHER:-${SET}}}", "x"),
            ("${SET:-${NONE}} ${SET:?why}", "x x"),
            ("$$SET 5$ $1 pa$word", "$SET 5$ $1 pa$word"),
        ] {
            assert_eq!(expanded(value).as_deref(), Ok(expected), "{value}");
        }
    }

    #[test]
    fn a_reference_without_a_value_is_an_error() {
        for value in ["${NONE}", "$NONE", "${EMPTY:?why}", "${SET", "${}", "${SET/a/b}", "${SET:é}"]
        {
            assert!(expanded(value).is_err(), "{value}");
        }
    }
}
