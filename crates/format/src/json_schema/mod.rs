//! The JSON Schemas that plugins declare for their actions and their `config`. Values are validated
//! as YAML trees, so that an error has a position and an unexpanded expression can be passed over.

mod editor;
mod help;
mod read;
#[cfg(test)]
mod tests;
mod validate;
mod values;

use std::collections::HashMap;

pub use editor::EditorSchema;
use fancy_regex::Regex;
pub use help::KeyHelp;
use indexmap::IndexMap;
pub use read::PatternBytes;

use self::validate::{Stray, Validator};
use crate::context::Context;
use crate::diagnostic::{Diagnostic, Span, did_you_mean, one_of};
use crate::mask::Mask;
use crate::yaml::{Entry, Node};

/// The schema of a mapping, in which every keyword is well-formed and supported.
#[derive(Clone)]
pub struct Schema {
    root: Node,
    /// The regular expressions of `pattern` and `patternProperties`, by their text.
    patterns: HashMap<String, Regex>,
    /// The keys that the mapping declares, each with the schemas that describe it.
    keys: IndexMap<String, Vec<Node>>,
    /// The patterns of further keys that the mapping declares.
    key_patterns: Vec<String>,
    /// The mapping's `additionalProperties`, if it has any: whether other keys are welcome.
    takes_others: Option<bool>,
}

impl Schema {
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.keys.keys().map(String::as_str)
    }

    /// Whether the keys that the schema names are all that it takes.
    pub fn is_closed(&self) -> bool {
        self.takes_others != Some(true) && self.key_patterns.is_empty()
    }

    /// Whether the schema says outright that it takes no other keys.
    pub fn forbids_others(&self) -> bool {
        self.takes_others == Some(false)
    }

    pub fn takes(&self, key: &str) -> bool {
        self.takes_others == Some(true)
            || self.keys.contains_key(key)
            || self.key_patterns.iter().any(|pattern| self.matches(pattern, key))
    }

    /// The part of `context` that an action with this schema gets.
    pub fn narrow(&self, context: &Context) -> Context {
        if self.takes_others == Some(true) {
            return context.clone();
        }
        context.filtered(|entry| self.takes(entry.name()))
    }

    /// Validates the `context` of the step at `span`, which calls `action`. Keys that the schema
    /// does not take are no errors. `is_own` tells whether the step itself sets a key.
    pub fn check_parameters(
        &self,
        action: &str,
        context: &Context,
        span: &Span,
        is_own: impl Fn(&str) -> bool,
        mask: &Mask,
    ) -> Vec<Diagnostic> {
        let (taken, others): (Vec<_>, Vec<_>) =
            context.entries().partition(|entry| self.takes(entry.name()));
        let mut validator = Validator::new(self, format!("`{action}`"), mask);
        validator.strays = Some(
            others.into_iter().map(|entry| Stray { entry, is_own: is_own(entry.name()) }).collect(),
        );
        validator.finish(&Node::new_map(span, taken.into_iter().cloned()))
    }

    /// The error for `entry`, a key of a step that `action` does not take.
    pub fn unknown_parameter(&self, action: &str, entry: &Entry) -> Diagnostic {
        unknown_key(entry, &format!("`{action}`"), &self.keys().collect::<Vec<_>>())
    }

    /// The error for `entry`, a key of a step, if `action` has deprecated that key.
    pub fn deprecated_parameter(&self, action: &str, entry: &Entry) -> Option<Diagnostic> {
        let name = entry.name();
        let mut rules = self.keys.get(name)?.iter().flat_map(|rule| self.parts(rule));
        let rule = rules.find(|rule| rule.get_text("deprecated") == Some("true"))?;
        let message = format!("the key `{name}` of `{action}` is deprecated");
        let advice = help::description(rule).unwrap_or_else(|| "do without it".into());
        let error = Diagnostic::error(&entry.key.span, message).label(advice);
        Some(error.help("if it is only a variable, move it under `vars`"))
    }

    /// Validates the `config` of the plugin that is declared as `plugin`.
    pub fn check_config(&self, plugin: &str, config: &Node, mask: &Mask) -> Vec<Diagnostic> {
        let mut validator = Validator::new(self, format!("the plugin `{plugin}`"), mask);
        validator.path.push(".config".into());
        let known: Vec<_> = self.keys().collect();
        for entry in config.entries().iter().filter(|entry| !self.takes(entry.name())) {
            validator.report(unknown_key(entry, &validator.subject(), &known));
        }
        validator.finish(config)
    }

    /// A search that passes the engine's limit on backtracking counts as no match.
    fn matches(&self, pattern: &str, text: &str) -> bool {
        self.patterns.get(pattern).is_some_and(|regex| regex.is_match(text).unwrap_or(false))
    }

    /// The schema that the `$ref` of `schema` leads to.
    fn target(&self, schema: &Node) -> Option<&Node> {
        let reference = schema.get_text("$ref")?;
        if reference == "#" {
            return Some(&self.root);
        }
        let (holder, name) = reference.strip_prefix("#/")?.split_once('/')?;
        let holder = self.root.get(holder).filter(|_| DEFINITIONS.contains(&holder))?;
        holder.get(&name.replace("~1", "/").replace("~0", "~"))
    }

    /// The schemas that `schema` applies to the very value that it is applied to.
    fn applied<'a>(&'a self, schema: &'a Node) -> impl Iterator<Item = &'a Node> {
        let lists = ["allOf", "anyOf", "oneOf"].into_iter().flat_map(|key| schema.get_items(key));
        let single = ["not", "if", "then", "else"].into_iter().filter_map(|key| schema.get(key));
        self.target(schema).into_iter().chain(lists).chain(single)
    }

    /// `schema`, and all that it applies directly or through others.
    fn parts<'a>(&'a self, schema: &'a Node) -> Vec<&'a Node> {
        [schema].into_iter().chain(self.applied(schema).flat_map(|part| self.parts(part))).collect()
    }
}

/// The keywords that hold the targets of `$ref`.
const DEFINITIONS: [&str; 2] = ["$defs", "definitions"];

/// Whether `schema` is `false`, which no value satisfies.
fn is_false(schema: &Node) -> bool {
    schema.text() == Some("false")
}

fn unknown_key(entry: &Entry, subject: &str, known: &[&str]) -> Diagnostic {
    let name = entry.name();
    let error = Diagnostic::error(&entry.key.span, format!("unknown key `{name}` in {subject}"));
    match did_you_mean(name, known.iter().copied()) {
        Some(suggestion) => error.label(suggestion),
        None if known.is_empty() => error.label("remove it: there are no keys to set"),
        None => error.help(format!("use {}", one_of(known.iter().copied()))),
    }
}
