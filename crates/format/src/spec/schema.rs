//! The format as JSON Schema, for editors and for the reference of keys in the manual. The schema
//! is generated from the tables that validate a playbook.

use serde_json::{Map, Value, json};

use super::built_in_table::{BUILT_INS, BuiltIn};
use super::keys::{SHARED, STEP_ONLY, TOP_ONLY};
use super::search;
use super::shape::{Field, Shape};

pub fn schema() -> Value {
    let mut top = properties(&[TOP_ONLY, SHARED]);
    let steps = json!({"type": ["array", "null"], "items": {"$ref": "#/definitions/step"}});
    for key in ["steps", "finally"] {
        top[key] = json!({"description": top[key]["description"], "allOf": [steps]});
    }
    top["hooks"] = json!({
        "description": top["hooks"]["description"],
        "patternProperties": {"^(before|after)_": steps},
        "additionalProperties": false,
    });

    let mut step = properties(&[STEP_ONLY, SHARED]);
    for key in ["steps", "finally"] {
        step[key] = json!({"description": step[key]["description"], "allOf": [steps]});
    }
    step["action"]["examples"] = json!(BuiltIn::names());
    let parameters = BUILT_INS.iter().filter_map(|BuiltIn { name, parameters, .. }| {
        let mut action_keys = describe(parameters.as_ref()?);
        action_keys["additionalProperties"] = true.into();
        let condition = json!({"properties": {"action": {"const": name}}, "required": ["action"]});
        Some(json!({"if": condition, "then": action_keys}))
    });
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "playbook",
        "type": "object",
        "properties": top,
        "definitions": {
            "step": {
                "type": "object",
                "properties": step,
                "oneOf": [{"required": ["action"]}, {"required": ["run"]}, {"required": ["steps"]}, {"required": ["include"]}],
                "allOf": parameters.collect::<Vec<_>>(),
            },
            "expression": {"type": "string", "pattern": "\\$\\{\\{"},
        },
    })
}

fn properties(groups: &[&[Field]]) -> Map<String, Value> {
    let fields = groups.iter().copied().flatten();
    let property = |field: &Field| {
        let mut schema = json!({"anyOf": [or_expression(&field.shape), {"type": "null"}]});
        if !field.about.is_empty() {
            schema["description"] = field.about.into();
        }
        (field.name.into(), schema)
    };
    fields.map(property).collect()
}

fn or_expression(shape: &Shape) -> Value {
    match shape {
        Shape::Any | Shape::Text => describe(shape),
        _ => json!({"anyOf": [describe(shape), {"$ref": "#/definitions/expression"}]}),
    }
}

fn describe(shape: &Shape) -> Value {
    let number_or_text = |kind: &str, pattern: &str| {
        let text = json!({"type": "string", "pattern": pattern});
        json!({"anyOf": [{"type": kind}, text]})
    };
    match shape {
        Shape::Any => json!({}),
        Shape::Null => json!({"type": "null"}),
        Shape::Text => json!({"type": ["string", "number", "boolean"]}),
        Shape::Flag => json!({"enum": [true, false, "yes", "no", "on", "off"]}),
        Shape::Count => json!({"type": "integer", "minimum": 0}),
        Shape::Number => number_or_text("number", "^-?[0-9.]+([eE][-+]?[0-9]+)?$"),
        Shape::Duration => json!({"type": "string", "pattern": "^[0-9].*[a-zA-Z]$"}),
        Shape::Size => number_or_text("integer", "^[0-9.]+ ?([kKmMgGtT]i?)?[bB]?$"),
        Shape::Word(words) => json!({"enum": words}),
        Shape::List(item) => json!({"type": "array", "items": or_expression(item)}),
        Shape::MapOf(value) => {
            json!({"type": "object", "additionalProperties": or_expression(value)})
        }
        Shape::Matrix => json!({
            "type": "object",
            "properties": properties(&[&[search::SAMPLER]]),
            "additionalProperties": or_expression(&search::AXIS),
        }),
        Shape::Record(groups) => {
            let required: Vec<_> = groups
                .iter()
                .copied()
                .flatten()
                .filter(|field| field.required)
                .map(|field| field.name)
                .collect();
            json!({
                "type": "object",
                "properties": properties(groups),
                "required": required,
                "additionalProperties": false,
            })
        }
        Shape::Either(shapes) => json!({"anyOf": shapes.iter().map(describe).collect::<Vec<_>>()}),
    }
}
