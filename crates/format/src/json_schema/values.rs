//! Which kinds of value a schema takes, and how values compare as JSON.

use playbook_protocol::Value;

use super::{Schema, is_false};
use crate::diagnostic::shorten;
use crate::yaml::{Kind, Node, Type};

/// The types of JSON Schema, each with the words that messages use for it.
pub const TYPES: [(&str, &str); 7] = [
    ("string", "text"),
    ("integer", "a whole number"),
    ("number", "a number"),
    ("boolean", "true or false"),
    ("array", "a list"),
    ("object", "a mapping"),
    ("null", "null"),
];

/// What a schema takes if it names no type and no choices.
pub const ANY: &str = "any value";

/// The narrowest type of `value`. A number such as `1.0` is no integer, since a plugin's own parser
/// may refuse it as one.
fn type_of(value: &Node) -> &'static str {
    match value.scalar_type() {
        Some(Type::Text | Type::Template) => "string",
        Some(Type::Int) => "integer",
        Some(Type::Float) => "number",
        Some(Type::Bool) => "boolean",
        Some(Type::Null | Type::NotData) => "null",
        None if value.is_list() => "array",
        None => "object",
    }
}

fn words_for(name: &str) -> &'static str {
    TYPES.iter().find(|(own, _)| *own == name).map_or("", |(_, words)| words)
}

/// Describes `value` by its type alone.
pub fn type_in_words(value: &Node) -> &'static str {
    words_for(type_of(value))
}

pub fn number(value: &Node) -> Option<f64> {
    match value.is_number().then(|| value.to_value())? {
        Value::Float(number) => Some(number),
        Value::Int(number) => number.to_string().parse().ok(),
        Value::BigInt(digits) => digits.parse().ok(),
        _ => None,
    }
}

/// A text that two values share just if JSON Schema counts them as equal.
pub fn canonical(value: &Node) -> String {
    match &value.kind {
        Kind::List(items) => {
            format!("[{}]", items.iter().map(canonical).collect::<Vec<_>>().join(","))
        }
        Kind::Map(entries) => {
            let pairs =
                entries.iter().map(|at| format!("{:?}:{}", at.name(), canonical(&at.value)));
            let mut pairs: Vec<_> = pairs.collect();
            pairs.sort();
            format!("{{{}}}", pairs.join(","))
        }
        Kind::Scalar(scalar) => match scalar.value() {
            Value::Text(text) => format!("{text:?}"),
            Value::Bool(flag) => flag.to_string(),
            Value::Int(number) => number.to_string(),
            Value::BigInt(digits) => digits,
            Value::Float(number) => number.to_string(),
            _ => "null".into(),
        },
    }
}

/// The values that the `const` or the `enum` of `schema` lists.
pub fn choices(schema: &Node) -> Option<&[Node]> {
    let only = schema.child("const").map(std::slice::from_ref);
    only.or_else(|| schema.get("enum").map(Node::items))
}

impl Schema {
    /// Whether `value` has a type that `schema` takes, and is among its choices if it lists any.
    pub(super) fn admits(&self, schema: &Node, value: &Node) -> bool {
        let own = type_of(value);
        let has_type = |name: &str| name == own || name == "number" && own == "integer";
        let is_among = |choices: &[Node]| {
            value.has_templates() || {
                let value = canonical(value);
                choices.iter().any(|choice| canonical(choice) == value)
            }
        };
        let admits = |part| self.admits(part, value);
        let any_of = |key| schema.get(key).is_none_or(|parts| parts.items().iter().any(admits));
        !is_false(schema)
            && schema.get("type").is_none_or(|types| types.texts().any(has_type))
            && choices(schema).is_none_or(is_among)
            && schema.get("enum").map(Node::items).is_none_or(is_among)
            && self.target(schema).into_iter().chain(schema.get_items("allOf")).all(admits)
            && any_of("anyOf")
            && any_of("oneOf")
    }

    /// Says what `schema` takes, as in "text or a list". Null is mentioned only if it is all.
    pub(super) fn expectation(&self, schema: &Node) -> String {
        let mut forms = indexmap::IndexSet::<String>::from_iter(self.forms(schema));
        if forms.len() > 1 {
            forms.shift_remove("null");
        }
        match Vec::from_iter(forms).split_last() {
            None => ANY.into(),
            Some((last, [])) => last.clone(),
            Some((last, rest)) => format!("{} or {last}", rest.join(", ")),
        }
    }

    fn forms(&self, schema: &Node) -> Vec<String> {
        let choice = |choice: &Node| {
            if choice.is_null() {
                "null".into()
            } else {
                format!("`{}`", shorten(&choice.spelled(), 40))
            }
        };
        if is_false(schema) {
            vec!["left out".into()]
        } else if let Some(choices) = choices(schema) {
            choices.iter().map(choice).collect()
        } else if let Some(types) = schema.get("type") {
            types.texts().map(|name| words_for(name).into()).collect()
        } else {
            let lists =
                ["allOf", "anyOf", "oneOf"].into_iter().flat_map(|key| schema.get_items(key));
            self.target(schema).into_iter().chain(lists).flat_map(|part| self.forms(part)).collect()
        }
    }
}
