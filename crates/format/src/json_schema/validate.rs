//! Applies a schema to a value. An expression that is not expanded yet satisfies any schema.

use std::cmp::Ordering;
use std::collections::HashSet;

use super::values::{ANY, canonical, choices, number, type_in_words};
use super::{Schema, is_false, unknown_key};
use crate::diagnostic::{Diagnostic, count, did_you_mean};
use crate::mask::Mask;
use crate::spec::is_reserved;
use crate::yaml::{Entry, Node, Type};

const MAX_ERRORS: usize = 100;

/// The limits on one validation. A recursive schema could otherwise take exponential time.
const MAX_APPLICATIONS: usize = 10_000_000;
const MAX_DEPTH: usize = 400;

/// The bounds of a number: the keyword, its words, and how a value may compare with the bound.
pub const BOUNDS: [(&str, &str, &[Ordering]); 4] = [
    ("minimum", "at least", &[Ordering::Greater, Ordering::Equal]),
    ("exclusiveMinimum", "above", &[Ordering::Greater]),
    ("maximum", "at most", &[Ordering::Less, Ordering::Equal]),
    ("exclusiveMaximum", "below", &[Ordering::Less]),
];

/// A key of a step's context that its action does not get.
pub struct Stray<'a> {
    pub entry: &'a Entry,
    /// Whether the step itself sets the key, and does not inherit it.
    pub is_own: bool,
}

pub struct Validator<'a> {
    schema: &'a Schema,
    /// What the values are given to, for messages.
    owner: String,
    mask: &'a Mask,
    /// The way to the current value, as in `.rules` and `[0]`.
    pub path: Vec<String>,
    /// The rest of the context, if the outermost value is made from one.
    pub strays: Option<Vec<Stray<'a>>>,
    errors: Vec<Diagnostic>,
    applications: usize,
    depth: usize,
}

impl<'a> Validator<'a> {
    pub fn new(schema: &'a Schema, owner: String, mask: &'a Mask) -> Self {
        Self {
            schema,
            owner,
            mask,
            path: Vec::new(),
            strays: None,
            errors: Vec::new(),
            applications: 0,
            depth: 0,
        }
    }

    /// Applies the whole schema to `value`, and returns all errors.
    pub fn finish(mut self, value: &Node) -> Vec<Diagnostic> {
        self.apply(&self.schema.root, value);
        if self.applications > MAX_APPLICATIONS {
            let message = format!("the schema of {} takes too long for this value", self.subject());
            return vec![Diagnostic::error(&value.span, message).label("make it less nested")];
        }
        self.errors
    }

    /// Names the current value in a message.
    pub fn subject(&self) -> String {
        match self.path.concat().strip_prefix('.') {
            Some(path) => format!("`{path}` of {}", self.owner),
            None => self.owner.clone(),
        }
    }

    pub fn report(&mut self, error: Diagnostic) {
        let is_same = |old: &Diagnostic| old.span == error.span && old.message == error.message;
        if self.errors.len() < MAX_ERRORS && !self.errors.iter().any(is_same) {
            self.errors.push(error);
        }
    }

    /// The error that `value` does not meet `demand`, which follows the word "must".
    fn must(&self, value: &Node, demand: &str) -> Diagnostic {
        Diagnostic::error(&value.span, format!("{} must {demand}", self.subject()))
    }

    /// Like `must`, with the value. A confidential value is left out, since the mask would not find
    /// a secret that is shortened.
    fn must_be(&self, value: &Node, expected: &str) -> Diagnostic {
        let span = &value.span;
        let is_hidden = span.is_private || span.is_sensitive || self.mask.holds_secret(value);
        let found = if is_hidden {
            format!("the given value ({})", type_in_words(value))
        } else {
            value.describe()
        };
        self.must(value, &format!("be {expected}, not {found}"))
    }

    fn apply(&mut self, schema: &'a Node, value: &Node) {
        self.applications += if self.depth > MAX_DEPTH { MAX_APPLICATIONS } else { 1 };
        if value.is_template() || self.applications > MAX_APPLICATIONS {
            return;
        }
        if !self.schema.admits(schema, value) {
            return self.report(self.wrong_kind(schema, value));
        }
        self.depth += 1;
        match value.scalar_type() {
            Some(Type::Text) => self.text(schema, value),
            Some(_) => self.number(schema, value),
            None if value.is_list() => self.list(schema, value),
            None => self.mapping(schema, value),
        }
        self.combinations(schema, value);
        self.depth -= 1;
    }

    fn apply_below(&mut self, step: String, schema: &'a Node, value: &Node) {
        self.path.push(step);
        self.apply(schema, value);
        self.path.pop();
    }

    /// Returns the errors of applying `schema`, and does not report them.
    fn attempt(&mut self, schema: &'a Node, value: &Node) -> Vec<Diagnostic> {
        let reported = std::mem::take(&mut self.errors);
        self.apply(schema, value);
        std::mem::replace(&mut self.errors, reported)
    }

    fn wrong_kind(&self, schema: &Node, value: &Node) -> Diagnostic {
        let error = self.must_be(value, &self.schema.expectation(schema));
        let words = self.schema.parts(schema).into_iter().filter_map(choices).flatten();
        let admits = |other: Node| self.schema.admits(schema, &other);
        match value.text() {
            Some(text)
                if value.scalar_type() != Some(Type::Text)
                    && admits(Node::new_text(&value.span, text)) =>
            {
                error.label("to make it text, put it in quotes")
            }
            Some(text) if let Some(meant) = did_you_mean(text, words.filter_map(Node::text)) => {
                error.label(meant)
            }
            Some(_) if admits(Node::new_list(&value.span, [])) => {
                error.label("to make it a list, put it in brackets")
            }
            _ => error,
        }
    }

    fn combinations(&mut self, schema: &'a Node, value: &Node) {
        for part in self.schema.target(schema).into_iter().chain(schema.get_items("allOf")) {
            self.apply(part, value);
        }
        let is_known = !value.has_templates();
        self.alternatives(schema.get_items("anyOf"), value, false);
        self.alternatives(schema.get_items("oneOf"), value, is_known);
        // With a part of the value unknown, having no errors does not show that a schema holds.
        if let Some(forbidden) = schema.get("not").filter(|_| is_known)
            && self.attempt(forbidden, value).is_empty()
        {
            self.report(
                self.must(value, "not have this form, which the plugin's schema rules out"),
            );
        }
        if let Some(condition) = schema.get("if").filter(|_| is_known) {
            let holds = self.attempt(condition, value).is_empty();
            if let Some(branch) = schema.get(if holds { "then" } else { "else" }) {
                self.apply(branch, value);
            }
        }
    }

    /// If `value` satisfies none of `parts`, reports the errors of the part that it comes closest to.
    fn alternatives(&mut self, parts: &'a [Node], value: &Node, is_exclusive: bool) {
        let whole = self.schema;
        let mut satisfied = 0;
        let mut failures = Vec::new();
        for part in parts.iter().filter(|part| whole.admits(part, value)) {
            let errors = self.attempt(part, value);
            if !errors.is_empty() {
                // A mapping whose tag, such as `kind`, selects another part is not meant for this one.
                let is_other_tag = |property: &Entry| {
                    let tag = value.child(property.name());
                    choices(&property.value).is_some()
                        && tag.is_some_and(|tag| !whole.admits(&property.value, tag))
                };
                failures.push((part.get_entries("properties").iter().any(is_other_tag), errors));
            } else if is_exclusive {
                satisfied += 1;
            } else {
                return;
            }
        }
        if satisfied > 1 {
            self.report(
                self.must(value, "have just one of the forms that the plugin's schema lists"),
            );
        } else if satisfied == 0 {
            let closest = failures.into_iter().min_by_key(|(other, errors)| (*other, errors.len()));
            closest.into_iter().flat_map(|(_, errors)| errors).for_each(|error| self.report(error));
        }
    }

    fn number(&mut self, schema: &Node, value: &Node) {
        let Some(given) = number(value) else { return };
        for (keyword, words, allowed) in BOUNDS {
            let Some(bound) = schema.get(keyword) else { continue };
            let order = number(bound).and_then(|bound| given.partial_cmp(&bound));
            if !order.is_some_and(|order| allowed.contains(&order)) {
                self.report(self.must_be(value, &format!("{words} {}", bound.spelled())));
            }
        }
        if let Some(divisor) = schema.get("multipleOf") {
            // Floats are inexact: 0.3 divided by 0.1 is not quite 3.
            let quotient = given / number(divisor).unwrap_or(1.0);
            let is_whole =
                (quotient - quotient.round()).abs() <= quotient.abs() * 4.0 * f64::EPSILON;
            if !is_whole {
                self.report(self.must_be(value, &format!("a multiple of {}", divisor.spelled())));
            }
        }
    }

    /// Applies the pair of keywords that end in `suffix`, such as `minItems` and `maxItems`.
    fn size(&mut self, schema: &Node, value: &Node, suffix: &str, size: usize, noun: &str) {
        for (prefix, words, wrong) in
            [("min", "at least", Ordering::Less), ("max", "at most", Ordering::Greater)]
        {
            let Some(bound) = schema.get_text(&format!("{prefix}{suffix}")) else { continue };
            let bound = bound.parse().unwrap_or(usize::MAX);
            if size.cmp(&bound) == wrong {
                let demand = format!("have {words} {}, not {size}", count(bound, noun));
                self.report(self.must(value, &demand));
            }
        }
    }

    fn text(&mut self, schema: &Node, value: &Node) {
        let text = value.text().unwrap_or_default();
        self.size(schema, value, "Length", text.chars().count(), "character");
        if let Some(pattern) = schema.get_text("pattern")
            && !self.schema.matches(pattern, text)
        {
            self.report(self.must_be(value, &format!("text that matches `{pattern}`")));
        }
    }

    fn list(&mut self, schema: &'a Node, value: &Node) {
        let items = value.items();
        self.size(schema, value, "Items", items.len(), "item");
        for (index, item) in items.iter().enumerate() {
            let Some(rule) = schema.get_items("prefixItems").get(index).or(schema.get("items"))
            else {
                break;
            };
            self.apply_below(format!("[{index}]"), rule, item);
        }
        if schema.get_text("uniqueItems") == Some("true") {
            let mut seen = HashSet::new();
            let mut known = items.iter().filter(|item| !item.has_templates());
            if let Some(repeat) = known.find(|item| !seen.insert(canonical(item))) {
                self.report(self.must(repeat, "not have an item twice"));
            }
        }
    }

    fn mapping(&mut self, schema: &'a Node, value: &Node) {
        let whole = self.schema;
        self.size(schema, value, "Properties", value.entries().len(), "key");
        let properties = schema.get_entries("properties");
        let known: Vec<_> = properties.iter().map(Entry::name).collect();
        for entry in value.entries() {
            let name = entry.name();
            let named = properties.iter().filter(|property| property.name() == name);
            let matched = schema.get_entries("patternProperties").iter();
            let matched = matched.filter(|pattern| whole.matches(pattern.name(), name));
            let mut rules: Vec<_> = named.chain(matched).map(|rule| &rule.value).collect();
            match schema.get("additionalProperties").filter(|_| rules.is_empty()) {
                Some(others) if is_false(others) => {
                    self.report(unknown_key(entry, &self.subject(), &known));
                }
                others => rules.extend(others),
            }
            for rule in rules {
                self.apply_below(format!(".{name}"), rule, &entry.value);
            }
            if let Some(rule) = schema.get("propertyNames") {
                self.apply_below(format!(".{name}"), rule, &Node::new_text(&entry.key.span, name));
            }
        }
        let dependent = schema.get_entries("dependentRequired").iter();
        let dependent = dependent.filter(|cause| value.entry(cause.name()).is_some());
        let required = schema.get("required").into_iter().chain(dependent.map(|at| &at.value));
        for name in required.flat_map(Node::texts).filter(|name| value.entry(name).is_none()) {
            self.report(self.missing(name, schema, value, &known));
        }
    }

    /// The error for the required key `name`. If another key looks like a misspelling of `name`,
    /// the error is about that key.
    fn missing(&self, name: &str, schema: &Node, value: &Node, known: &[&str]) -> Diagnostic {
        let subject = self.subject();
        let is_typo = |entry: &Entry| {
            !known.contains(&entry.name()) && did_you_mean(entry.name(), [name]).is_some()
        };
        let strays = self.strays.as_deref().filter(|_| self.path.is_empty());
        let stray = strays.into_iter().flatten().rfind(|stray| is_typo(stray.entry));
        let own = match strays {
            Some(_) => stray.filter(|stray| stray.is_own).map(|stray| stray.entry),
            None => value.entries().iter().find(|entry| is_typo(entry)),
        };
        if let Some(entry) = own {
            return unknown_key(entry, &subject, &[name]);
        }
        let rule = schema.get("properties").and_then(|properties| properties.get(name));
        let expected = rule.map_or(ANY.into(), |rule| self.schema.expectation(rule));
        let place = if strays.is_some() && name != "name" && is_reserved(name) {
            " under `vars`"
        } else {
            ""
        };
        let mut error = Diagnostic::error(&value.span, format!("{subject} needs `{name}`"))
            .label(format!("add `{name}`{place}, as {expected}"));
        let about = rule.and_then(super::help::description);
        error.help.extend(about.map(|about| format!("`{name}`: {about}")));
        match stray {
            Some(stray) => error.related(&stray.entry.key.span, format!("did you mean `{name}`?")),
            None => error,
        }
    }
}
