//! Loads a declared plugin. A forbidden plugin is neither downloaded nor compiled.

use bytes::Bytes;
use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::paths::resolve;
use playbook_format::spec::{PluginDeclaration, PluginSource};
use playbook_format::yaml::Node;
use playbook_net::http::tls;
use playbook_protocol::{Blob, Failure, Fault, Grant, Plugin, Tls};
use playbook_sandbox::{Description, Wasm};

use super::ceiling::Ceiling;
use super::{Policy, Subject, Violation};

impl Policy {
    /// Reads, checks and compiles a plugin. A bundled plugin is checked only where it is used.
    pub async fn load(
        &self,
        declaration: &PluginDeclaration,
        problems: &mut Diagnostics,
    ) -> Option<(Plugin, Description)> {
        self.note_grant(declaration);
        self.load_under(self.ceiling(), declaration, problems).await
    }

    /// Like `load`, but also accepts a remote plugin that is not pinned, so that it can be pinned.
    pub async fn fetch(
        &self,
        declaration: &PluginDeclaration,
        problems: &mut Diagnostics,
    ) -> Option<(Plugin, Description)> {
        let wasm = self.wasm(declaration, problems).await?;
        prepare(self.ceiling(), declaration, wasm, problems).await
    }

    /// Reads a plugin's bytes, pinned or not. The policy only decides whether they may be
    /// downloaded, and who must have signed them.
    pub async fn wasm(
        &self,
        declaration: &PluginDeclaration,
        problems: &mut Diagnostics,
    ) -> Option<Wasm> {
        may_download(self.ceiling(), declaration, problems)?;
        self.read_signed(self.ceiling(), declaration, problems).await
    }

    /// Lists the violations of calling `plugin` on the host, outside any step.
    pub fn host_violations(&self, plugin: &Plugin) -> Vec<Violation> {
        self.ceiling().violations(plugin, true)
    }

    pub(super) async fn load_under(
        &self,
        ceiling: Ceiling<'_>,
        declaration: &PluginDeclaration,
        problems: &mut Diagnostics,
    ) -> Option<(Plugin, Description)> {
        may_download(ceiling, declaration, problems)?;
        problems.ok(require_pin(declaration))?;
        let wasm = self.read_signed(ceiling, declaration, problems).await?;
        let (plugin, description) = prepare(ceiling, declaration, wasm, problems).await?;
        self.check_config(declaration, &description, problems)?;
        Some((plugin, description))
    }

    /// Holds the `config` as it is written to the plugin's schema. Returns `None` after an error.
    fn check_config(
        &self,
        declaration: &PluginDeclaration,
        description: &Description,
        problems: &mut Diagnostics,
    ) -> Option<()> {
        let Some(schema) = &description.schemas.config else { return Some(()) };
        let empty = Node::new_map(declaration.locate("src", None), []);
        let config = declaration.node.get("config").unwrap_or(&empty);
        let errors = schema.check_config(&declaration.name, config, self.run().mask());
        let is_valid = errors.is_empty();
        for error in errors {
            problems.push(error);
        }
        is_valid.then_some(())
    }

    /// Reads a plugin, and verifies its pin and its signatures before anything looks inside it.
    async fn read_signed(
        &self,
        ceiling: Ceiling<'_>,
        declaration: &PluginDeclaration,
        problems: &mut Diagnostics,
    ) -> Option<Wasm> {
        let signers = ceiling.files.iter().filter_map(|rules| rules.signers.as_ref());
        let lists: Vec<_> = signers.map(|signers| &signers.keys[..]).collect();
        let source = declaration.source.as_ref()?;
        let mut wasm =
            problems.ok(self.read_verified(source, declaration, !lists.is_empty()).await)?;
        let Some(address) = declaration.address().filter(|_| !lists.is_empty()) else {
            return Some(wasm);
        };
        let search =
            playbook_sandbox::find_signers(address, &wasm, &lists, self.offline, self.run());
        let found = Box::pin(search).await;
        wasm.signers = problems.ok(found.map_err(|failure| at_source(failure, declaration)))?;
        let unmet = ceiling.signature_violations(&declaration.name, &wasm.source, &wasm.signers);
        let is_signed = unmet.is_empty();
        for violation in unmet {
            let mut error = violation.in_declaration(declaration);
            if self.offline {
                error = error.help("with --offline, only the signatures in the cache count");
            }
            problems.push(error);
        }
        is_signed.then_some(wasm)
    }

    #[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
    async fn read_verified(
        &self,
        source: &PluginSource,
        declaration: &PluginDeclaration,
        must_be_signed: bool,
    ) -> Result<Wasm, Diagnostic> {
        let wasm = match source {
            PluginSource::Remote(address) => {
                Box::pin(playbook_sandbox::download(
                    address,
                    declaration.pin,
                    declaration.needs_lock_entry(),
                    must_be_signed,
                    self.offline,
                    self.run(),
                ))
                .await
            }
            PluginSource::File(path) => {
                Wasm::read(&PluginSource::File(self.driver.relocation.copy_of(path)))
            }
            bundled @ PluginSource::Bundled(_) => Wasm::read(bundled),
        };
        let wasm = wasm.map_err(|failure| at_source(failure, declaration))?;
        let Some(pin) = declaration.pin.filter(|pin| *pin != wasm.digest) else { return Ok(wasm) };
        let fix = match &declaration.fetch_command {
            Some(command) => format!("run `{command} --update={}`", declaration.name),
            None => "pin its digest instead".into(),
        };
        let message = format!("{} is not the plugin that was pinned", wasm.name);
        Err(Diagnostic::error(declaration.locate("sha256", None), message)
            .fault(Fault::Refused)
            .help(format!("pinned: {pin}\nfound:  {}", wasm.digest))
            .help(format!("if you trust the new file, {fix}")))
    }
}

impl Violation {
    pub fn in_declaration(self, declaration: &PluginDeclaration) -> Diagnostic {
        let span = match &self.subject {
            Subject::Plugin { key, item } => declaration.locate(key, item.as_deref()),
            _ => &declaration.node.span,
        };
        self.at(span)
    }
}

fn at_source(failure: Failure, declaration: &PluginDeclaration) -> Diagnostic {
    Diagnostic::from(failure).at(declaration.locate("src", None))
}

/// Adds `violations` to `problems`. Returns `None` if there are any.
fn report(
    violations: Vec<Violation>,
    declaration: &PluginDeclaration,
    problems: &mut Diagnostics,
) -> Option<()> {
    let is_allowed = violations.is_empty();
    for violation in violations {
        problems.push(violation.in_declaration(declaration));
    }
    is_allowed.then_some(())
}

fn may_download(
    ceiling: Ceiling,
    declaration: &PluginDeclaration,
    problems: &mut Diagnostics,
) -> Option<()> {
    let violations = declaration.address().map(|address| {
        ceiling.source_violations(&declaration.name, &address.to_string(), declaration.pin)
    });
    report(violations.unwrap_or_default(), declaration, problems)
}

fn require_pin(declaration: &PluginDeclaration) -> Result<(), Diagnostic> {
    let Some(address) =
        declaration.address().filter(|address| declaration.pin.is_none() && !address.is_fixed())
    else {
        return Ok(());
    };
    let fix = match &declaration.fetch_command {
        Some(command) => format!("to pin it, run `{command}`"),
        None => format!(
            "pin it with `@sha256:DIGEST` after an `oci://` name, \
             or with the `sha256` that `playbook plugin inspect {address}` prints"
        ),
    };
    Err(at_source(
        Failure::invalid(format!("{address} is not pinned, so it does not run")).hint(fix),
        declaration,
    ))
}

fn tls_of(declaration: &PluginDeclaration) -> Result<Option<Tls>, Diagnostic> {
    let Some((folder, verifies)) = declaration.tls() else { return Ok(None) };
    let blame = |error| Diagnostic::from(Failure::from(error)).at(declaration.locate("tls", None));
    tls::settings(folder.as_deref(), verifies).map(Some).map_err(blame)
}

#[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
async fn prepare(
    ceiling: Ceiling<'_>,
    declaration: &PluginDeclaration,
    wasm: Wasm,
    problems: &mut Diagnostics,
) -> Option<(Plugin, Description)> {
    let config = declaration.node.get("config").map(|config| json::to_string(&config.to_value()));
    let mut plugin = Plugin {
        name: declaration.name.clone(),
        source: wasm.source.clone(),
        compiled: Blob { digest: wasm.digest, bytes: Bytes::new() },
        config: problems.ok(config.transpose().map_err(Failure::from))?.unwrap_or("{}".into()),
        grant: declaration.grant.clone(),
        wants: Vec::new(),
        signers: wasm.signers.clone(),
        roots: None,
        tls: problems.ok(tls_of(declaration))?,
    };
    let violations =
        if plugin.is_bundled() { Vec::new() } else { ceiling.violations(&plugin, false) };
    report(violations, declaration, problems)?;
    if let Some((Some(folder), _)) = declaration.tls() {
        // Using the private key in the `tls` folder counts as reading that folder.
        let grant =
            Grant { read: vec![resolve(&folder).display().to_string()], ..Grant::default() };
        report(
            ceiling.violations(&Plugin { grant, ..plugin.clone() }, false),
            declaration,
            problems,
        )?;
    }
    let prepared = playbook_sandbox::prepare(wasm, ceiling.run)
        .await
        .map_err(|failure| at_source(failure, declaration));
    let (compiled, description) = problems.ok(prepared)?;
    tracing::debug!("Plugin {} is {} {}", plugin.name, description.name, description.version);
    plugin.compiled = compiled;
    plugin.wants = description.wants.clone().into_iter().collect();
    Some((plugin, description))
}
