//! Adds the schemas of a playbook's plugins to the format's own schema. Since any value may be an
//! expression and any parameter may be inherited, the result is looser than `playbook check`.

use serde_json::{Map, Value, json};

use super::read::Form;
use super::{DEFINITIONS, Schema};
use crate::context::json;
use crate::spec;
use crate::yaml::Node;

/// The format's JSON Schema, in draft 7, which editors know best.
pub struct EditorSchema {
    root: Value,
    /// How many schemas of plugins are among the definitions.
    embedded: usize,
}

impl Default for EditorSchema {
    fn default() -> Self {
        Self { root: spec::schema(), embedded: 0 }
    }
}

impl EditorSchema {
    /// Offers `action`, which has the form `PLUGIN.NAME`, and the keys of its schema in its steps.
    pub fn add_action(&mut self, action: &str, schema: Option<&Schema>) {
        let parameters = schema.map(|schema| {
            let mut properties = self.embed(schema).1;
            properties.retain(|name, _| !spec::is_reserved(name));
            properties
        });
        let step = &mut self.root["definitions"]["step"];
        push(&mut step["properties"]["action"]["examples"], action.into());
        if let Some(properties) = parameters {
            let condition =
                json!({"properties": {"action": {"const": action}}, "required": ["action"]});
            push(&mut step["allOf"], json!({"if": condition, "then": {"properties": properties}}));
        }
    }

    /// Describes the `config` of the plugin that is declared as `plugin`.
    pub fn add_config(&mut self, plugin: &str, schema: &Schema) {
        let (home, properties) = self.embed(schema);
        let config = json!({"if": {"type": "object"}, "then": {
            "properties": properties,
            "additionalProperties": !schema.is_closed(),
            "allOf": [{"$ref": home}],
        }});
        let plugins = json!({"properties": {plugin: {"properties": {"config": config}}}});
        push(&mut self.root["allOf"], json!({"properties": {"plugins": plugins}}));
    }

    pub fn to_json(&self) -> String {
        format!("{:#}", self.root)
    }

    /// Makes `schema` a definition. Returns the pointer to it, and the schema of each of its keys.
    fn embed(&mut self, schema: &Schema) -> (String, Map<String, Value>) {
        self.embedded += 1;
        let name = format!("plugin-{}", self.embedded);
        let home = format!("#/definitions/{name}");
        self.root["definitions"][&name] = convert(&schema.root, &home);
        let property = |rules: &[Node]| match rules {
            [] => json!({}),
            [rule] => or_expression(rule, &home),
            _ => {
                let forms: Vec<_> = rules.iter().map(|rule| or_expression(rule, &home)).collect();
                json!({"anyOf": forms})
            }
        };
        let keys = schema.keys.iter().map(|(key, rules)| (key.clone(), property(rules))).collect();
        (home, keys)
    }
}

fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) => items.push(item),
        _ => *list = json!([item]),
    }
}

fn plain(node: &Node) -> Value {
    let text = json::to_string(&node.to_value()).unwrap_or_default();
    serde_json::from_str(&text).unwrap_or_default()
}

fn or_expression(schema: &Node, home: &str) -> Value {
    if !schema.is_map() {
        return plain(schema);
    }
    let mut either =
        json!({"anyOf": [convert(schema, home), {"$ref": "#/definitions/expression"}]});
    for keyword in ["description", "default"] {
        if let Some(value) = schema.get(keyword) {
            either[keyword] = plain(value);
        }
    }
    either
}

/// Translates `schema`, whose root will be at the pointer `home`.
fn convert(schema: &Node, home: &str) -> Value {
    if !schema.is_map() {
        return plain(schema);
    }
    let has_prefix = schema.get("prefixItems").is_some();
    let mut result = json!({});
    // Draft 7 ignores the keywords beside a `$ref`, so references go under `allOf` too.
    let mut all = Vec::new();
    for entry in schema.entries() {
        let value = &entry.value;
        let each = |change: fn(&Node, &str) -> Value| -> Vec<Value> {
            value.items().iter().map(|item| change(item, home)).collect()
        };
        let by_name = |change: fn(&Node, &str) -> Value| -> Value {
            value.entries().iter().map(|at| (at.name(), change(&at.value, home))).collect()
        };
        match entry.name() {
            // An expression would satisfy a condition, or several forms, that its value does not.
            "not" | "if" | "then" | "else" | "$schema" | "$id" => {}
            "anyOf" | "oneOf" => all.push(json!({"anyOf": each(convert)})),
            "allOf" => all.extend(each(convert)),
            "$ref" => {
                let within = value.text().unwrap_or_default().trim_start_matches('#');
                all.push(json!({"$ref": format!("{home}{within}")}));
            }
            "prefixItems" => result["items"] = each(or_expression).into(),
            "items" if has_prefix => result["additionalItems"] = or_expression(value, home),
            "dependentRequired" => result["dependencies"] = plain(value),
            "propertyNames" => result["propertyNames"] = convert(value, home),
            keyword => {
                result[keyword] = match Form::of(keyword) {
                    _ if DEFINITIONS.contains(&keyword) => by_name(convert),
                    Some(Form::Schema) => or_expression(value, home),
                    Some(Form::SchemasByName | Form::SchemasByPattern) => by_name(or_expression),
                    _ => plain(value),
                }
            }
        }
    }
    if !all.is_empty() {
        result["allOf"] = all.into();
    }
    result
}
