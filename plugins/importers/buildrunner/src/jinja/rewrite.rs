//! Spells what only Jinja2 knows in a way that minijinja does. Every line stays where it is.

use std::ops::Range;

use minijinja::machinery::{Span, Token, WhitespaceConfig, tokenize};
use minijinja::syntax::SyntaxConfig;

use super::{filters, mutable};

type Tokens<'a> = [(Token<'a>, Span)];

/// Text in place of a range of the source.
type Edit = (Range<usize>, String);

pub fn for_minijinja(template: &str) -> String {
    let mut source = template.replace("\r\n", "\n");
    // A template that cannot be split is left for the parser to explain.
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
    edits.sort_by_key(|(range, _)| range.start);
    for (range, text) in edits.into_iter().rev() {
        source.replace_range(range, &text);
    }
    source
}

fn range(span: &Span) -> Range<usize> {
    span.start_offset as usize..span.end_offset as usize
}

fn before(span: &Span, text: &str) -> Edit {
    (range(span).start..range(span).start, text.into())
}

fn after(span: &Span, text: &str) -> Edit {
    (range(span).end..range(span).end, text.into())
}

/// `{% for a in b: %}`, as Python has it.
fn closing_colon(statement: &Tokens) -> Option<Edit> {
    let [.., (Token::Colon, span)] = statement else { return None };
    Some((range(span), " ".into()))
}

/// What `set` gives a name can be changed later, as by `{% do list.append(1) %}`.
fn assignment(statement: &Tokens) -> Option<[Edit; 2]> {
    let [(Token::Ident("set"), _), rest @ ..] = statement else { return None };
    let is_target = |token: &Token| matches!(token, Token::Ident(_) | Token::Dot);
    let value = &rest[rest.iter().position(|(token, _)| !is_target(token))?..];
    let [(Token::Assign, sign), .., (_, last)] = value else { return None };
    Some([after(sign, "("), after(last, &format!(")|{}", mutable::FILTER))])
}

/// `"%s-%s" % (a, b)`. It becomes a filter, which binds more tightly. So in a tag that `multiplies`,
/// it does only after a literal text.
fn percent_format(tokens: &Tokens, multiplies: bool) -> Option<[Edit; 3]> {
    let [(left, _), (Token::Mod, sign), rest @ ..] = tokens else { return None };
    let is_text = matches!(left, Token::Str(_) | Token::String(_));
    if multiplies && !is_text || matches!(rest, [(Token::Minus, _), ..]) {
        return None;
    }
    let operand = &rest[..operand_length(rest)];
    let ((first, start), (_, end)) = (operand.first()?, operand.last()?);
    let is_tuple = matches!(first, Token::ParenOpen) && group_length(operand) == operand.len();
    let (open, close) = if is_tuple { ("", "") } else { ("(", ")") };
    Some([(range(sign), format!("|{}", filters::PERCENT)), before(start, open), after(end, close)])
}

/// Of a value with its attributes, subscripts, calls and filters.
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

/// Of one token, or of a pair of brackets with what is between them.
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
