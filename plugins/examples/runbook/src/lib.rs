//! An example importer: each `sh` or `bash` block of a Markdown file becomes a step, named after
//! the heading above it. `-- --list` prints the names instead.

use playbook_sdk::{Error, Imported, Options, Result, json};

playbook_sdk::export!(include_str!("../plugin.json"), importer: convert);

fn convert(path: &str, text: &str, options: &Options) -> Result<Imported> {
    let mut imported = Imported { pass_exit_code: true, ..Imported::default() };
    let mut steps = Vec::new();
    let mut names = String::new();
    let mut heading = "Untitled";
    let mut lines = text.lines().zip(1..);
    while let Some((line, number)) = lines.next() {
        if line.starts_with('#') {
            heading = line.trim_start_matches('#').trim();
        }
        let Some(language) = line.strip_prefix("```").map(str::trim) else { continue };
        let block =
            lines.by_ref().map(|(line, _)| line).take_while(|line| line.trim_end() != "```");
        let script = block.collect::<Vec<_>>().join("\n");
        if ["sh", "bash"].contains(&language) {
            steps.push(json!({"name": literal(heading), "run": literal(&script)}));
            imported.lines.push(number);
            names = names + heading + "\n";
        } else {
            imported.warnings.push(format!("the block at line {number} is not shell: skipping it"));
        }
    }
    match &options.args[..] {
        _ if steps.is_empty() => return Err(Error::new(format!("{path} has no `sh` block"))),
        [] => imported.playbook = Some(json!({"steps": steps})),
        [flag] if flag == "--list" => imported.print = Some(names),
        _ => return Err(Error::new("the only flag is `--list`")),
    }
    Ok(imported)
}

/// Escapes `${{`, so that playbook does not evaluate the file's text as an expression.
fn literal(text: &str) -> String {
    text.replace("${{", "$${{")
}
