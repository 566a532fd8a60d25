//! Reads a schema, and refuses one that is malformed or that could not be enforced in full.

use std::collections::HashMap;

use fancy_regex::{Regex, RegexBuilder};
use indexmap::IndexMap;

use super::values::{TYPES, number};
use super::{Schema, is_false};
use crate::context::json;
use crate::diagnostic::{Source, Span, did_you_mean, one_of, shorten};
use crate::yaml::{Node, Type};

/// The limits on the schemas that apply to one value, through `$ref`, `anyOf` and their like.
const MAX_APPLIED: usize = 2000;
const MAX_APPLIED_DEPTH: usize = 32;

/// The limit on the compiled patterns of one plugin. A pattern of ten characters can take 10 MiB.
const MAX_PATTERN_BYTES: usize = 128 << 20;

/// A pattern counts as the first of these sizes that it can be compiled in.
const PATTERN_SIZES: [usize; 3] = [128 << 10, 1 << 20, 10 << 20];

/// The memory that the patterns of one plugin's schemas take so far, in bytes.
#[derive(Clone, Copy, Default)]
pub struct PatternBytes(usize);

/// The form of a keyword's value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Schema,
    Schemas,
    SchemasByName,
    SchemasByPattern,
    Reference,
    Types,
    Pattern,
    Names,
    NamesByName,
    Count,
    Number,
    Divisor,
    Flag,
    Text,
    List,
    Any,
}

/// The supported keywords. Those from `title` on are annotations, which constrain nothing.
const KEYWORDS: [(Form, &[&str]); 18] = [
    (
        Form::Schema,
        &["additionalProperties", "propertyNames", "items", "not", "if", "then", "else"],
    ),
    (Form::Schemas, &["allOf", "anyOf", "oneOf", "prefixItems"]),
    (Form::SchemasByName, &["properties", "$defs", "definitions"]),
    (Form::SchemasByPattern, &["patternProperties"]),
    (Form::Reference, &["$ref"]),
    (Form::Types, &["type"]),
    (Form::Pattern, &["pattern"]),
    (Form::Names, &["required"]),
    (Form::NamesByName, &["dependentRequired"]),
    (
        Form::Count,
        &["minLength", "maxLength", "minItems", "maxItems", "minProperties", "maxProperties"],
    ),
    (Form::Number, &["minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"]),
    (Form::Divisor, &["multipleOf"]),
    (Form::Flag, &["uniqueItems"]),
    (Form::List, &["enum"]),
    (Form::Any, &["const"]),
    (Form::Text, &["title", "description", "format", "$schema", "$id", "$comment"]),
    (Form::Flag, &["deprecated", "readOnly", "writeOnly"]),
    (Form::Any, &["default", "examples", "contentEncoding", "contentMediaType"]),
];

impl Form {
    pub(super) fn of(keyword: &str) -> Option<Self> {
        let known = KEYWORDS.iter().find(|(_, names)| names.contains(&keyword));
        known.map(|(form, _)| *form).or(keyword.starts_with("x-").then_some(Self::Any))
    }

    /// What `value` must be, unless it has this form.
    fn objection(self, value: &Node) -> Option<String> {
        let is_text = |node: &Node| node.scalar_type() == Some(Type::Text);
        let are_names = |node: &Node| node.is_list() && node.items().iter().all(is_text);
        let is_type = |node: &Node| TYPES.iter().any(|(name, _)| node.text() == Some(name));
        let (fits, expected) = match self {
            Self::Any | Self::Schema => return None,
            Self::Types if value.one_or_many().iter().all(is_type) => {
                (!value.one_or_many().is_empty(), "at least one type")
            }
            Self::Types => return Some(one_of(TYPES.map(|(name, _)| name))),
            Self::Schemas => (!value.items().is_empty(), "a list of at least one schema"),
            Self::SchemasByName | Self::SchemasByPattern => (value.is_map(), "an object"),
            Self::Reference | Self::Pattern | Self::Text => (is_text(value), "a string"),
            Self::Names => (are_names(value), "a list of strings"),
            Self::NamesByName => (
                value.is_map() && value.entries().iter().all(|entry| are_names(&entry.value)),
                "an object of lists of strings",
            ),
            Self::Count => (
                value.scalar_type() == Some(Type::Int) && number(value) >= Some(0.0),
                "a whole number that is not negative",
            ),
            Self::Number => (value.is_number(), "a number"),
            Self::Divisor => (number(value) > Some(0.0), "a number above 0"),
            Self::Flag => (value.scalar_type() == Some(Type::Bool), "true or false"),
            Self::List => (value.is_list(), "a list"),
        };
        (!fits).then(|| expected.into())
    }
}

impl Schema {
    /// Reads a schema from JSON. An error says what is wrong, and where in the schema.
    pub fn parse(text: &str, pattern_bytes: &mut PatternBytes) -> Result<Self, String> {
        let value = json::parse(text).map_err(|error| error.to_string())?;
        let root = Node::from_value(&Span::new(&Source::named("a schema", ""), 1, 0, 0), &value);
        let mut reader = Reader { pattern_bytes: *pattern_bytes, ..Reader::default() };
        reader.schema(&root, "#")?;
        *pattern_bytes = reader.pattern_bytes;
        let schema = Self {
            root,
            patterns: reader.patterns,
            keys: IndexMap::new(),
            key_patterns: Vec::new(),
            takes_others: None,
        };
        for (place, part) in &reader.found {
            if part.entry("$ref").is_some() && schema.target(part).is_none() {
                return Err(format!("`{place}/$ref` must be `#`, or name an entry of `#/$defs`"));
            }
            if !schema.is_finite(part, 0, &mut 0) {
                return Err(format!(
                    "`{place}` refers to itself, or combines over {MAX_APPLIED} schemas or over \
                     {MAX_APPLIED_DEPTH} levels"
                ));
            }
        }
        if !schema.root.is_map()
            || !schema.admits(&schema.root, &Node::new_map(&schema.root.span, []))
        {
            return Err("it must describe an object".into());
        }
        Ok(schema.with_keys())
    }

    fn is_finite(&self, schema: &Node, depth: usize, count: &mut usize) -> bool {
        *count += 1;
        depth <= MAX_APPLIED_DEPTH
            && *count <= MAX_APPLIED
            && self.applied(schema).all(|part| self.is_finite(part, depth + 1, count))
    }

    /// Fills in what the schema says about the keys of the outermost mapping.
    fn with_keys(self) -> Self {
        let mut keys = IndexMap::<String, Vec<Node>>::new();
        let mut key_patterns = Vec::new();
        let mut takes_others = None;
        for part in self.parts(&self.root) {
            for entry in part.get_entries("properties") {
                keys.entry(entry.name().into()).or_default().push(entry.value.clone());
            }
            let dependent = part.get_entries("dependentRequired").iter();
            let dependent = dependent.flat_map(|entry| entry.value.texts().chain([entry.name()]));
            for name in part.get_items("required").iter().filter_map(Node::text).chain(dependent) {
                keys.entry(name.into()).or_default();
            }
            let patterns = part.get_entries("patternProperties").iter();
            key_patterns.extend(patterns.map(|entry| entry.name().to_owned()));
            let others = part.get("additionalProperties").map(|others| !is_false(others));
            takes_others = takes_others.max(others);
        }
        Self { keys, key_patterns, takes_others, ..self }
    }
}

#[derive(Default)]
struct Reader {
    patterns: HashMap<String, Regex>,
    pattern_bytes: PatternBytes,
    /// Every schema so far, with the JSON pointer to it.
    found: Vec<(String, Node)>,
}

impl Reader {
    fn schema(&mut self, schema: &Node, place: &str) -> Result<(), String> {
        if !schema.is_map() && schema.scalar_type() != Some(Type::Bool) {
            return Err(format!("`{place}` must be an object, true or false"));
        }
        self.found.push((place.into(), schema.clone()));
        for entry in schema.entries() {
            let keyword = entry.name();
            let form = Form::of(keyword).ok_or_else(|| unsupported(keyword, place))?;
            // An inner `$id` would change what the references below it mean.
            if keyword == "$id" && place != "#" {
                return Err(unsupported(keyword, place));
            }
            self.keyword(form, &entry.value, &format!("{place}/{keyword}"))?;
        }
        Ok(())
    }

    fn keyword(&mut self, form: Form, value: &Node, place: &str) -> Result<(), String> {
        if let Some(expected) = form.objection(value) {
            return Err(format!("`{place}` must be {expected}, not {}", value.describe()));
        }
        match form {
            Form::Schema => self.schema(value, place)?,
            Form::Pattern => self.pattern(value.text().unwrap_or_default(), place)?,
            Form::Schemas => {
                for (index, item) in value.items().iter().enumerate() {
                    self.schema(item, &format!("{place}/{index}"))?;
                }
            }
            Form::SchemasByName | Form::SchemasByPattern => {
                for entry in value.entries() {
                    if form == Form::SchemasByPattern {
                        self.pattern(entry.name(), place)?;
                    }
                    self.schema(&entry.value, &format!("{place}/{}", shorten(entry.name(), 60)))?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn pattern(&mut self, text: &str, place: &str) -> Result<(), String> {
        if self.patterns.contains_key(text) {
            return Ok(());
        }
        // A look-around or a backreference splits a pattern into parts that are compiled apart.
        let is_reference = |rest: &&str| rest.starts_with(|c| matches!(c, '1'..='9' | 'k'));
        let references = text.split('\\').skip(1).filter(is_reference).count();
        let parts = 1 + references + text.matches("(?").count() - text.matches("(?:").count();
        let mut why = String::new();
        for size in PATTERN_SIZES {
            let bytes = self.pattern_bytes.0 + parts * size;
            if bytes > MAX_PATTERN_BYTES {
                let limit = MAX_PATTERN_BYTES >> 20;
                return Err(format!(
                    "with `{place}`, the compiled patterns are past the limit of {limit} MiB"
                ));
            }
            match RegexBuilder::new(text).delegate_size_limit(size).build() {
                Ok(regex) => {
                    self.pattern_bytes.0 = bytes;
                    self.patterns.insert(text.into(), regex);
                    return Ok(());
                }
                Err(error) => why = error.to_string(),
            }
        }
        Err(format!("`{place}` has no valid regular expression: {why}"))
    }
}

fn unsupported(keyword: &str, place: &str) -> String {
    let others = KEYWORDS.iter().flat_map(|(_, names)| names.iter().copied());
    let suggestion = did_you_mean(keyword, others.filter(|name| *name != keyword));
    format!(
        "playbook does not support the keyword `{}` in `{place}`{}",
        shorten(keyword, 60),
        suggestion.map(|text| format!("; {text}")).unwrap_or_default()
    )
}
