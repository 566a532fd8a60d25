//! `playbook plugin push [FILE] ADDRESS`

use std::path::Path;

use playbook_format::spec::{Address, PluginSource};
use playbook_format::yaml::flow_text;
use playbook_protocol::{Failure, Fault};
use playbook_sandbox::Wasm;
use playbook_system::run_context::RunContext;

use crate::authoring::Project;

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub struct PushArgs {
    /// A .wasm file, or the folder of a plugin that has been built
    #[arg(default_value = ".")]
    file: std::path::PathBuf,
    /// The address to push to, such as oci://registry.example/team/name:1.0
    #[allow(clippy::doc_markdown, reason = "it is shown as plain text")]
    address: String,
}

/// Pushes the plugin, and returns the YAML lines that declare it.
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
    let wasm = Wasm::read(&PluginSource::File(built(file)?))?;
    let bytes = wasm.bytes.to_vec();
    let digest = wasm.digest;
    let description = playbook_sandbox::describe(wasm, run).await?;
    let manifest = playbook_sandbox::push(address, bytes.into(), &description, run).await.map_err(
        |failure| Failure {
            message: format!("cannot push to {whole}: {}", failure.message),
            fault: Fault::System,
            ..failure
        },
    )?;
    tracing::info!(
        "Pushed {} {} as {whole}@sha256:{manifest}",
        description.name,
        description.version
    );
    let name = flow_text(&description.name.replace('.', "-"));
    Ok(format!("plugins:\n  {name}:\n    src: {whole}\n    sha256: \"{digest}\"\n"))
}

fn built(path: &Path) -> Result<std::path::PathBuf, Failure> {
    if path.is_dir() { Project::open(path)?.freshly_built() } else { Ok(path.into()) }
}
