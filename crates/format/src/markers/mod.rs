//! `#[playbook(name)]` markers, and the functions that they export.

mod outline;
use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;

use self::outline::{Line, Outline};
use crate::diagnostic::{Diagnostic, Diagnostics, Source, Span};

/// The functions that one source file exports as actions.
pub struct Exports {
    /// Maps each action's name to the name of its function.
    functions: IndexMap<String, String>,
    /// Every definition in the file, marked or not.
    definitions: HashMap<String, Span>,
    comment_sign: Option<&'static str>,
}

impl Exports {
    pub fn scan(source: &Arc<Source>, extension: &str, problems: &mut Diagnostics) -> Self {
        let Outline { lines: outline, comment_sign } = outline::scan(source, extension);
        let mut exports =
            Self { functions: IndexMap::new(), definitions: HashMap::new(), comment_sign };
        for (line, span) in &outline {
            if let Line::Definition(name) = line {
                exports.definitions.insert((*name).to_owned(), span.clone());
            }
        }
        let mut marked: HashMap<&str, &Span> = HashMap::new();
        for (index, (line, span)) in outline.iter().enumerate() {
            let Line::Comment(comment) = line else { continue };
            let Some(name) = marker(comment) else { continue };
            if !name.chars().all(|c| c.is_alphanumeric() || "_-$.?!".contains(c)) || name.is_empty()
            {
                let warning = Diagnostic::warning(span, "this marker exports nothing");
                problems
                    .push(warning.label("write `#[playbook(name)]`, with one name and no quotes"));
                continue;
            }
            let below = outline[index..]
                .iter()
                .find(|(line, _)| !matches!(line, Line::Comment(_) | Line::Decorator));
            let function = match below {
                _ if comment_sign.is_none() || exports.definitions.contains_key(name) => name,
                Some((Line::Definition(function), _)) => function,
                _ => {
                    let warning = Diagnostic::warning(
                        span,
                        format!("this marker exports nothing as `{name}`"),
                    );
                    problems.push(
                        warning
                            .label("put it right above a function, outside any class or function"),
                    );
                    continue;
                }
            };
            if let Some(first) =
                marked.insert(name, span).filter(|_| exports.get(name) != Some(function))
            {
                let error =
                    Diagnostic::error(span, format!("two functions are marked as `{name}`"));
                problems
                    .push(error.label("give this one another name").related(first, "the first"));
            }
            exports.functions.insert(name.into(), function.into());
            exports.functions.insert(function.into(), function.into());
        }
        exports
    }

    pub fn get(&self, action: &str) -> Option<&str> {
        self.functions.get(action).map(String::as_str)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.functions.keys().map(String::as_str)
    }

    /// The marker for `name`, as this file's language spells it.
    pub fn marker(&self, name: &str) -> String {
        format!("{}[playbook({name})]", self.comment_sign.unwrap_or("#"))
    }

    pub fn definition(&self, name: &str) -> Option<&Span> {
        self.definitions.get(name)
    }
}

/// The name in a marker, given a comment without its sign. A broken marker has an empty name.
fn marker(comment: &str) -> Option<&str> {
    let rest = comment.trim_start().strip_prefix("[playbook")?;
    let name = rest.strip_prefix('(').and_then(|rest| rest.split_once(")]"));
    Some(name.map_or("", |(name, _)| name.trim()))
}
