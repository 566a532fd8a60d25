//! Explains YAML syntax errors, and suggests fixes.

use std::sync::Arc;

use playbook_protocol::MAX_DEPTH;
use saphyr_parser::{ScanError, Tag};

use super::{Node, Type};
use crate::diagnostic::{Diagnostic, Source, Span};
use crate::lookalike::{Lookalike, is_in_curly_quotes};

const QUOTE_IT: &str = "if this is text, put it in quotes";
const LINE_UP: &str = "line this up with its neighbours, and check the line above";

/// Phrases of the parser's messages, each with its fix. The first match counts.
const FIXES: [(&str, &str); 13] = [
    ("mapping values are not allowed", "quote a value that holds `: `, or check the indentation"),
    ("unknown escape", "use single quotes, or write each backslash twice"),
    ("Unicode character escape", "write the character itself, or as in `\\U0001F600`"),
    ("hexadecimal number", "use single quotes, or write each backslash twice"),
    ("quoted scalar, found unexpected", "close this quote"),
    ("in quoted scalar", "close the quote, or indent the lines that continue it"),
    ("trailing content", "quote the whole value, or write it as a `|` block"),
    ("unknown anchor", "define it above with `&name`; if this is text, put it in quotes"),
    ("flow mapping", "close the `{`, and quote values that hold any of `,[]{}`"),
    ("flow sequence", "close the `[`, and quote items that hold any of `,[]{}`"),
    ("flow construct", "close the `[` or `{` above, or indent the lines inside it"),
    ("simple key", "write `key: value`, with a space after the colon"),
    ("expected key", "check the indentation; a value that starts with a quote must end with it"),
];

pub fn explain(source: &Arc<Source>, error: &ScanError) -> Diagnostic {
    let info = error.info();
    let marker = error.marker();
    let span = Span::new(source, marker.line(), marker.col(), 1);
    if info.contains("recursion limit") {
        return too_deep(&span);
    }
    // The parser may blame the scalar that a tab follows.
    let lines_to_search = if info.contains("a tab") { usize::MAX } else { 1 };
    let lines = source.text.split('\n').zip(1..);
    for (line, number) in lines.skip(marker.line().saturating_sub(1)).take(lines_to_search) {
        let spaces = line.len() - line.trim_start_matches(' ').len();
        if line[spaces..].starts_with('\t') && (info.contains("tab") || !is_json(source)) {
            let tab = Span::new(source, number, spaces, 1);
            return Diagnostic::error(&tab, "YAML cannot be indented with a tab")
                .label("indent with spaces");
        }
    }
    if let Some(diagnostic) = conflict(source).or_else(|| paste_error(source, marker.line())) {
        return diagnostic;
    }
    let fix = match FIXES.iter().find(|(phrase, _)| info.contains(phrase)) {
        Some((_, fix)) => fix,
        None if info.contains("indent") || info.contains("block") => LINE_UP,
        None => QUOTE_IT,
    };
    Diagnostic::error(&span, format!("invalid YAML: {info}")).label(fix)
}

fn conflict(source: &Arc<Source>) -> Option<Diagnostic> {
    let index = source.text.lines().position(|line| line.starts_with("<<<<<<< "))?;
    let marker = Span::new(source, index + 1, 0, Span::REST_OF_LINE);
    let error = Diagnostic::error(&marker, "this file has a merge conflict");
    Some(error.label("keep the lines that you want, and remove git's markers"))
}

/// Looks at and just above `error_line` for debris of text that was copied from a web page: a
/// Markdown fence, or a lookalike beside YAML's syntax.
fn paste_error(source: &Arc<Source>, error_line: usize) -> Option<Diagnostic> {
    (error_line.saturating_sub(1).max(1)..=error_line).find_map(|number| {
        let line = source.line(number);
        if line.starts_with("```") {
            let fence = Span::new(source, number, 0, 3);
            let error = Diagnostic::error(&fence, "this is Markdown's fence, and no YAML");
            return Some(error.label("remove this line, and the one that closes the block"));
        }
        let (at, found) = Lookalike::in_code(line).find(|(at, found)| {
            let before = line[..*at].trim();
            let is_last = line[*at..].trim_end().chars().nth(1).is_none();
            let is_in_quotes = before.matches('"').count() % 2 == 1;
            let is_after_value = is_last || before.ends_with(['"', '\'', ']', '}']);
            match found {
                Lookalike::Quote if is_in_quotes => is_last,
                _ if matches!(before, "" | "-") || before.ends_with(':') => true,
                _ => found.is_blank() && is_after_value && !is_in_quotes,
            }
        })?;
        let span = Span::new(source, number, line[..at].chars().count(), 1);
        let message = format!("this is {}, which YAML takes for text", found.name());
        Some(Diagnostic::error(&span, message).label(found.fix()))
    })
}

fn is_json(source: &Source) -> bool {
    source.text.trim_start().starts_with(['{', '['])
}

pub fn too_deep(span: &Span) -> Diagnostic {
    let message = format!("values are nested past the depth limit of {MAX_DEPTH}");
    Diagnostic::error(span, message).label("flatten the structure")
}

/// Reports `key:` with a no-break space after it. YAML reads that as one text, so the key would be
/// silently lost.
pub fn no_break_space(text: &str, span: &Span) -> Option<Diagnostic> {
    let (key, _) =
        text.split_once(":\u{a0}").filter(|(key, _)| !key.contains(char::is_whitespace))?;
    let before: String = span.source.line(span.line()).chars().take(span.column()).collect();
    let message = format!("`{key}:` is followed by a no-break space, which YAML takes for text");
    let is_a_value = before.trim_end().ends_with(':');
    (!is_a_value).then(|| Diagnostic::error(span, message).label("type a plain space in its place"))
}

/// The character in a plain scalar that was most likely meant as syntax: as indentation, as the
/// space around a value or before a comment, as a quote, or as the sign of a number or a list's item.
pub fn lookalike(text: &str) -> Option<Lookalike> {
    let before_comments = text.match_indices('#').map(|(at, _)| text[..at].chars().next_back());
    let first = text.strip_prefix('-').unwrap_or(text).chars().next();
    let edges = [first, text.chars().next_back()].into_iter().chain(before_comments);
    let is_dash = |c| Lookalike::of(c) == Some(Lookalike::Dash);
    if let Some(blank) = edges.flatten().filter_map(Lookalike::of).find(|found| found.is_blank()) {
        Some(blank)
    } else if is_in_curly_quotes(text) {
        Some(Lookalike::Quote)
    } else if text.contains(is_dash) {
        let is_item = text.strip_prefix(is_dash).is_some_and(|rest| rest.starts_with(' '));
        let is_number = Type::of_plain(&text.replace(is_dash, "-")) != Type::Text;
        (is_item || is_number).then_some(Lookalike::Dash)
    } else {
        None
    }
}

pub fn complex_key(key: &Node) -> Diagnostic {
    let message = format!("a key must be a scalar, not {}", key.describe());
    Diagnostic::error(&key.span, message)
        .label("if this is text that starts with a bracket, quote it")
}

pub fn unknown_tag(tag: &Tag, span: &Span) -> Diagnostic {
    let name = if tag.is_yaml_core_schema() {
        format!("!!{}", tag.suffix)
    } else {
        format!("{}{}", tag.handle, tag.suffix)
    };
    if name == "!" {
        // A lone `!` is valid YAML, but `run: ! grep x file` would silently lose its negation.
        Diagnostic::error(span, "YAML reads the `!` before this value as a tag, and drops it")
            .label("to keep the `!`, quote it together with the value")
    } else {
        Diagnostic::error(span, format!("the tag `{name}` is not supported here"))
            .label("remove the tag; if it is part of the text, quote the whole value")
    }
}
