//! `replace`, with Ruby's patterns and replacements in the terms of `sys_replace`.

use importer_common::yaml::Node;
use playbook_sdk::{Result, Value, json};

use crate::config::Params;
use crate::ruby::Ruby;

pub fn step(command: &Node, params: &Params) -> Result<Value> {
    let (from, to) = (command.required("from")?, params.fill(command.required("to")?));
    let mut step = json!({"action": "sys_replace", "path": command.required("filename")?});
    // pups goes on when nothing matches.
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

/// Ruby's flag `m` is what others call `s`, and its classes such as `\d` are ASCII.
fn pattern(source: &str, flags: &str) -> String {
    let flags: String = flags.chars().filter(|flag| "imx".contains(*flag)).collect();
    let source = if flags.is_empty() { source.into() } else { format!("(?{flags}){source}") };
    let (mut pattern, mut rest) = (String::new(), source.chars());
    let mut classes = 0_usize;
    while let Some(next) = rest.next() {
        match next {
            '\\' => match rest.next().unwrap_or('\\') {
                'd' => pattern += "[0-9]",
                'w' => pattern += "[0-9A-Za-z_]",
                // Escaped, these would mark a word's start and end.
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

/// `group` writes a reference to a group, by its number or name.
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
