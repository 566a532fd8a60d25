//! The outline of languages in which a definition can be recognised from one line.

use std::sync::Arc;

use super::Line;
use crate::diagnostic::{Source, Span};

/// Returns the name that a line of code defines.
pub type Definition = fn(&str) -> Option<&str>;

/// The characters that start a comment in any language.
const COMMENT_SIGNS: [char; 8] = ['#', '/', '*', '-', ';', '%', '!', '\''];

pub fn scan(source: &Arc<Source>, definition: Definition) -> Vec<(Line<'_>, Span)> {
    let lines = source.text.split('\n').zip(1..).filter_map(|(text, number)| {
        let code = Some(text.trim_start()).filter(|code| !code.is_empty())?;
        let line = if code.starts_with(COMMENT_SIGNS) {
            Line::Comment(code.trim_start_matches(|c: char| COMMENT_SIGNS.contains(&c) || c == ' '))
        } else {
            definition(code).map_or(Line::Other, Line::Definition)
        };
        Some((line, Span::new(source, number, text.len() - code.len(), Span::REST_OF_LINE)))
    });
    lines.collect()
}

/// Splits `code` into its leading name and the rest. A name consists of letters, digits and the
/// characters in `also`.
fn name<'a>(code: &'a str, also: &str) -> Option<(&'a str, &'a str)> {
    let end = code.find(|c: char| !c.is_alphanumeric() && !also.contains(c)).unwrap_or(code.len());
    (end > 0).then(|| (&code[..end], code[end..].trim_start()))
}

pub fn bash(code: &str) -> Option<&str> {
    match name(code, "_-:.")? {
        ("function", rest) => Some(name(rest, "_-:.")?.0),
        (function, rest) => {
            rest.strip_prefix('(')?.trim_start().starts_with(')').then_some(function)
        }
    }
}

pub fn javascript(code: &str) -> Option<&str> {
    match name(code, "_$")? {
        ("export" | "default" | "async", rest) => javascript(rest),
        ("module", rest) => javascript(rest.strip_prefix('.')?),
        ("function", rest) => Some(name(rest, "_$")?.0),
        ("const" | "let" | "var" | "exports", rest) => {
            let (variable, rest) = name(rest.trim_start_matches('.'), "_$")?;
            let value = rest.strip_prefix('=')?.trim();
            (value.is_empty() || value.contains(['(', '>'])).then_some(variable)
        }
        _ => None,
    }
}

pub fn ruby(code: &str) -> Option<&str> {
    match name(code, "_")? {
        ("def", rest) => {
            name(rest, "_?!").filter(|(_, rest)| !rest.starts_with('.')).map(|found| found.0)
        }
        _ => None,
    }
}

pub fn r(code: &str) -> Option<&str> {
    let (function, rest) = name(code, "_.")?;
    let value = ["<-", "<<-", "="].iter().find_map(|arrow| rest.strip_prefix(arrow))?.trim_start();
    (value.is_empty() || value.starts_with("function") || value.starts_with("\\("))
        .then_some(function)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_of_a_definition_are_recognised() {
        let cases: [(Definition, &[&str], &[&str]); 4] = [
            (bash, &["f() {", "f ( )", "function f {", "function f() {"], &["f=(a)", "f (a)", "f"]),
            (
                javascript,
                &[
                    "function f(c) {",
                    "export default async function f()",
                    "const f = c => 1",
                    "const f =",
                    "module.exports.f = function () {",
                ],
                &["const f = 1", "f()", "function (c) {"],
            ),
            (ruby, &["def f", "def f(ctx)", "def f(c) = 1"], &["def self.f", "define f"]),
            (r, &["f <- function(ctx) {", "f <-", "f = \\(c) 1"], &["f <- 1", "f(1)"]),
        ];
        for (definition, yes, no) in cases {
            for code in yes {
                assert_eq!(definition(code), Some("f"), "{code}");
            }
            for code in no {
                assert_eq!(definition(code), None, "{code}");
            }
        }
    }
}
