//! What an expression refers to, known without evaluating it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use minijinja::machinery::{Token, WhitespaceConfig, tokenize};
use minijinja::syntax::SyntaxConfig;

use super::template::{Piece, pieces};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::yaml::{Kind, Node};

const KEYWORDS: [&str; 13] = [
    "and", "or", "not", "in", "is", "if", "else", "true", "false", "none", "True", "False", "None",
];

/// Filters that give the same text whether a scalar comes to them as a number or as it is spelled.
const JOINING: [&str; 15] = [
    "basename", "dirname", "stem", "first", "join", "last", "list", "lower", "map", "raw",
    "replace", "reverse", "string", "trim", "upper",
];
const CONVERTING: [&str; 8] = ["abs", "count", "float", "int", "length", "mean", "round", "sum"];
const HANDLING_MISSING: [&str; 6] = ["d", "default", "defined", "undefined", "if", "status"];

/// How many expressions `references` remembers.
const MAX_REMEMBERED: usize = 1024;

/// What the tokens of an expression reveal about it.
#[allow(clippy::struct_excessive_bools, reason = "the flags are independent")]
pub struct References {
    /// The paths that the expression reads: each is a name, then constant keys and indices.
    pub paths: Vec<Vec<String>>,
    /// Whether the expression is a single path and nothing else.
    pub is_path: bool,
    /// Whether the expression only picks values and joins them.
    pub only_joins: bool,
    /// Whether the expression ends in a filter that makes a new number.
    pub converts: bool,
    /// Whether the expression handles an absent value, as `default` does.
    pub handles_missing: bool,
    /// The filters and tests that the expression names, each with the `|` or `is` before it.
    pub applied: Vec<(&'static str, String)>,
    /// Whether the expression ends in `| raw`.
    pub is_raw: bool,
    /// The quoted texts that the expression compares a `status.ID` with.
    pub statuses: Vec<String>,
}

/// The result is remembered, since every task of a sweep asks about the same few expressions.
pub fn references(source: &str) -> Rc<References> {
    thread_local!(static KNOWN: RefCell<HashMap<String, Rc<References>>> = RefCell::default());
    KNOWN.with_borrow_mut(|known| {
        if let Some(found) = known.get(source) {
            return Rc::clone(found);
        }
        if known.len() == MAX_REMEMBERED {
            known.clear();
        }
        Rc::clone(known.entry(source.into()).or_insert(analyse(source).into()))
    })
}

fn analyse(source: &str) -> References {
    let tokens = tokenize(source, true, SyntaxConfig, WhitespaceConfig::default());
    let tokens = tokens.map_while(Result::ok).map(|(token, _)| token);
    // The lexer panics if it is asked for more after an end.
    let tokens: Vec<_> = tokens.take_while(|token| !matches!(token, Token::VariableEnd)).collect();
    let is_raw = matches!(tokens[..], [.., Token::Pipe, Token::Ident("raw")]);
    let mut rest = &tokens[..tokens.len() - if is_raw { 2 } else { 0 }];
    let mut paths = Vec::new();
    let mut others = Vec::new();
    let mut statuses = Vec::new();
    while let [token, after @ ..] = rest {
        rest = match rest {
            // The names of attributes, filters, tests, arguments and functions.
            [Token::Ident("is"), Token::Ident("not"), Token::Ident(_), after @ ..]
            | [Token::Dot | Token::Pipe | Token::Ident("is"), Token::Ident(_), after @ ..] => after,
            [Token::Ident(_), Token::Assign | Token::ParenOpen, ..] => after,
            [Token::Ident(name), ..] if !KEYWORDS.contains(name) => {
                let mut path = vec![(*name).to_owned()];
                rest = read_keys(after, &mut path);
                if *name == "status" && path.len() == 2 {
                    statuses.extend(compared_texts(rest));
                }
                paths.push(path);
                continue;
            }
            _ => after,
        };
        others.push(token);
    }
    let applied: Vec<_> = (0..tokens.len())
        .filter_map(|at| match tokens[at..] {
            [Token::Pipe, Token::Ident(name), ..] => Some(("|", name.to_owned())),
            [Token::Ident("is"), Token::Ident("not"), Token::Ident(name), ..]
            | [Token::Ident("is"), Token::Ident(name), ..] => Some(("is", name.to_owned())),
            _ => None,
        })
        .collect();
    let joins = |token: &&Token| {
        matches!(
            token,
            Token::Tilde
                | Token::Str(_)
                | Token::String(_)
                | Token::Int(_)
                | Token::Minus
                | Token::Pipe
                | Token::Dot
                | Token::Comma
                | Token::Colon
                | Token::Assign
                | Token::Ident("attribute")
                | Token::ParenOpen
                | Token::ParenClose
                | Token::BracketOpen
                | Token::BracketClose
        )
    };
    References {
        is_path: paths.len() == 1 && others.is_empty(),
        only_joins: others.iter().all(joins)
            && applied.iter().all(|(_, name)| JOINING.contains(&name.as_str())),
        converts: applied
            .iter()
            .rfind(|(_, name)| name != "raw")
            .is_some_and(|(_, name)| CONVERTING.contains(&name.as_str())),
        handles_missing: tokens
            .iter()
            .any(|token| matches!(token, Token::Ident(name) if HANDLING_MISSING.contains(name))),
        applied,
        is_raw,
        paths,
        statuses,
    }
}

/// The texts in a comparison that `tokens` start with, such as `== "a"` or `in ["a", "b"]`.
fn compared_texts(tokens: &[Token]) -> Vec<String> {
    let text =
        |token: &Token| if let Token::Str(text) = token { Some((*text).to_owned()) } else { None };
    match tokens {
        [Token::Eq | Token::Ne, _, Token::Pipe | Token::Tilde | Token::Plus, ..] => Vec::new(),
        [Token::Eq | Token::Ne, other, ..] => text(other).into_iter().collect(),
        [Token::Ident("not"), rest @ ..] => compared_texts(rest),
        [Token::Ident("in"), Token::BracketOpen | Token::ParenOpen, items @ ..] => {
            items.iter().filter(|item| !matches!(item, Token::Comma)).map_while(text).collect()
        }
        _ => Vec::new(),
    }
}

/// Appends the constant keys at the start of `tokens` to `path`, and returns the other tokens.
fn read_keys<'a>(mut tokens: &'a [Token<'a>], path: &mut Vec<String>) -> &'a [Token<'a>] {
    loop {
        let (key, rest) = match tokens {
            [Token::Dot, Token::Ident(_), Token::ParenOpen, ..] => return tokens,
            [Token::Dot, key, rest @ ..]
            | [
                Token::BracketOpen,
                key @ (Token::Str(_) | Token::String(_) | Token::Int(_)),
                Token::BracketClose,
                rest @ ..,
            ] => (key, rest),
            _ => return tokens,
        };
        path.push(match key {
            Token::Ident(key) | Token::Str(key) => (*key).into(),
            Token::String(key) => key.to_string(),
            Token::Int(index) => index.to_string(),
            _ => return tokens,
        });
        tokens = rest;
    }
}

/// The span of the first template in `node` that reads a key of `root`, as in `secrets.token`.
pub fn mentions<'a>(node: &'a Node, root: &str) -> Option<&'a Span> {
    match &node.kind {
        Kind::Scalar(scalar) if node.is_template() => {
            let names = |piece: &Piece| match piece {
                Piece::Expression(source) => {
                    references(source).paths.iter().any(|path| path[0] == root && path.len() > 1)
                }
                Piece::Text(_) => false,
            };
            pieces(&scalar.text)?.iter().any(names).then_some(&node.span)
        }
        Kind::Scalar(_) => None,
        Kind::List(items) => items.iter().find_map(|item| mentions(item, root)),
        Kind::Map(entries) => entries.iter().find_map(|entry| mentions(&entry.value, root)),
    }
}

/// Appends the paths that the expressions in `node` read to `paths`.
pub fn paths_in(node: &Node, paths: &mut Vec<Vec<String>>) {
    match &node.kind {
        Kind::Scalar(scalar) if node.is_template() => {
            for piece in pieces(&scalar.text).unwrap_or_default() {
                if let Piece::Expression(source) = piece {
                    paths.extend_from_slice(&references(source).paths);
                }
            }
        }
        Kind::Scalar(_) => {}
        Kind::List(items) => items.iter().for_each(|item| paths_in(item, paths)),
        Kind::Map(entries) => entries.iter().for_each(|entry| paths_in(&entry.value, paths)),
    }
}

/// The paths whose values go into `template` unchanged.
pub fn plain_references(template: &Node) -> Vec<Vec<String>> {
    let pieces =
        template.text().filter(|_| template.is_template()).and_then(pieces).unwrap_or_default();
    let plain = pieces.into_iter().filter_map(|piece| match piece {
        Piece::Expression(source) => Some(references(source)).filter(|found| found.is_path),
        Piece::Text(_) => None,
    });
    plain.flat_map(|found| found.paths.clone()).collect()
}

/// Reports an error if `node` uses a secret. `holder` names the layer that `node` is part of, which
/// all steps get.
pub fn refuse_secrets(node: &Node, holder: &str, problems: &mut Diagnostics) {
    if let Some(span) = mentions(node, "secrets") {
        let message = format!("{holder} cannot hold a secret, since every step would get it");
        problems
            .push(Diagnostic::error(span, message).label("move it into the steps that need it"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_are_variables_and_not_filters_or_functions() {
        let found = references(
            r#"steps["a-b"].x[0] | map(attribute=key) | max if n is not defined else range(m.k[i].z)"#,
        );
        let paths: Vec<_> = found.paths.iter().map(|path| path.join("/")).collect();
        assert_eq!(paths, ["steps/a-b/x/0", "key", "n", "m/k", "i"]);
        assert!(
            references("a.b[1] | raw").is_path
                && !references("a | int").is_path
                && !references("not (a)").is_path
        );
    }
}
