//! `playbook list [FILE]`, and the part of `--help` that describes a playbook.

use std::path::{Path, PathBuf};

use playbook_driver::DriverContext;
use playbook_driver::load::{Composer, Outline};
use playbook_format::context::Overrides;
use playbook_format::diagnostic::{Diagnostics, escape_controls};
use playbook_format::spec::Playbook;
use playbook_format::yaml;

use super::input::{report, stop_for};
use super::{Stop, nearest, print_failure};
use crate::Options;
use crate::display::{Console, outline};
use crate::planning::Planner;

#[derive(clap::Args)]
pub struct ListArgs {
    /// The playbook [default: the nearest playbook.yml]
    file: Option<PathBuf>,
    /// The playbook, as `playbook run` takes it
    #[arg(short = 'f', long = "file", value_name = "FILE", conflicts_with = "file")]
    flagged_file: Option<PathBuf>,
    /// Apply one of the playbook's profiles
    #[arg(short, long, value_name = "NAME")]
    profile: Vec<String>,
}

pub async fn run(args: &ListArgs, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let path =
        args.file.as_ref().or(args.flagged_file.as_ref()).cloned().map_or_else(nearest::find, Ok);
    let path = path.map_err(|failure| print_failure(failure, console))?;
    let options = Options { profiles: args.profile.clone(), ..Options::default() };
    let mut problems = Diagnostics::default();
    let composed = Planner { path: &path, options: &options, driver }.compose(&mut problems).await;
    if let Ok(composed) = &composed {
        // Expressions are not checked, since a step may need a value from the command line.
        Playbook::read(&composed.root, &mut problems);
    }
    report(&problems, console)?;
    let root = composed.map_err(|why| stop_for(why, console))?.root;
    console.print(outline::as_list(&Outline::of(&root, driver).await));
    Ok(())
}

/// Prints `usage`, and then the values of the playbook at `path`.
pub async fn help(
    usage: &str,
    path: &Path,
    profiles: &[String],
    driver: &DriverContext,
    console: &Console,
) {
    console.print(usage.into());
    let mut problems = Diagnostics::default();
    let outline = read_outline(path, profiles, driver, &mut problems).await;
    let name = path.to_string_lossy();
    let name = escape_controls(&name);
    if !outline.values.is_empty() {
        let title = format!("\nValues of {name}, which --set KEY=VALUE changes:");
        console.print(outline::values(&title, &outline));
    }
    if let Some(error) = problems.first_error() {
        tracing::warn!("Values of {name} may be missing: {}", error.message);
    }
}

/// Reads as much of a playbook's outline as its files give without a plugin or the network. The
/// outline of another tool's file is empty.
pub async fn read_outline(
    path: &Path,
    profiles: &[String],
    driver: &DriverContext,
    problems: &mut Diagnostics,
) -> Outline {
    // A pipe would block, and could be read only once.
    if path == Path::new("-") || path.exists() && !path.is_file() {
        return Outline::default();
    }
    let is_playbook =
        |root: &yaml::Node| !root.get_items("steps").is_empty() || root.get("include").is_some();
    let Some(root) = yaml::read(path, problems).filter(is_playbook) else {
        return Outline::default();
    };
    let overrides = Overrides::default();
    let (root, _) = Composer::new(driver, &overrides, problems).compose(&root, profiles).await;
    Outline::of(&root, driver).await
}
