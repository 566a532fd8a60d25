//! Explains YAML syntax errors, and suggests fixes.

use std::sync::Arc;

use playbook_protocol::MAX_DEPTH;
use saphyr_parser::{ScanError, Tag};

use super::Node;
use crate::diagnostic::{Diagnostic, Source, Span};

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
    if let Some(diagnostic) = paste_error(source, marker.line()) {
        return diagnostic;
    }
    let fix = match FIXES.iter().find(|(phrase, _)| info.contains(phrase)) {
        Some((_, fix)) => fix,
        None if info.contains("indent") || info.contains("block") => LINE_UP,
        None => QUOTE_IT,
    };
    Diagnostic::error(&span, format!("invalid YAML: {info}")).label(fix)
}

/// Looks at and just above `error_line` for debris of text that was copied from a web page: a
/// Markdown fence or a no-break space.
fn paste_error(source: &Arc<Source>, error_line: usize) -> Option<Diagnostic> {
    (error_line.saturating_sub(1).max(1)..=error_line).find_map(|number| {
        let line = source.line(number);
        if line.starts_with("```") {
            let fence = Span::new(source, number, 0, 3);
            let error = Diagnostic::error(&fence, "this is Markdown's fence, and no YAML");
            return Some(error.label("remove this line, and the one that closes the block"));
        }
        let before = line.split_once('\u{a0}')?.0;
        let is_syntax = matches!(before.trim(), "" | "-") || before.ends_with(':');
        let space = Span::new(source, number, before.chars().count(), 1);
        is_syntax.then(|| {
            Diagnostic::error(&space, "this is a no-break space, which YAML takes for text")
                .label("type a plain space in its place")
        })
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
