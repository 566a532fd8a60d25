//! From a declaration to a plugin. What is forbidden is not even compiled.

use bytes::Bytes;
use playbook_wire::{Blob, Failure, Fault, Plugin};

use super::ceiling::Ceiling;
use super::{Breach, Policy, Subject};
use crate::context::json;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::plugin::{self, Description, Wasm};
use crate::spec::PluginDeclaration;

impl Policy {
    /// A bundled plugin is held to the policy only where it is used.
    pub async fn load(
        &self,
        declaration: &PluginDeclaration,
        problems: &mut Diagnostics,
    ) -> Option<(Plugin, Description)> {
        load(self.ceiling(), declaration, problems).await
    }

    /// All that forbids calling `plugin` on the host, outside any step.
    pub fn host_breaches(&self, plugin: &Plugin) -> Vec<Breach> {
        self.ceiling().breaches(plugin, true)
    }
}

impl Breach {
    pub fn in_declaration(self, declaration: &PluginDeclaration) -> Diagnostic {
        let span = match &self.subject {
            Subject::Plugin { key, item } => declaration.locate(key, item.as_deref()),
            _ => &declaration.node.span,
        };
        self.at(span)
    }
}

pub(super) async fn load(
    ceiling: Ceiling<'_>,
    declaration: &PluginDeclaration,
    problems: &mut Diagnostics,
) -> Option<(Plugin, Description)> {
    let at_source =
        |failure: Failure| Diagnostic::from(failure).at(declaration.locate("src", None));
    let wasm = problems.ok(Wasm::read(declaration.source.as_ref()?).map_err(at_source))?;
    problems.ok(check_pin(declaration, &wasm))?;
    let config = declaration.node.get("config").map(|config| json::to_string(&config.to_value()));
    let mut plugin = Plugin {
        name: declaration.name.clone(),
        source: wasm.source.clone(),
        compiled: Blob { digest: wasm.digest, bytes: Bytes::new() },
        config: problems.ok(config.transpose().map_err(Failure::from))?.unwrap_or("{}".into()),
        grant: declaration.grant.clone(),
        wants: Vec::new(),
        roots: None,
    };
    let breaches = if plugin.is_bundled() { Vec::new() } else { ceiling.breaches(&plugin, false) };
    if !breaches.is_empty() {
        for breach in breaches {
            problems.push(breach.in_declaration(declaration));
        }
        return None;
    }
    let (compiled, description) = problems.ok(plugin::prepare(wasm).await.map_err(at_source))?;
    tracing::debug!("Plugin {} is {} {}", plugin.name, description.name, description.version);
    plugin.compiled = compiled;
    plugin.wants = description.wants.clone().into_iter().collect();
    Some((plugin, description))
}

fn check_pin(declaration: &PluginDeclaration, wasm: &Wasm) -> Result<(), Diagnostic> {
    let Some(pin) = declaration.pin.filter(|pin| *pin != wasm.digest) else { return Ok(()) };
    let message = format!("{} is not the plugin that was pinned", wasm.name);
    Err(Diagnostic::error(declaration.locate("sha256", None), message)
        .fault(Fault::Refused)
        .help(format!("pinned: {pin}\nfound:  {}", wasm.digest))
        .help("if you trust the new file, pin its digest instead"))
}
