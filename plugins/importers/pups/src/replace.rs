//! Translates `replace`, with its Ruby patterns and replacements, to a `sys_replace` step.

use importer_common::yaml::Node;
use playbook_sdk::{Result, Value, json};

use crate::config::Params;
use crate::ruby::Ruby;

pub fn step(command: &Node, params: &Params) -> Result<Value> {
    let from = command.required("from")?;
    let to = params.fill(command.required("to")?);
    let mut step = json!({"action": "sys_replace", "path": command.required("filename")?});
    // pups continues when nothing matches.
    step["optional"] = true.into();
    let refuse =
        |what: &str| command.place.error(format!("{what} is not supported"), "write the text out");
    let literal = from.strip_prefix('/').and_then(|rest| rest.trim_end().rsplit_once('/'));
    let to = match literal.filter(|(_, flags)| flags.chars().all(|flag| "imxou".contains(flag))) {
        Some((source, _)) if source.replace("\\#", "").contains("#{") => {
            return Err(refuse("Ruby code in a pattern"));
        }
        Some((source, flags)) => {
            step["pattern"] = pattern(source, flags).into();
            replacement(&to.replace('$', "$$"), |group| format!("${{{group}}}"))
        }
        None => {
            step["from"] = from.into();
            replacement(&to, |group| if group == "0" { from.into() } else { String::new() })
        }
    };
    step["to"] = to.ok_or_else(|| refuse("the text before or after a match, in `to`,"))?.into();
    if command.get("global").is_some_and(|global| global.text() == "true") {
        step["which"] = "all".into();
    } else if command.spelling("direction")? == Some("reverse") {
        step["which"] = "last".into();
    }
    Ok(step)
}

/// Translates a Ruby pattern. Ruby's flag `m` is what other engines call `s`, and Ruby's classes
/// such as `\d` match only ASCII.
fn pattern(source: &str, flags: &str) -> String {
    let flags: String = flags.chars().filter(|flag| "imx".contains(*flag)).collect();
    let source = if flags.is_empty() { source.into() } else { format!("(?{flags}){source}") };
    let mut pattern = String::new();
    let mut rest = source.chars();
    let mut classes = 0_usize;
    while let Some(next) = rest.next() {
        match next {
            '\\' => match rest.next().unwrap_or('\\') {
                'd' => pattern += "[0-9]",
                'w' => pattern += "[0-9A-Za-z_]",
                // With a backslash, `<` and `>` would match the start and end of a word.
                plain @ ('/' | '<' | '>') => pattern.push(plain),
                other => pattern.extend(['\\', other]),
            },
            '(' if classes == 0 && rest.as_str().starts_with('?') => {
                let length = rest.as_str()[1..].find(|flag| !"imx-".contains(flag)).unwrap_or(0);
                pattern.push('(');
                pattern.extend(
                    rest.by_ref().take(length + 1).map(|flag| if flag == 'm' { 's' } else { flag }),
                );
            }
            _ => {
                classes = (classes + usize::from(next == '[')).saturating_sub((next == ']').into());
                pattern.push(next);
            }
        }
    }
    pattern
}

/// Translates a Ruby replacement. `group` formats a reference to a group, given its number or name.
/// Returns `None` if `to` refers to the text before or after the match.
fn replacement(mut to: &str, group: impl Fn(&str) -> String) -> Option<String> {
    let mut text = String::new();
    while let Some((before, rest)) = to.split_once('\\') {
        let named = rest.strip_prefix("k<").and_then(|rest| rest.split_once('>'));
        let (part, after) = match (rest.chars().next(), named) {
            (_, Some((name, after))) => (group(name), after),
            (Some('0'..='9'), _) => (group(&rest[..1]), &rest[1..]),
            (Some('&'), _) => (group("0"), &rest[1..]),
            (Some('`' | '\''), _) => return None,
            _ => ("\\".into(), rest.strip_prefix('\\').unwrap_or(rest)),
        };
        text.extend([before, &part]);
        to = after;
    }
    Some(text + to)
}
