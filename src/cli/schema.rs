//! `playbook schema [FILE]`

use std::path::{Path, PathBuf};

use playbook_driver::DriverContext;
use playbook_format::diagnostic::Diagnostics;
use playbook_format::json_schema::EditorSchema;
use playbook_format::spec::Playbook;

use super::Stop;
use super::input::{report, stop_for};
use crate::Options;
use crate::display::Console;
use crate::planning::{Composed, NoPlaybook, Planner};

#[derive(clap::Args)]
pub struct SchemaArgs {
    /// A playbook, to add the actions, parameters and `config` of its plugins
    file: Option<PathBuf>,
    /// Apply one of the playbook's profiles
    #[arg(short, long, value_name = "NAME", requires = "file")]
    profile: Vec<String>,
    /// Apply another policy file, in addition to the machine's and the user's
    #[arg(long, value_name = "FILE", requires = "file")]
    policy: Vec<PathBuf>,
    /// Use only cached copies of remote plugins
    #[arg(long, requires = "file")]
    offline: bool,
}

pub async fn run(args: &SchemaArgs, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let mut schema = EditorSchema::default();
    if let Some(path) = &args.file {
        let mut problems = Diagnostics::default();
        let added = Box::pin(add_plugins(&mut schema, path, args, driver, &mut problems)).await;
        let added = added.map_err(|why| stop_for(why, console));
        report(&problems, console).and(added)?;
    }
    console.print(format!("{}\n", schema.to_json()));
    Ok(())
}

async fn add_plugins(
    schema: &mut EditorSchema,
    path: &Path,
    args: &SchemaArgs,
    driver: &DriverContext,
    problems: &mut Diagnostics,
) -> Result<(), NoPlaybook> {
    let options = Options {
        profiles: args.profile.clone(),
        policies: args.policy.clone(),
        offline: args.offline,
        ..Options::default()
    };
    let planner = Planner { path, options: &options, driver };
    let lock = planner.lock_file();
    let Composed { root, policy, .. } = planner.compose(problems).await?;
    // The schema is meant for a playbook that is being written, so its steps may have mistakes.
    let mut mistakes = Diagnostics::default();
    let mut declarations = Playbook::read(&root, &mut mistakes).plugins;
    if declarations.iter().any(|declaration| declaration.source.is_none()) {
        problems.append(&mistakes);
    }
    lock.apply(&mut declarations, problems);
    for declaration in &declarations {
        let Some((_, description)) = policy.fetch(declaration, problems).await else { continue };
        let plugin = &declaration.name;
        let schemas = &description.schemas;
        let declared: Vec<_> = schemas.actions.keys().cloned().collect();
        for action in description.actions.as_ref().unwrap_or(&declared) {
            schema.add_action(&format!("{plugin}.{action}"), schemas.actions.get(action));
        }
        if let Some(config) = &schemas.config {
            schema.add_config(plugin, config);
        }
    }
    Ok(())
}
