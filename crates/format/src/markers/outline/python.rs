//! The outline of a Python file. The scan separates code from strings, and top-level code from the
//! bodies of functions and classes.

use std::sync::Arc;

use super::Line;
use crate::diagnostic::{Source, Span};

pub fn scan(source: &Arc<Source>) -> Vec<(Line<'_>, Span)> {
    let mut outline = Vec::new();
    let mut lexer = Lexer::default();
    // The indent of the `def` or `class` that encloses the current line.
    let mut body_of: Option<usize> = None;
    for (text, number) in source.text.split('\n').zip(1..) {
        let code = text.trim_start();
        let indent = text.len() - code.len();
        // A `def` cannot be inside brackets, so an unclosed bracket does not hide the rest of the
        // file.
        let opens = opened(code);
        if opens.is_some() && lexer.quote.is_none() {
            lexer.brackets = 0;
        }
        let continues = lexer.continues();
        lexer.read(text);
        if continues || code.is_empty() {
            continue;
        }
        let line = if let Some(comment) = code.strip_prefix('#') {
            Line::Comment(comment)
        } else if body_of.is_some_and(|outer| indent > outer) {
            Line::Other
        } else {
            body_of = opens.map(|_| indent);
            match opens.or_else(|| assigned(code)) {
                Some(name) => Line::Definition(name),
                None if code.starts_with('@') => Line::Decorator,
                None => Line::Other,
            }
        };
        outline.push((line, Span::new(source, number, indent, Span::REST_OF_LINE)));
    }
    outline
}

fn split_name(code: &str) -> (&str, &str) {
    let end = code.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(code.len());
    (&code[..end], code[end..].trim_start())
}

/// The name of the function or class that `code` opens.
fn opened(code: &str) -> Option<&str> {
    match split_name(code) {
        ("async", rest) => opened(rest),
        ("def" | "class", rest) => Some(split_name(rest).0).filter(|name| !name.is_empty()),
        _ => None,
    }
}

/// The name in `name = ...`, which may be a function made by `functools.partial` or the like.
fn assigned(code: &str) -> Option<&str> {
    let (name, rest) = split_name(code);
    let value = rest.strip_prefix('=')?.trim_start();
    let (word, _) = split_name(value);
    let may_be_callable = word.starts_with(|c: char| !c.is_ascii_digit())
        && !["None", "True", "False"].contains(&word);
    (!name.is_empty() && may_be_callable).then_some(name)
}

/// Tracks whether a line continues the previous one: in a string, in brackets or after a backslash.
#[derive(Default)]
struct Lexer {
    quote: Option<&'static str>,
    brackets: usize,
    backslash: bool,
}

impl Lexer {
    fn continues(&self) -> bool {
        self.quote.is_some() || self.brackets > 0 || self.backslash
    }

    fn read(&mut self, line: &str) {
        let mut rest = line.as_bytes();
        self.backslash = false;
        while let Some(&byte) = rest.first() {
            let starts = |quote: &&str| rest.starts_with(quote.as_bytes());
            let mut length = 1;
            match (self.quote, byte) {
                (_, b'\\') => (self.backslash, length) = (rest.len() == 1, 2),
                (Some(quote), _) if starts(&quote) => (self.quote, length) = (None, quote.len()),
                (None, b'"' | b'\'') => {
                    self.quote = ["\"\"\"", "'''", "\"", "'"].into_iter().find(starts);
                    length = self.quote.map_or(1, str::len);
                }
                (None, b'#') => break,
                (None, b'(' | b'[' | b'{') => self.brackets += 1,
                (None, b')' | b']' | b'}') => self.brackets = self.brackets.saturating_sub(1),
                _ => {}
            }
            rest = rest.get(length..).unwrap_or_default();
        }
        if !self.backslash {
            self.quote = self.quote.filter(|quote| quote.len() == 3);
        }
    }
}
