//! `playbook plugin inspect SOURCE`

use std::fmt::Write as _;
use std::path::Path;

use indicatif::HumanBytes;
use playbook_wire::Failure;

use crate::cli::not_built;
use crate::plugin::{self, Description, Wasm};
use crate::spec::PluginSource;
use crate::yaml::flow_text;

const FULL_TRUST: &str = "full trust: a program runs outside the sandbox, with the step's rights";

/// What each import is good for.
const IMPORTS: [(&str, &str); 5] = [
    ("wasi:filesystem/", "only the folders of `read` and `write`"),
    ("wasi:cli/environment", "only the variables of `env`"),
    ("wasi:http/", "only the hosts of `net`"),
    ("wasi:sockets/", "never granted"),
    ("playbook:plugin/process", "only the programs of `exec`, which is full trust"),
];

/// As YAML, for people and scripts alike.
pub async fn run(source: &str) -> Result<String, Failure> {
    let source = PluginSource::parse(source, Path::new(""));
    let wasm =
        Wasm::read(&source.ok_or_else(|| not_built::failure("playbook plugin inspect URL"))?)?;
    let facts =
        format!("sha256: \"{}\"\nsize: {}\n", wasm.digest, HumanBytes(wasm.bytes.len() as u64));
    let (_, description) = plugin::prepare(wasm).await?;
    let Description { name, version, summary, actions, extensions, wants, detects, .. } =
        &description;

    let mut text = format!("name: {}\nversion: {}\n", flow_text(name), flow_text(version));
    text.extend(summary.iter().map(|summary| format!("summary: {}\n", flow_text(summary))));
    text += &facts;
    let interfaces: Vec<_> =
        description.interfaces.iter().filter(|name| *name != "info").cloned().collect();
    let _ = writeln!(text, "interfaces: {}", list(&interfaces));
    for (key, items) in
        [("actions", actions.as_deref().unwrap_or_default()), ("extensions", extensions)]
    {
        if !items.is_empty() {
            let _ = writeln!(text, "{key}: {}", list(items));
        }
    }
    if !(detects.names.is_empty() && detects.keys.is_empty()) {
        let _ = writeln!(
            text,
            "detects: {{names: {}, keys: {}}}",
            list(&detects.names),
            list(&detects.keys)
        );
    }
    text += if wants.is_empty() { "wants: {}\n" } else { "wants:\n" };
    for (key, why) in wants {
        let warning = comment((key == "exec").then_some(FULL_TRUST));
        let _ = writeln!(text, "  {}: {}{warning}", flow_text(key), flow_text(why));
    }
    text += if description.imports.is_empty() { "imports: []\n" } else { "imports:\n" };
    for import in &description.imports {
        let reach = IMPORTS.iter().find(|(start, _)| import.starts_with(start));
        let _ =
            writeln!(text, "- {}{}", flow_text(import), comment(reach.map(|(_, reach)| *reach)));
    }
    Ok(text)
}

fn list(items: &[String]) -> String {
    format!("[{}]", items.iter().map(|item| flow_text(item)).collect::<Vec<_>>().join(", "))
}

fn comment(text: Option<&str>) -> String {
    text.map(|text| format!("  # {text}")).unwrap_or_default()
}
