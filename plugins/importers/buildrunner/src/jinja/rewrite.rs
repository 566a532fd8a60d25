//! Rewrites syntax that only Jinja2 accepts into a form that minijinja accepts. Line numbers do not
//! change.

use std::ops::Range;

use minijinja::machinery::{Span, Token, WhitespaceConfig, tokenize};
use minijinja::syntax::SyntaxConfig;

use super::{filters, mutable};

type Tokens<'a> = [(Token<'a>, Span)];

/// The replacement of a range of the source.
struct Edit {
    range: Range<usize>,
    text: String,
}

pub fn for_minijinja(template: &str) -> String {
    let mut source = template.replace("\r\n", "\n");
    // Tokenizing stops at an error, which the parser reports later with a better message.
    let tokens: Vec<_> = tokenize(&source, false, SyntaxConfig, WhitespaceConfig::default())
        .map_while(Result::ok)
        .collect();
    let mut edits = Vec::new();
    for tag in tokens.split(|(token, _)| matches!(token, Token::BlockEnd | Token::VariableEnd)) {
        let start = tag
            .iter()
            .position(|(token, _)| matches!(token, Token::BlockStart | Token::VariableStart));
        let tag = &tag[start.unwrap_or(tag.len())..];
        let multiplies = tag.iter().any(|(token, _)| {
            matches!(token, Token::Mul | Token::Div | Token::FloorDiv | Token::Pow)
        });
        edits.extend(
            (0..tag.len()).filter_map(|index| percent_format(&tag[index..], multiplies)).flatten(),
        );
        if let [(Token::BlockStart, _), statement @ ..] = tag {
            edits.extend(closing_colon(statement));
            edits.extend(assignment(statement).into_iter().flatten());
        }
    }
    edits.sort_by_key(|edit| edit.range.start);
    for Edit { range, text } in edits.into_iter().rev() {
        source.replace_range(range, &text);
    }
    source
}

fn range(span: &Span) -> Range<usize> {
    span.start_offset as usize..span.end_offset as usize
}

fn before(span: &Span, text: &str) -> Edit {
    Edit { range: range(span).start..range(span).start, text: text.into() }
}

fn after(span: &Span, text: &str) -> Edit {
    Edit { range: range(span).end..range(span).end, text: text.into() }
}

/// Removes the Python-style colon at the end of a statement such as `{% for a in b: %}`.
fn closing_colon(statement: &Tokens) -> Option<Edit> {
    let [.., (Token::Colon, span)] = statement else { return None };
    Some(Edit { range: range(span), text: " ".into() })
}

/// Makes the value of a `set` mutable, so that `{% do list.append(1) %}` can change it later.
fn assignment(statement: &Tokens) -> Option<[Edit; 2]> {
    let [(Token::Ident("set"), _), rest @ ..] = statement else { return None };
    let is_target = |token: &Token| matches!(token, Token::Ident(_) | Token::Dot);
    let value = &rest[rest.iter().position(|(token, _)| !is_target(token))?..];
    let [(Token::Assign, sign), .., (_, last)] = value else { return None };
    Some([after(sign, "("), after(last, &format!(")|{}", mutable::FILTER))])
}

/// Rewrites the `%` of `"%s-%s" % (a, b)` as a filter. A filter binds more tightly than `%`, so in
/// a tag that `multiplies`, only a `%` after a string literal is rewritten.
fn percent_format(tokens: &Tokens, multiplies: bool) -> Option<[Edit; 3]> {
    let [(left, _), (Token::Mod, sign), rest @ ..] = tokens else { return None };
    let is_text = matches!(left, Token::Str(_) | Token::String(_));
    if multiplies && !is_text || matches!(rest, [(Token::Minus, _), ..]) {
        return None;
    }
    let operand = &rest[..operand_length(rest)];
    let (first, start) = operand.first()?;
    let (_, end) = operand.last()?;
    let is_tuple = matches!(first, Token::ParenOpen) && group_length(operand) == operand.len();
    let (open, close) = if is_tuple { ("", "") } else { ("(", ")") };
    let filter = Edit { range: range(sign), text: format!("|{}", filters::PERCENT) };
    Some([filter, before(start, open), after(end, close)])
}

/// Counts the tokens of the first value, with its attributes, subscripts, calls and filters.
fn operand_length(tokens: &Tokens) -> usize {
    let mut length = group_length(tokens);
    loop {
        length += match &tokens[length..] {
            [(Token::Dot | Token::Pipe, _), _, ..] => 2,
            rest @ [(Token::ParenOpen | Token::BracketOpen, _), ..] => group_length(rest),
            _ => return length,
        };
    }
}

/// Counts the tokens up to the bracket that closes the first one. Any other first token counts as
/// 1.
fn group_length(tokens: &Tokens) -> usize {
    let mut depth = 0;
    let last = tokens.iter().position(|(token, _)| {
        match token {
            Token::ParenOpen | Token::BracketOpen | Token::BraceOpen => depth += 1,
            Token::ParenClose | Token::BracketClose | Token::BraceClose => depth -= 1,
            _ => {}
        }
        depth <= 0
    });
    last.map_or(tokens.len(), |last| last + 1)
}
