//! `playbook plugin push [FILE] ADDRESS`

use std::path::Path;

use playbook_format::diagnostic::Diagnostics;
use playbook_format::spec::{Address, Inclusion, Playbook, PluginSource};
use playbook_format::yaml::flow_text;
use playbook_format::{expression, yaml};
use playbook_protocol::{Digest, Failure, Fault};
use playbook_sandbox::{Existing, Pushed, Wasm};
use playbook_system::bounded;
use playbook_system::run_context::RunContext;

use crate::authoring::Project;

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub struct PushArgs {
    /// A .wasm file, the folder of a plugin that has been built, or a .yml playbook
    #[arg(default_value = ".")]
    file: std::path::PathBuf,
    /// The address to push to, such as oci://registry.example/team/name:1.0
    #[allow(clippy::doc_markdown, reason = "it is shown as plain text")]
    address: String,
    /// Replace the version if it exists already
    #[arg(long)]
    force: bool,
}

/// Pushes the plugin or the playbook, and returns the YAML lines that use it.
pub async fn run(
    PushArgs { file, address, force }: &PushArgs,
    run: &RunContext,
) -> Result<String, Failure> {
    let usage = |failure| Failure { fault: Fault::Usage, ..failure };
    let parsed = address
        .starts_with("oci://")
        .then(|| Address::parse(address))
        .transpose()
        .map_err(usage)?;
    let Some(whole @ Address::Oci(address)) = parsed.as_ref().filter(|address| !address.is_fixed())
    else {
        return Err(Failure::new(Fault::Usage, "a plugin is pushed to a tag in a registry")
            .hint("write `playbook plugin push [FILE] oci://REGISTRY/NAME:TAG`"));
    };
    let failed = |failure: Failure| Failure {
        message: format!("cannot push to {whole}: {}", failure.message),
        fault: Fault::System,
        ..failure
    };
    let existing = if *force { Existing::Replace } else { Existing::Keep };
    let log = |what: &str, Pushed { manifest, was_there }: Pushed| {
        if was_there {
            tracing::info!("{what} is there already, as {whole}@sha256:{manifest}");
        } else {
            tracing::info!("Pushed {what} as {whole}@sha256:{manifest}");
        }
    };
    if file.extension().is_some_and(|extension| extension == "yml" || extension == "yaml") {
        let bytes = read_playbook(file)?;
        let digest = Digest::of(&bytes);
        let pushed = playbook_sandbox::push_playbook(address, bytes.into(), existing, run).await;
        log(&file.to_string_lossy(), pushed.map_err(failed)?);
        return Ok(format!("- include:\n    src: {whole}\n    sha256: \"{digest}\"\n"));
    }
    let file = built(file)?;
    let wasm = Wasm::read(&PluginSource::File(file.clone()))?;
    let signature = read_signature(&file, &wasm)?;
    let bytes = wasm.bytes.to_vec();
    let digest = wasm.digest;
    let description = playbook_sandbox::describe(wasm, run).await?;
    let pushed = playbook_sandbox::push(address, bytes.into(), &description, existing, run).await;
    log(&format!("{} {}", description.name, description.version), pushed.map_err(failed)?);
    if let Some(signature) = signature {
        playbook_sandbox::push_ssh_signature(address, digest, &signature, run)
            .await
            .map_err(failed)?;
        tracing::info!("Pushed its signature");
    }
    let name = flow_text(&description.name.replace('.', "-"));
    Ok(format!("plugins:\n  {name}:\n    src: {whole}\n    sha256: \"{digest}\"\n"))
}

/// Returns the bytes of a playbook, once they are known to work as a remote sub-workflow.
fn read_playbook(path: &Path) -> Result<Vec<u8>, Failure> {
    let mut problems = Diagnostics::default();
    if let Some(root) = yaml::read_typed(path, &mut problems) {
        problems.ok(Inclusion::check_remote(&root));
        Playbook::read(&expression::mark(&root, &mut problems), &mut problems);
    }
    match problems.fault() {
        Some(_) => Err(problems.first_failure()),
        None => Ok(std::fs::read(path)?),
    }
}

/// Reads the signature that `ssh-keygen -Y sign` has left beside `file`, if there is one.
fn read_signature(file: &Path, wasm: &Wasm) -> Result<Option<String>, Failure> {
    let path = file.with_added_extension("sig");
    if !path.exists() {
        return Ok(None);
    }
    let bytes = bounded::read(&path, playbook_net::signature::MAX_BYTES)
        .map_err(|error| bounded::cannot_read(&path, &error))?;
    let signature = String::from_utf8_lossy(&bytes).into_owned();
    playbook_sandbox::check_ssh_signature(&path.to_string_lossy(), &signature, wasm)?;
    Ok(Some(signature))
}

fn built(path: &Path) -> Result<std::path::PathBuf, Failure> {
    if path.is_dir() { Project::open(path)?.freshly_built() } else { Ok(path.into()) }
}
