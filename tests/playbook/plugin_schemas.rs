//! Tests of the schemas that plugins declare for their actions and their `config`.

use indoc::indoc;
use serde_json::json;

use crate::support::Project;
use crate::support::plugins::rules_with;

const CHECKSUM: &str = "plugins: {sum: {src: 'bundled:checksum', allow: {read: [.]}}}";

/// A project whose plugin `r` has the action `show`, which prints the context that it gets.
fn typed() -> Result<Project, String> {
    let show = json!({"type": "object", "required": ["count"], "properties": {
        "count": {"type": "integer", "minimum": 1, "description": "How\nmany.\u{1b}"},
        "mode": {"enum": ["fast", "exact"], "default": "fast"},
        "layers": {"type": "array", "items": {"$ref": "#/$defs/layer"}},
    }, "$defs": {"layer": {"properties": {"width": {"type": "integer"}}, "additionalProperties": false}}});
    let open = json!({"properties": {"count": {"type": "integer"}}, "additionalProperties": true});
    let strict = json!({"additionalProperties": false});
    let config = json!({"properties": {"level": {"type": "integer"}}});
    let actions = json!({"show": show, "open": open, "strict": strict});
    let wasm = rules_with(&json!({"schemas": {"actions": actions, "config": config}}))?;
    Ok(Project::new("").file("r.wasm", wasm))
}

fn with_steps<'a>(project: &'a Project, top: &str, steps: &str) -> &'a Project {
    project.write("p.yml", format!("plugins: {{r: r.wasm}}\n{top}\nsteps:\n{steps}"));
    project
}

#[test]
fn a_wrong_parameter_is_reported_at_its_position_before_the_first_step() {
    let project = need!(typed());
    for (keys, expected) in [
        ("cuont: 1", &["p.yml:5:20", "unknown key `cuont`", "did you mean `count`?"][..]),
        ("count: 1, mdoe: fast", &["p.yml:5:30", "did you mean `mode`?"]),
        ("count: 1, vars: {mdoe: fast}", &["did you mean `mode`?"]),
        ("count: 1, mode: exakt", &["p.yml:5:36", "must be `fast` or `exact`", "mean `exact`?"]),
        ("count: 0", &["`count` of `r.show` must be at least 1, not `0`"]),
        ("count: '${{ 1 - 1 }}'", &["at least 1"]),
        ("matrix: {count: [1, two]}", &["must be a whole number, not `two`"]),
        ("count: 1, layers: [{widht: 1}]", &["in `layers[0]` of `r.show`", "mean `width`?"]),
        ("mode: fast", &["`r.show` needs `count`", "`count`: How many."]),
    ] {
        with_steps(&project, "", &format!("- run: touch ran\n- {{action: r.show, {keys}}}"));
        project.fails(3).errors(1).err_has(expected).err_lacks("\x1b");
        assert!(!project.has("ran"));
    }
    with_steps(&project, "", "- {action: r.show, count: 0, mode: 1}");
    project.run("check p.yml").code(3).errors(2);
    with_steps(&project, "", "- {action: r.show, count: 1}");
    project.run("p.yml -s mdoe=exact").code(2).err_has(&["did you mean `mode`?"]);
}

#[test]
fn an_action_gets_only_its_declared_keys_and_other_variables_are_no_mistakes() {
    let project = need!(typed());
    let steps = indoc! {"
        - {action: r.show, counts: [2], count: '${{ counts[0] }}', matrix: {again: [1]}}
        - {action: r.open, count: 1}
    "};
    let open = r#"{"playbook":"p.yml","model":"big","mode":"fast","action":"r.open","count":1}"#;
    with_steps(&project, "model: big\nmode: fast", steps)
        .ok()
        .out(&format!("{{\"mode\":\"fast\",\"count\":2}}\n{open}\n"))
        .err_lacks("warning");
    with_steps(&project, "", "- {action: r.show, count: 1, remark: x}")
        .ok()
        .err_has(&["warning: unknown key `remark` in `r.show`"]);
    with_steps(&project, "remark: x", "- {action: r.strict}").ok().out("{}\n");
    with_steps(&project, "", "- {action: r.strict, remark: x}").fails(3).errors(1);
}

#[test]
fn a_value_that_is_known_late_is_validated_as_its_task_starts() {
    let project = need!(typed());
    let steps = indoc! {r#"
        - {id: a, run: 'echo "{\"n\": $N}" >$PLAYBOOK_OUTPUT', env: {N: '${{ n }}'}}
        - {action: r.show, count: '${{ steps.a.n }}'}
    "#};
    with_steps(&project, "n: 3", steps).ok().out("{\"count\":3}\n");
    project.run("check p.yml -s n=0").code(0);
    project.run("p.yml -s n=0").code(4).out("").err_has(&["p.yml:5", "at least 1, not `0`"]);

    project.write("more.yml", "count: 5");
    let steps = "- {action: sys_vars, states: {from: more.yml}}\n- {action: r.show}";
    with_steps(&project, "", steps).ok().out("{\"count\":5}\n");
}

#[test]
fn a_transformer_may_supply_a_parameter() {
    let plugins = CHECKSUM.replace("}}}", "}}, e: {src: 'bundled:dotenv', allow: {read: [.]}}}");
    let project =
        Project::new(&format!("{plugins}\ntransform: e\nsteps: [{{action: sum.sha256}}]"));
    project.write(".env", "path=p.yml");
    project.ok();
    project.write(".env", "other=p.yml");
    project.fails(4).err_has(&["`sum.sha256` needs `path`"]);
}

#[test]
fn an_error_never_shows_the_start_of_a_secret() {
    let secret = "hunter2-".repeat(10);
    let project = need!(typed()).env("TOKEN", &secret);
    let step = "- {action: r.show, count: '${{ secrets.t }}'}";
    with_steps(&project, "secrets: {t: {env: TOKEN}}", step)
        .fails(4)
        .err_has(&["must be a whole number"])
        .err_lacks("hunter2");
}

#[test]
fn only_declared_keys_count_for_reuse() {
    let step = "{action: sum.sha256, sources: data}";
    let project = Project::new(&format!("{CHECKSUM}\npath: data\nother: 1\nsteps: [{step}]"));
    let project = project.file("data", "a").file("more", "b");
    let is_reused = |flags: &str| {
        project.run(&format!("p.yml --json - {flags}")).code(0).out.contains(r#""status":"reused""#)
    };
    assert_eq!(["", "-s other=2", "-s path=more"].map(is_reused), [false, true, false]);
}

#[test]
fn a_config_is_validated_when_its_plugin_loads_and_again_once_it_is_expanded() {
    let project = need!(typed());
    let run = |config: &str| {
        let plugins = format!("plugins: {{r: {{src: r.wasm, config: {config}}}}}");
        project.write("p.yml", format!("{plugins}\nword: high\nsteps: [{{run: echo ran}}]"));
        project.run("p.yml")
    };
    run("{level: '${{ 1 + 1 }}'}").code(0).out("ran\n");
    run("{levle: 1}").code(3).out("").errors(1).err_has(&["p.yml:1:37", "did you mean `level`?"]);
    run("{level: '${{ word }}'}")
        .code(3)
        .out("")
        .err_has(&["`config.level` of the plugin `r` must be a whole number, not `high`"]);
    Project::new("plugins: {r: 'bundled:require'}\nsteps: []").fails(3).err_has(&["needs `keys`"]);
}

#[test]
fn a_plugin_whose_schema_cannot_be_enforced_does_not_load() {
    for (keys, message) in [
        (json!({"schemas": {"config": {"contains": true}}}), "not support the keyword `contains`"),
        (json!({"schemas": {"action": {}}}), "its `schemas` are not valid"),
        (json!({"actions": ["a"], "schemas": {"actions": {"b": {}}}}), "none of its `actions`"),
    ] {
        let project = Project::new("").file("r.wasm", need!(rules_with(&keys)));
        with_steps(&project, "", "- run: echo ran").fails(3).out("").err_has(&[message]);
    }
}

#[test]
fn plugin_inspect_prints_the_schemas_as_help() {
    let project = need!(typed());
    let help = project.run("plugin inspect r.wasm").code(0).out;
    for part in [
        "config:\n  level: a whole number\nparameters:\n",
        "    count: a whole number (at least 1; required)  # How many.\\u{1b}\n",
        "    mode: '`fast` or `exact` (default fast)'\n",
        "    \"layers[].width\": a whole number\n",
        "  strict: {}\n",
    ] {
        assert!(help.contains(part), "{part}:\n{help}");
    }
    project.write("help.yml", help);
    with_steps(&project, "", "- run: 'true'").run("check p.yml --vars help.yml").code(0);
}

#[test]
fn playbook_schema_gives_editors_the_schemas_of_a_playbooks_plugins() {
    let project = need!(typed());
    with_steps(&project, "", "- {action: r.show, cuont: 1}\n- {unfinished: step}");
    project.write("schema.json", project.run("schema p.yml").code(0).out);
    project.write(
        "judge.py",
        indoc! {"
        import json, sys, jsonschema, yaml
        schema = json.load(open('schema.json'))
        jsonschema.Draft7Validator.check_schema(schema)
        print(jsonschema.Draft7Validator(schema).is_valid(yaml.safe_load(open('case.yml'))))
    "},
    );
    for (case, is_valid) in [
        ("steps: [{action: r.show, other: 1, layers: [{width: '${{ n }}'}]}]", "True\n"),
        ("steps: [{action: r.show, count: '${{ n }}'}, {run: a, count: 0}]", "True\n"),
        ("steps: [{action: r.show, count: 0}]", "False\n"),
        ("steps: [{steps: [{action: r.show, layers: [{width: a}]}]}]", "False\n"),
        ("plugins: {r: {src: r.wasm, config: {level: 1}}}", "True\n"),
        ("plugins: {r: {src: r.wasm, config: {levle: 1}}}", "False\n"),
    ] {
        project.write("case.yml", case);
        assert_eq!(project.shell("/usr/bin/python3 judge.py"), is_valid, "{case}");
    }
    project.write("p.yml", "plugins: {r: absent.wasm}");
    project.run("schema p.yml").code(3).out("").err_has(&["absent.wasm"]);
}
