//! Templates: texts with expressions in them. Only text that a playbook's author wrote is ever
//! marked as a template, so a value from anywhere else stays as it is.

use super::bridge;
use super::references::references;
use crate::diagnostic::{Diagnostic, Diagnostics, Span, shorten};
use crate::lookalike::Lookalike;
use crate::yaml::{Entry, Kind, Node};

const OPEN: &str = "${{";
const ESCAPED: &str = "$${{";

/// A part of a template: literal text, or the source of an expression.
pub enum Piece<'a> {
    Text(&'a str),
    Expression(&'a str),
}

/// Whether `text` is one expression and no more, so that its value may have any type.
pub fn is_whole(text: &str) -> bool {
    matches!(pieces(text).as_deref(), Some([Piece::Expression(_)]))
}

/// Splits a template into its pieces. Returns `None` if an expression is never closed.
pub fn pieces(mut text: &str) -> Option<Vec<Piece<'_>>> {
    let mut pieces = Vec::new();
    // A search for one character needs no set-up, which would cost more than a short text's scan.
    let find = |text: &str| {
        text.match_indices('$').map(|(at, _)| at).find(|at| text[*at..].starts_with(OPEN))
    };
    while let Some(at) = find(text) {
        let before = &text[..at];
        let after = &text[at + OPEN.len()..];
        if let Some(before) = before.strip_suffix('$') {
            pieces.extend([Piece::Text(before), Piece::Text(OPEN)]);
            text = after;
        } else {
            let end = end_of_expression(after)?;
            pieces.extend([Piece::Text(before), Piece::Expression(after[..end].trim())]);
            text = &after[end + 2..];
        }
    }
    pieces.push(Piece::Text(text));
    pieces.retain(|piece| !matches!(piece, Piece::Text("")));
    Some(pieces)
}

/// The offset of the first `}}` outside any string or mapping.
fn end_of_expression(text: &str) -> Option<usize> {
    let mut quote = None;
    let mut braces = 0_usize;
    let mut escaped = false;
    for (at, byte) in text.bytes().enumerate() {
        match (quote, byte) {
            _ if std::mem::take(&mut escaped) => {}
            (Some(_), b'\\') => escaped = true,
            (Some(open), _) => quote = quote.filter(|_| open != byte),
            (None, b'"' | b'\'') => quote = Some(byte),
            (None, b'{') => braces += 1,
            (None, b'}') if braces > 0 => braces -= 1,
            (None, b'}') if text[at..].starts_with("}}") => return Some(at),
            _ => {}
        }
    }
    None
}

/// Escapes `text`, so that as a template it expands to itself.
pub fn literal(text: &str) -> String {
    text.replace(OPEN, ESCAPED)
}

/// The text of `template` that stands outside its expressions.
pub fn literal_parts(template: &str) -> impl Iterator<Item = &str> {
    pieces(template).unwrap_or_default().into_iter().filter_map(|piece| match piece {
        Piece::Text(text) => Some(text),
        Piece::Expression(_) => None,
    })
}

/// Applies `change` to the text outside the expressions of `template`.
pub fn map_literal_text(template: &str, mut change: impl FnMut(&str) -> String) -> String {
    let changed = pieces(template).unwrap_or_default().into_iter().map(|piece| match piece {
        Piece::Text(OPEN) => ESCAPED.into(),
        Piece::Text(text) => change(text),
        Piece::Expression(source) => format!("{OPEN} {source} }}}}"),
    });
    changed.collect()
}

/// Replaces each expression of `template` for whose source `value` returns a text.
pub fn map_expressions(template: &str, value: impl Fn(&str) -> Option<String>) -> String {
    let changed = pieces(template).unwrap_or_default().into_iter().map(|piece| match piece {
        Piece::Text(text) => text.into(),
        Piece::Expression(source) => {
            value(source).unwrap_or_else(|| format!("{OPEN} {source} }}}}"))
        }
    });
    changed.collect()
}

/// Quotes a template as one word of a script.
pub fn in_double_quotes(template: &str) -> String {
    format!("\"{}\"", map_literal_text(template, |text| text.replace('"', "\\\"")))
}

/// The span of the expression `source` in a template of several lines.
pub fn expression_span(template: &Node, source: &str) -> Span {
    nth_expression_span(template, source, 0)
}

/// The span of a script's value at `index`. A `raw` expression does not count as a value.
pub fn span_of_value(script: &Node, index: usize) -> Span {
    let pieces = pieces(script.text().unwrap_or_default()).unwrap_or_default();
    let values: Vec<_> = pieces
        .iter()
        .filter_map(|piece| match piece {
            Piece::Expression(source) if !references(source).is_raw => Some(*source),
            _ => None,
        })
        .collect();
    let Some(source) = values.get(index) else { return script.span.clone() };
    nth_expression_span(
        script,
        source,
        values[..index].iter().filter(|earlier| *earlier == source).count(),
    )
}

fn nth_expression_span(template: &Node, source: &str, earlier: usize) -> Span {
    let span = &template.span;
    let lines = span.source.text.split('\n').zip(1..).skip(span.line().saturating_sub(1));
    let length = template.text().map_or(0, |text| text.lines().count());
    let mut found = lines.take(length + 1).flat_map(|(line, number)| {
        line.match_indices(source)
            .filter(move |(at, _)| {
                line[..*at].trim_end().ends_with(OPEN)
                    && line[at + source.len()..].trim_start().starts_with("}}")
            })
            .map(move |(at, _)| {
                Span::new(&span.source, number, line[..at].chars().count(), source.chars().count())
            })
    });
    let is_block = span
        .source
        .line(span.line())
        .chars()
        .nth(span.column())
        .is_some_and(|sign| "|>".contains(sign));
    found.nth(earlier).filter(|_| is_block).unwrap_or_else(|| span.clone())
}

/// Marks each text in `node` that holds an expression as a template, and unescapes `$${{` in the
/// other texts.
pub fn mark(node: &Node, problems: &mut Diagnostics) -> Node {
    if !node.any_scalar(&|scalar| scalar.text.contains(OPEN)) {
        return node.clone();
    }
    let kind = match &node.kind {
        Kind::Scalar(scalar) => return mark_text(&scalar.text, node, problems),
        Kind::List(items) => Kind::List(items.iter().map(|item| mark(item, problems)).collect()),
        Kind::Map(entries) => {
            let marked = |entry: &Entry| Entry {
                key: entry.key.clone(),
                value: mark(&entry.value, problems),
            };
            Kind::Map(entries.iter().map(marked).collect())
        }
    };
    Node { span: node.span.clone(), kind }
}

fn mark_text(text: &str, node: &Node, problems: &mut Diagnostics) -> Node {
    let Some(pieces) = pieces(text) else {
        let error = Diagnostic::error(&node.span, "this `${{` is never closed");
        problems.push(error.label("end it with `}}`, or write `$${{` for a literal one"));
        return Node::new_text(&node.span, text);
    };
    let mut is_template = false;
    for piece in pieces {
        let Piece::Expression(source) = piece else { continue };
        is_template = true;
        if let Err(why) = bridge::check_syntax(source) {
            let error = Diagnostic::error(
                &expression_span(node, source),
                format!("`{}` is not an expression: {why}", shorten(source, 80)),
            );
            problems.push(match Lookalike::in_code(source).next() {
                Some((_, found)) => {
                    error.label(format!("it has {}: {}", found.name(), found.fix()))
                }
                None => error.label("for a literal `${{`, write `$${{`"),
            });
            return Node::new_text(&node.span, text);
        }
    }
    if is_template {
        Node::new_template(&node.span, text)
    } else {
        Node::new_text(&node.span, &text.replace(ESCAPED, OPEN))
    }
}
