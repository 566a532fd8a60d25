//! `playbook plugin ...`

mod fetch;
mod inspect;
mod new;
mod push;
mod schema_help;

use std::path::PathBuf;

use clap::Subcommand;
use playbook_driver::DriverContext;
use playbook_system::run_context::RunContext;

use super::{Stop, print_failure};
use crate::authoring;
use crate::authoring::Project;
use crate::display::Console;

#[derive(Subcommand)]
pub enum PluginCommand {
    /// Create the folder of a new plugin, which builds and passes its tests
    New(new::NewArgs),
    /// Build a plugin's folder into NAME.wasm
    Build {
        /// The plugin's folder
        #[arg(default_value = ".")]
        folder: PathBuf,
    },
    /// Build a plugin, and run its tests/cases.yml in the sandbox
    Test(Test),
    /// Replace a plugin's copies of the SDK and the contract with this playbook's
    Refresh {
        /// The plugin's folder
        #[arg(default_value = ".")]
        folder: PathBuf,
    },
    /// Print a plugin's digest, what it can do, and what it asks for
    Inspect(inspect::InspectArgs),
    /// Publish a plugin or a sub-workflow in a registry, and print the lines that use it
    Push(push::PushArgs),
    /// Download a playbook's remote plugins and sub-workflows, and pin them in playbook.lock
    Fetch(fetch::FetchArgs),
}

#[derive(clap::Args)]
pub struct Test {
    /// The plugin's folder
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// Run only the cases whose names contain TEXT
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    only: String,
    /// Test the existing .wasm file, and do not build it first
    #[arg(long)]
    no_build: bool,
}

pub async fn run(
    command: &PluginCommand,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let answer = match command {
        PluginCommand::New(args) => new::run(args),
        PluginCommand::Build { folder } => {
            build(folder, &driver.run).await.map(|file| format!("{}\n", file.display()))
        }
        PluginCommand::Test(args) => return test(args, driver, console).await,
        PluginCommand::Refresh { folder } => refresh(folder),
        PluginCommand::Inspect(args) => Ok(inspect::run(args, driver, console).await?),
        PluginCommand::Push(args) => push::run(args, &driver.run).await,
        PluginCommand::Fetch(args) => return fetch::run(args, driver, console).await,
    };
    console.print(answer.map_err(|failure| print_failure(failure, console))?);
    Ok(())
}

async fn build(
    folder: &std::path::Path,
    run: &RunContext,
) -> Result<PathBuf, playbook_protocol::Failure> {
    Project::open(folder)?.build(run).await
}

fn refresh(folder: &std::path::Path) -> Result<String, playbook_protocol::Failure> {
    let changed = Project::open(folder)?.refresh()?;
    if changed.is_empty() {
        return Ok("The SDK and the contract are up to date.\n".into());
    }
    Ok(format!("Wrote {}\n", changed.join("\nWrote ")))
}

async fn test(args: &Test, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let project = Project::open(&args.folder).map_err(|failure| print_failure(failure, console))?;
    let built = if args.no_build { project.built() } else { project.build(&driver.run).await };
    built.map_err(|failure| print_failure(failure, console))?;
    authoring::test(&project, &args.only, driver, console).await.map_err(Stop::Fault)
}
