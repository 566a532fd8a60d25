//! Tests of each keyword, and of the schemas that are refused.

use super::{PatternBytes, Schema};
use crate::diagnostic::{Diagnostics, Source};
use crate::mask::Mask;
use crate::{expression, yaml};

/// The errors of the YAML `value` under the schema `rule`, each with its label.
fn errors(rule: &str, value: &str) -> String {
    let tree = r##"{"type": "array", "items": {"anyOf": [{"type": "integer"}, {"$ref": "#/$defs/tree"}]}}"##;
    let schema = format!(r#"{{"properties": {{"x": {rule}}}, "$defs": {{"tree": {tree}}}}}"#);
    let mut problems = Diagnostics::default();
    let config = yaml::parse(&Source::named("test", format!("x: {value}")), &mut problems).unwrap();
    let config = expression::mark(&config, &mut problems);
    let errors = Schema::parse(&schema, &mut PatternBytes::default()).unwrap().check_config(
        "p",
        &config,
        &Mask::default(),
    );
    let lines = errors.iter().map(|error| format!("{} {:?}", error.message, error.label));
    lines.collect::<Vec<_>>().join("\n")
}

#[test]
fn each_keyword_takes_a_right_value_and_explains_a_wrong_one() {
    let tagged = r#"{"oneOf": [
        {"properties": {"kind": {"const": "a"}}, "required": ["kind"]},
        {"properties": {"kind": {"const": "b"}, "n": {"type": "integer"}}, "required": ["kind"]}]}"#;
    let conditional =
        r#"{"if": {"type": "integer"}, "then": {"minimum": 1}, "else": {"maxLength": 1}}"#;
    for (rule, right, wrong, message) in [
        (
            r#"{"type": ["string", "null"]}"#,
            "~",
            "3",
            "must be text, not `3` Some(\"to make it text",
        ),
        (r#"{"type": "integer"}"#, "123456789012345678901234", "1.0", "a whole number, not `1.0`"),
        (r#"{"type": "number"}"#, "1", "'1'", "must be a number"),
        (r#"{"type": "array"}"#, "[]", "a", "in brackets"),
        (r#"{"enum": ["adam", 1]}"#, "1.0", "adm", "`adam` or `1`, not `adm` Some(\"did you mean"),
        (r#"{"const": {"a": 1, "b": 2}}"#, "{b: 2, a: 1}", "{a: 1}", "not a mapping"),
        (r#"{"const": null}"#, "~", "0", "must be null"),
        (r#"{"minimum": 1}"#, "1", ".nan", "at least 1"),
        (r#"{"maximum": 1}"#, "1", "1.5", "at most 1"),
        (r#"{"exclusiveMinimum": 1}"#, "2", "1", "above 1"),
        (r#"{"exclusiveMaximum": 1}"#, "0", "1", "below 1"),
        (r#"{"multipleOf": 0.1}"#, "0.3", "0.35", "a multiple of 0.1"),
        (r#"{"maxLength": 1}"#, "é", "ab", "at most 1 character, not 2"),
        (r#"{"pattern": "^a"}"#, "ab", "ba", "matches `^a`"),
        (r#"{"minItems": 1}"#, "[1]", "[]", "at least 1 item"),
        (r#"{"uniqueItems": true}"#, "[1, '1']", "[1, 1.0]", "twice"),
        (r#"{"prefixItems": [true], "items": false}"#, "[1]", "[1, 2]", "`config.x[1]` of"),
        (r#"{"maxProperties": 0}"#, "{}", "{a: 1}", "at most 0 keys"),
        (r#"{"required": ["path"]}"#, "{path: ~}", "{}", "needs `path`"),
        (r#"{"required": ["path"]}"#, "{path: 1}", "{pth: 1}", "did you mean `path`?"),
        (r#"{"dependentRequired": {"a": ["other"]}}"#, "{}", "{a: 1}", "needs `other`"),
        (r#"{"propertyNames": {"maxLength": 1}}"#, "{a: 1}", "{ab: 1}", "`config.x.ab` of"),
        (r#"{"additionalProperties": {"type": "null"}}"#, "{a: ~}", "{a: 1}", "`config.x.a` of"),
        (
            r#"{"patternProperties": {"^a": true}, "additionalProperties": false}"#,
            "{ab: 1}",
            "{b: 1}",
            "unknown key `b`",
        ),
        (r#"{"allOf": [{"minimum": 1}, {"maximum": 2}]}"#, "2", "3", "at most 2"),
        (r#"{"oneOf": [{"minimum": 1}, {"maximum": 2}]}"#, "3", "2", "just one"),
        (tagged, "{kind: b, n: 1}", "{kind: b, n: x}", "`config.x.n` of the plugin `p` must be"),
        (r#"{"not": {"const": 1}}"#, "2", "1", "rules out"),
        (conditional, "a", "0", "at least 1"),
        (conditional, "1", "ab", "at most 1 character"),
        (r##"{"$ref": "#/$defs/tree"}"##, "[1, [[2]]]", "[1, [[a]]]", "`config.x[1][0][0]` of"),
    ] {
        assert_eq!(errors(rule, right), "", "{rule}");
        assert_eq!(errors(rule, "'${{ later }}'"), "", "{rule}");
        let found = errors(rule, wrong);
        assert!(found.contains(message) && found.lines().count() == 1, "{rule}: {found}");
    }
}

#[test]
fn a_value_that_is_known_in_part_is_judged_by_that_part() {
    let list = r#"{"items": {"type": "integer"}, "not": {"items": {"const": 1}}}"#;
    assert_eq!(errors(list, "[1, '${{ later }}']"), "");
    assert!(errors(list, "[a, '${{ later }}']").contains("`config.x[0]`"));
}

#[test]
fn a_schema_that_cannot_be_enforced_is_refused() {
    for (schema, message) in [
        ("true", "must describe an object"),
        (r#"{"type": "string"}"#, "must describe an object"),
        (r#"{"type": "dict"}"#, "`#/type` must be `string`"),
        (r#"{"requird": []}"#, "did you mean `required`?"),
        (r#"{"unevaluatedProperties": false}"#, "does not support"),
        (r#"{"properties": {"a": {"required": true}}}"#, "`#/properties/a/required` must be"),
        (r#"{"properties": {"a": "string"}}"#, "`#/properties/a` must be an object"),
        (r#"{"properties": {"a": {"items": [true]}}}"#, "`#/properties/a/items` must be"),
        (r#"{"properties": {"a": {"pattern": "("}}}"#, "no valid regular expression"),
        (r#"{"properties": {"a": {"multipleOf": 0}}}"#, "above 0"),
        (r#"{"properties": {"a": {"$id": "b"}}}"#, "does not support"),
        (r#"{"$ref": "https://example.com/schema"}"#, "name an entry of `#/$defs`"),
        (r##"{"anyOf": [{"$ref": "#"}, {"$ref": "#"}]}"##, "refers to itself"),
    ] {
        let error = Schema::parse(schema, &mut PatternBytes::default()).err().unwrap_or_default();
        assert!(error.contains(message), "{schema}: {error}");
    }
}
