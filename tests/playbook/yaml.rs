//! Tests of parsing and printing YAML.

use indoc::{formatdoc, indoc};

use crate::support::Project;

const SHOW: &str = "steps: [{run: 'cat $PLAYBOOK_CONTEXT'}]\n";

/// Returns, as JSON, the value of `x` that a step gets from the top-level keys in `yaml`.
#[track_caller]
fn read_as(yaml: &str) -> String {
    let out = Project::new(&format!("{SHOW}{yaml}\n")).ok().out;
    out.split_once("\"x\":").unwrap().1.strip_suffix('}').unwrap().to_owned()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn scalars_have_the_types_of_yaml_1_2() {
    assert_eq!(
        read_as(
            "x: [False, 1e-6, NO, 22:22, ~, 0x1f, 0o17, 0755, 1_000, '1', 2001-01-01, -.inf, .nan]"
        ),
        r#"[false,1e-6,"NO","22:22",null,31,15,755,"1_000","1","2001-01-01","-Infinity","NaN"]"#
    );
    assert_eq!(
        read_as("x: [!!str 1, !!float 1, !!int '2', 18446744073709551617]"),
        r#"["1",1.0,2,18446744073709551617]"#
    );
    assert_eq!(read_as("x: {1: a, true: b, ~: c}"), r#"{"1":"a","true":"b","null":"c"}"#);
}

#[test]
fn a_scalar_used_as_text_keeps_its_spelling() {
    Project::new("steps: [{run: 'echo $A $B $C', env: {A: 3.10, B: 0755, C: True}}, {run: [echo, 1e3, 0x10]}]")
        .ok()
        .out("3.10 0755 True\n1e3 0x10\n");
}

#[test]
fn a_mappings_own_keys_override_merged_keys_and_earlier_merges_override_later_ones() {
    let anchors = "a: &a {p: 1, q: 1}\nb: &b {q: 2, r: 2}\n";
    assert_eq!(
        read_as(&format!("{anchors}x: {{r: 3, <<: [*a, *b], p: 4}}")),
        r#"{"r":3,"p":4,"q":1}"#
    );
    assert_eq!(read_as("x: {'<<': text}"), r#"{"<<":"text"}"#);
}

#[test]
fn anchors_and_merges_work_in_reserved_mappings() {
    Project::new(indoc! {"
        vars: {common: &env {A: one}, top: &top {env: {C: three}}}
        <<: *top
        steps:
        - &first {run: echo $A $B $C, env: {<<: *env, B: two}}
        - {<<: *first, env: *env}
    "})
    .ok()
    .out("one two three\none three\n");
}

#[test]
fn a_playbook_is_read_with_any_line_ending_in_utf_8_or_utf_16() {
    let text = "---\nsteps:\n- run: |\n    echo Zoë 😀\n    echo two\n...\n";
    let with_bom = format!("\u{FEFF}{text}");
    let json = r#"{"steps": [{"run": "echo Zo\u00eb \ud83d\ude00\necho two # \\ud83d"}]}"#
        .replace("{\"s", "{\n\t\"s");
    for bytes in [
        text.replace('\n', "\r\n").into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        format!("{text}---\n").into_bytes(),
        with_bom.clone().into_bytes(),
        utf16(&with_bom, u16::to_le_bytes),
        utf16(&with_bom, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        json.into_bytes(),
    ] {
        Project::new("").file("p.yml", bytes).ok().out("Zoë 😀\ntwo\n");
    }
}

#[test]
fn an_unsupported_encoding_is_named_in_the_error() {
    let utf32: Vec<u8> =
        "\u{FEFF}steps: []".chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
    let cut = [utf16("\u{FEFF}a: b", u16::to_le_bytes), vec![b'c']].concat();
    for (bytes, message) in [
        (&b"steps: []\nwho: Zo\xEB\n"[..], &["p.yml:2:8", "Windows-1252", "UTF-8"][..]),
        (&utf32, &["UTF-32", "UTF-8"]),
        (&cut, &["not valid UTF-16"]),
        (b"steps: []\n\0x: 1", &["p.yml:2:1", "NUL"]),
    ] {
        Project::new("").file("p.yml", bytes).fails(3).errors(1).err_has(message);
    }
}

#[test]
fn invalid_yaml_is_reported_with_its_position_and_a_fix() {
    for (yaml, message) in [
        ("steps: []\na: 1\na: 2\n", &["p.yml:3:1", "duplicate key `a`", "first set here"][..]),
        ("steps: []\nx: {1: a, 0x1: b}\n", &["p.yml:2:11", "duplicate key"]),
        ("steps:\n\t- run: x\n", &["p.yml:2:1", "tab", "spaces"]),
        ("steps: []\na:\n  b: 1\n\tc: 2\n", &["p.yml:4:1", "tab"]),
        ("steps: []\n---\nsteps: []\n", &["p.yml:2:1", "second YAML document"]),
        ("steps:\n- run: echo a: b\n", &["p.yml:2:14", "- run: echo a: b", "quote"]),
        ("steps: []\né: 'open\n", &["p.yml:2:4", "close this quote"]),
        ("steps: []\na: *nope\n", &["p.yml:2:4", "unknown anchor"]),
        ("steps: []\na: &a [*a]\n", &["p.yml:2:8", "contain itself"]),
        ("steps: []\na: {<<: 3}\n", &["p.yml:2:5", "`<<` merges mappings"]),
        ("steps: []\na: !python/name x\n", &["p.yml:2", "`!python/name`"]),
        ("steps: []\na: !!int x\n", &["p.yml:2", "`!!int`"]),
        ("steps: []\na: {{ x }}\n", &["p.yml:2", "a key must be a scalar"]),
        ("", &["empty", "`steps`"]),
        ("- run: x\n", &["a mapping with `steps`, not a list"]),
    ] {
        Project::new(yaml).fails(3).errors(1).err_has(message);
    }
}

#[test]
fn yaml_beyond_the_limits_is_refused_within_bounded_memory() {
    let nested = |depth: usize| format!("x: {}{}", "[".repeat(depth), "]".repeat(depth));
    let doubling = |first: &str, times: usize| {
        let levels = (1..times).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
        format!("a0: &a0 {first}\n") + &levels.collect::<String>()
    };
    let deep_alias = format!("a: &a {0}{1}\nb: {0}*a{1}", "[".repeat(100), "]".repeat(100));
    for (yaml, limit) in [
        (nested(129), "depth limit of 128"),
        (nested(200_000), "depth limit of 128"),
        (format!("x:\n{}y", "- ".repeat(200_000)), "depth limit of 128"),
        (deep_alias, "depth limit of 128"),
        (doubling("x", 60), "limit of 5 million nodes"),
        (doubling(&"x".repeat(1 << 20), 20), "limit of 256 MiB"),
        (format!("#{}", " ".repeat(64 << 20)), "limit of 64 MiB"),
    ] {
        let project = Project::new(&format!("{SHOW}{yaml}"));
        let said = project.shell("ulimit -v 1000000; $PLAYBOOK p.yml 2>&1 || echo exit $?");
        assert!(
            said.contains(limit) && said.ends_with("exit 3\n") && said.len() < 2000,
            "{said:.3000}"
        );
    }
    assert_eq!(read_as(&nested(128)).len(), 256);
    Project::new(&format!("s: &s {{run: x}}\nsteps: [{}]", "*s,".repeat(100_001)))
        .fails(3)
        .err_has(&["limit of 100000 steps"]);
}

#[test]
fn printed_yaml_parses_the_same_under_yaml_1_1_and_1_2() {
    let project = Project::new(&format!(
        "{SHOW}{}",
        indoc! {r##"
            words: [NO, on, y, Off, "true", "null", "~", "", <<, =, "a: b", "- a", "#a", "a #b", "*a", " a", "a ", é, "'"]
            numbers: [22:22, 1_000, 0b1, "0755", "1e3", 2001-01-01, 2001-01-01T10:00:00Z, 1.2.3, ".inf", "-", "."]
            floats: [1e-5, 1e20, 3.10, 1., .5, -1E+3, 0755, 0o17, 123456789012345678901234567890]
            blocks: ["a\nb", "a\nb\n", "a\n\n", " a\nb", "\na", "a \nb", "a\tb\e\u2028\x85\"\\", {k: "a\n\n# b\n"}, ["x\ny"]]
            nested: [[], {}, [[1, 2], {a: {b: [~]}}], {"NO": 1, "a\nb": 2}]
        "##}
    ));
    let original = project.ok().out;
    let written = project.run("context p.yml 1").code(0).out;
    for spelling in ["- 1.0e-5 ", "- 3.10 ", "- \"NO\" ", "- \"22:22\" "] {
        assert!(written.contains(spelling), "{spelling} in {written}");
    }
    project.write("original.json", &original);
    project.write("written.yml", &written);
    // PyYAML parses YAML 1.1.
    project.shell(
        "/usr/bin/python3 -c 'import json, yaml; a, b = json.load(open(\"original.json\")), \
         yaml.safe_load(open(\"written.yml\")); assert repr(a) == repr(b), (a, b)'",
    );
    project.write("p.yml", format!("{SHOW}{written}"));
    project.ok().out(&original);
}

#[test]
fn characters_pasted_from_a_web_page_are_named_in_the_error() {
    for (text, place, cause) in [
        ("```yaml\nsteps: []\n```", "p.yml:1:1", "Markdown"),
        ("a:\u{a0}1\nsteps: []", "p.yml:1:3", "no-break space"),
        ("b: 1\na:\u{a0}1\nsteps: []", "p.yml:2:3", "no-break space"),
    ] {
        Project::new(text).run("p.yml").code(3).err_has(&[place, cause]);
    }
}

#[test]
fn yes_and_on_are_booleans_in_a_reserved_key_and_text_in_the_context() {
    for (word, out) in [("yes", ""), ("on", ""), ("no", "no\n"), ("off", "off\n")] {
        // A step that sleeps lets the run end only if the step is in the background.
        let script = if out.is_empty() { "sleep 600" } else { "echo ${{ word }}" };
        Project::new(&formatdoc! {"
            steps:
            - {{run: '{script}', background: {word}, word: {word}, timeout: 1m}}
            - run: 'true'
        "})
        .ok()
        .out(out);
    }
}

#[test]
fn a_number_keeps_its_spelling_as_a_tag_an_id_a_matrix_value_and_an_override() {
    let project = Project::new(indoc! {"
        steps:
        - {tags: [3.1], run: echo short}
        - {id: 1.10, tags: [3.10], matrix: {v: [3.10]}, run: 'echo ${{ v }} ${{ w }}'}
        - {run: x, docker: 'python:${{ w }}'}
    "});
    project.run("p.yml --tags 3.10 -s w=2.70").code(0).out("3.10 2.70\n");
    project.run("p.yml --step 1.10 -s w=2.70").code(0).out("3.10 2.70\n");
    let plan = project.run("plan p.yml -s w=2.70").code(0).out;
    assert!(plan.contains(" python:2.70 "), "{plan}");
}
