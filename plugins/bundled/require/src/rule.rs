//! The rule for one key of the context: its type, default, choices and range.

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Value, json};
use serde::Deserialize;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rule {
    /// The type of the value.
    #[serde(rename = "type")]
    #[schemars(with = "KindName")]
    kind: Kind,
    /// The value of a missing key. A default of null makes the key optional.
    #[serde(deserialize_with = "present")]
    pub default: Option<Value>,
    /// The allowed values.
    choices: Option<Vec<Value>>,
    /// The lowest and highest allowed numbers, both included. Null leaves that end open.
    range: Option<[Option<f64>; 2]>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    #[default]
    Any,
    #[serde(alias = "str", alias = "text")]
    String,
    #[serde(alias = "int")]
    Integer,
    #[serde(alias = "float")]
    Number,
    #[serde(alias = "bool")]
    Boolean,
    #[serde(alias = "array")]
    List,
    #[serde(alias = "map", alias = "dict", alias = "object")]
    Mapping,
}

/// The schema of a rule as it is written: a type, or a mapping.
#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "only the schema is used")]
pub enum Written {
    Kind(KindName),
    Rule(Rule),
}

/// The schema of `Kind`, which a derived schema would give without the aliases.
pub struct KindName;

impl JsonSchema for KindName {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Kind".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"enum": [
            "string", "integer", "number", "boolean", "list", "mapping", "any",
            "str", "text", "int", "float", "bool", "array", "map", "dict", "object",
        ]})
    }
}

/// Deserializes null as `Some(Null)`, so that `default: null` differs from no `default`.
fn present<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(from).map(Some)
}

/// Reads a number, including the infinities and NaN, which the context spells as text.
fn number(value: &Value) -> Option<f64> {
    match value.as_str() {
        Some(text @ ("Infinity" | "-Infinity" | "NaN")) => text.parse().ok(),
        _ => value.as_f64(),
    }
}

fn is_whole(value: &Value) -> bool {
    value.as_number().is_some_and(|number| !number.as_str().contains(['.', 'e', 'E']))
}

/// Whole numbers are compared by their digits, since a float would round a large one.
fn are_equal(left: &Value, right: &Value) -> bool {
    let has_float = [left, right].iter().any(|value| value.is_number() && !is_whole(value));
    left == right || has_float && number(left) == number(right)
}

impl Rule {
    pub fn read(written: Value) -> Result<Self, String> {
        let written = match written {
            Value::Null => json!({}),
            Value::Object(_) => written,
            kind => json!({"type": kind}),
        };
        let rule: Self = serde_json::from_value(written).map_err(|error| error.to_string())?;
        if let Some(default) = rule.default.as_ref().filter(|default| !default.is_null()) {
            rule.check(default).map_err(|why| format!("its default {why}"))?;
        }
        Ok(rule)
    }

    /// Validates `value`. The error is the rest of a sentence that starts with the key's name.
    pub fn check(&self, value: &Value) -> Result<(), String> {
        let must_be = |what: &str| Err(format!("must be {what}, not {:.80}", value.to_string()));
        let (fits, kind) = match self.kind {
            Kind::Any => (true, ""),
            Kind::String => (value.is_string(), "text"),
            Kind::Integer => (is_whole(value), "a whole number"),
            Kind::Number => (number(value).is_some(), "a number"),
            Kind::Boolean => (value.is_boolean(), "true or false"),
            Kind::List => (value.is_array(), "a list"),
            Kind::Mapping => (value.is_object(), "a mapping"),
        };
        if !fits {
            return must_be(kind);
        }
        let same = |choice| are_equal(choice, value);
        if let Some(choices) = self.choices.as_ref().filter(|all| !all.iter().any(same)) {
            let choices: Vec<_> = choices.iter().map(Value::to_string).collect();
            return must_be(&format!("one of {}", choices.join(", ")));
        }
        let Some([low, high]) = self.range else { return Ok(()) };
        let range = low.unwrap_or(f64::NEG_INFINITY)..=high.unwrap_or(f64::INFINITY);
        match (number(value), low, high) {
            (Some(number), ..) if range.contains(&number) => Ok(()),
            (_, Some(low), Some(high)) => must_be(&format!("from {low} to {high}")),
            (_, Some(low), None) => must_be(&format!("at least {low}")),
            (_, None, Some(high)) => must_be(&format!("at most {high}")),
            (_, None, None) => must_be("a number"),
        }
    }
}
