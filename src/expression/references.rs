//! What an expression refers to, known without evaluating it.

use minijinja::machinery::{Token, WhitespaceConfig, tokenize};
use minijinja::syntax::SyntaxConfig;

use super::template::{Piece, pieces};
use crate::diagnostic::Span;
use crate::yaml::{Kind, Node};

const KEYWORDS: [&str; 13] = [
    "and", "or", "not", "in", "is", "if", "else", "true", "false", "none", "True", "False", "None",
];

#[derive(Default)]
pub struct References {
    /// Each a name, and the keys and indices that follow it as constants.
    pub paths: Vec<Vec<String>>,
    /// Whether the expression is that one path and nothing else.
    pub is_path: bool,
    /// Whether it only joins paths and strings with `~`.
    pub is_joining: bool,
    /// Whether it ends in `| raw`.
    pub is_raw: bool,
}

pub fn references(source: &str) -> References {
    let tokens = tokenize(source, true, SyntaxConfig, WhitespaceConfig::default());
    let tokens: Vec<_> = tokens.map_while(Result::ok).map(|(token, _)| token).collect();
    let is_raw = matches!(tokens[..], [.., Token::Pipe, Token::Ident("raw")]);
    let mut rest = &tokens[..tokens.len() - if is_raw { 2 } else { 0 }];
    let (mut paths, mut others) = (Vec::new(), Vec::new());
    while let [token, after @ ..] = rest {
        rest = match rest {
            // The names of attributes, filters, tests, arguments and functions.
            [Token::Ident("is"), Token::Ident("not"), Token::Ident(_), after @ ..]
            | [Token::Dot | Token::Pipe | Token::Ident("is"), Token::Ident(_), after @ ..] => after,
            [Token::Ident(_), Token::Assign | Token::ParenOpen, ..] => after,
            [Token::Ident(name), ..] if !KEYWORDS.contains(name) => {
                let mut path = vec![(*name).to_owned()];
                rest = follow(after, &mut path);
                paths.push(path);
                continue;
            }
            _ => after,
        };
        others.push(token);
    }
    References {
        is_path: paths.len() == 1 && others.is_empty(),
        is_joining: others
            .iter()
            .all(|token| matches!(token, Token::Tilde | Token::Str(_) | Token::String(_))),
        is_raw,
        paths,
    }
}

fn follow<'a>(mut tokens: &'a [Token<'a>], path: &mut Vec<String>) -> &'a [Token<'a>] {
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

/// Where an expression in `node` names something under `root`, as in `secrets.token`.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_variables_count() {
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
