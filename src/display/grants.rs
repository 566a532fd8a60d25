//! Lists plugins with their grants, and with the file that gives each grant.

use std::fmt::Write as _;

use indexmap::IndexSet;
use playbook_driver::load::grant_settings;
use playbook_format::diagnostic::escape_controls;
use playbook_format::spec::{PluginDeclaration, PluginSource};
use playbook_format::yaml::flow_text;
use playbook_protocol::Plugin;

use super::{Console, Verbosity};

/// Returns the list, or an empty text if there is no plugin. Nothing in the list is shortened.
pub fn list(plugins: &[PluginDeclaration], console: &Console) -> String {
    // A sub-workflow that several steps include declares its plugins each time.
    let entries: IndexSet<_> = plugins.iter().map(entry).collect();
    if entries.is_empty() {
        return String::new();
    }
    let text = entries.into_iter().fold("Plugins:\n".to_owned(), |text, entry| text + &entry);
    console.printer.defused(escape_controls(&console.mask.text(&text)).into())
}

/// Like `list`, but empty without `-v`.
pub fn list_if_verbose(plugins: &[PluginDeclaration], console: &Console) -> String {
    if console.verbosity >= Verbosity::Verbose { list(plugins, console) } else { String::new() }
}

fn entry(plugin: &PluginDeclaration) -> String {
    let source = match &plugin.source {
        Some(PluginSource::Bundled(name)) => format!("{}{name}", Plugin::BUNDLED),
        Some(PluginSource::File(path)) => path.display().to_string(),
        Some(PluginSource::Remote(address)) => address.to_string(),
        None => String::new(),
    };
    let mut settings = grant_settings(&plugin.grant);
    if let Some((folder, verifies)) = plugin.tls() {
        let certs = folder.map(|path| format!("certs: {}, ", flow_text(&path.to_string_lossy())));
        settings.push(("tls", format!("{{{}verify: {verifies}}}", certs.unwrap_or_default())));
    }
    // A line break in a name could pass for the end of a plugin's grants.
    let line = |text: String| text.replace('\n', "\\n");
    let head = format!("{} ({source}), from {}", plugin.name, plugin.locate("src", None));
    let mut text =
        format!("  {}{}\n", line(head), if settings.is_empty() { ": no grants" } else { "" });
    for (key, value) in settings {
        let warning = if key == "exec" { ", full trust" } else { "" };
        let origin = line(plugin.locate(key, None).to_string());
        let _ = writeln!(text, "    {key}: {value}  # {origin}{warning}");
    }
    text
}
