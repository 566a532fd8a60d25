//! `playbook plugin inspect SOURCE`

use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use playbook_driver::DriverContext;
use playbook_driver::policy::Policy;
use playbook_format::diagnostic::{Diagnostics, Source, Span};
use playbook_format::spec::{PluginDeclaration, PluginSource};
use playbook_format::yaml::flow_text;
use playbook_protocol::{Failure, Fault};
use playbook_sandbox::{Description, Wasm};
use playbook_system::run_context::RunContext;

use crate::cli::{Stop, print_failure};
use crate::display::Console;

const FULL_TRUST: &str = "full trust: a program runs outside the sandbox, with the step's rights";

/// The access that each import can give, by the import's prefix.
const IMPORTS: [(&str, &str); 5] = [
    ("wasi:filesystem/", "only the folders of `read` and `write`"),
    ("wasi:cli/environment", "only the variables of `env`"),
    ("wasi:http/", "only the hosts of `net`"),
    ("wasi:sockets/", "never granted"),
    ("playbook:plugin/process", "only the programs of `exec`, which is full trust"),
];

#[derive(clap::Args)]
pub struct InspectArgs {
    /// A .wasm file, bundled:NAME, or an address
    source: String,
    /// Apply another policy file, which may limit the allowed addresses
    #[arg(long, value_name = "FILE")]
    policy: Vec<PathBuf>,
}

pub async fn run(
    args: &InspectArgs,
    driver: &DriverContext,
    console: &Console,
) -> Result<String, Stop> {
    let source = PluginSource::parse(&args.source, Path::new(""))
        .map_err(|failure| print_failure(failure, console))?;
    let wasm = match source {
        PluginSource::Remote(_) => download(args, source, driver, console).await?,
        // A local file is read with no policy, since this is how an operator decides what to allow.
        local => Wasm::read(&local).map_err(|failure| print_failure(failure, console))?,
    };
    render(wasm, &driver.run).await.map_err(|failure| print_failure(failure, console))
}

async fn download(
    args: &InspectArgs,
    source: PluginSource,
    driver: &DriverContext,
    console: &Console,
) -> Result<Wasm, Stop> {
    let mut problems = Diagnostics::default();
    let span = Span::new(&Source::named("the address", &args.source), 1, 0, Span::REST_OF_LINE);
    let wasm = match Policy::read(driver, &args.policy, false, &mut problems) {
        Some(policy) => {
            policy
                .wasm(&PluginDeclaration::implied(&args.source, source, &span), &mut problems)
                .await
        }
        None => None,
    };
    console.diagnostics(&problems);
    wasm.ok_or(Stop::Fault(problems.fault().unwrap_or(Fault::System)))
}

/// Describes the plugin as YAML, for people and scripts alike.
async fn render(wasm: Wasm, run: &RunContext) -> Result<String, Failure> {
    let facts =
        format!("sha256: \"{}\"\nsize: {}\n", wasm.digest, HumanBytes(wasm.bytes.len() as u64));
    let description = playbook_sandbox::describe(wasm, run).await?;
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
    text += &super::schema_help::render(&description.schemas);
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
