//! An importer for files whose lines are `NAME: COMMAND`.

use playbook_sdk::{Explain, Imported, Options, Result, json};

playbook_sdk::export!(include_str!("../plugin.json"), importer: convert);

/// Each line becomes a step. The words after `--` choose steps by name.
fn convert(path: &str, text: &str, options: &Options) -> Result<Imported> {
    let (mut imported, mut steps) = (Imported::default(), Vec::new());
    for (line, number) in text.lines().zip(1..).filter(|(line, _)| !line.is_empty()) {
        // The file's text must not turn into playbook's expressions.
        let line = line.replace("${{", "$${{");
        let (name, command) = line
            .split_once(": ")
            .explain(format!("{path}:{number} is not `NAME: COMMAND`"))?;
        if options.args.is_empty() || options.args.contains(&name.into()) {
            steps.push(json!({"name": name, "run": command}));
            imported.lines.push(number);
        }
    }
    imported.playbook = Some(json!({"steps": steps}));
    Ok(imported)
}

#[test]
fn a_wrong_line_is_named() {
    let error = convert("a.tasks", "one: true\ntwo", &Options::default()).unwrap_err();
    assert_eq!(error.message, "a.tasks:2 is not `NAME: COMMAND`");
}
