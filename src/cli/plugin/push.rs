//! `playbook plugin push [FILE] ADDRESS`

use std::path::Path;

use playbook_format::diagnostic::Diagnostics;
use playbook_format::spec::{Address, Inclusion, Playbook, PluginSource};
use playbook_format::yaml::flow_text;
use playbook_format::{expression, yaml};
use playbook_protocol::{Digest, Failure, Fault};
use playbook_sandbox::Wasm;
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
}

/// Pushes the plugin or the playbook, and returns the YAML lines that use it.
pub async fn run(
    PushArgs { file, address }: &PushArgs,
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
    if file.extension().is_some_and(|extension| extension == "yml" || extension == "yaml") {
        let bytes = read_playbook(file)?;
        let digest = Digest::of(&bytes);
        let manifest =
            playbook_sandbox::push_playbook(address, bytes.into(), run).await.map_err(failed)?;
        tracing::info!("Pushed {} as {whole}@sha256:{manifest}", file.display());
        return Ok(format!("- include:\n    src: {whole}\n    sha256: \"{digest}\"\n"));
    }
    let wasm = Wasm::read(&PluginSource::File(built(file)?))?;
    let bytes = wasm.bytes.to_vec();
    let digest = wasm.digest;
    let description = playbook_sandbox::describe(wasm, run).await?;
    let manifest =
        playbook_sandbox::push(address, bytes.into(), &description, run).await.map_err(failed)?;
    tracing::info!(
        "Pushed {} {} as {whole}@sha256:{manifest}",
        description.name,
        description.version
    );
    let name = flow_text(&description.name.replace('.', "-"));
    Ok(format!("plugins:\n  {name}:\n    src: {whole}\n    sha256: \"{digest}\"\n"))
}

/// Returns the bytes of a playbook, once they are known to work as a remote sub-workflow.
fn read_playbook(path: &Path) -> Result<Vec<u8>, Failure> {
    let mut problems = Diagnostics::default();
    if let Some(root) = yaml::read(path, &mut problems) {
        problems.ok(Inclusion::check_remote(&root));
        Playbook::read(&expression::mark(&root, &mut problems), &mut problems);
    }
    match problems.fault() {
        Some(_) => Err(problems.first_failure()),
        None => Ok(std::fs::read(path)?),
    }
}

fn built(path: &Path) -> Result<std::path::PathBuf, Failure> {
    if path.is_dir() { Project::open(path)?.freshly_built() } else { Ok(path.into()) }
}
