//! `playbook policy ...`

use std::path::PathBuf;

use clap::Subcommand;
use playbook_driver::DriverContext;
use playbook_driver::policy::{Policy, standard_paths};
use playbook_format::diagnostic::Diagnostics;
use playbook_format::spec::Rules;
use playbook_format::yaml::Writer;

use super::Stop;
use super::input::report;
use crate::display::Console;

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Print the rules in force, each with its file and line
    Show {
        /// Apply another policy file, in addition to the machine's and the user's
        #[arg(long, value_name = "FILE")]
        policy: Vec<PathBuf>,
    },
}

pub async fn run(
    command: &PolicyCommand,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let PolicyCommand::Show { policy: given } = command;
    let mut problems = Diagnostics::default();
    let policy = Policy::read(driver, given, false, &mut problems);
    if let Some(policy) = &policy {
        Box::pin(policy.check_listed(&mut problems)).await;
    }
    report(&problems, console)?;
    let documents: Vec<_> = policy.iter().flat_map(Policy::files).map(document).collect();
    console.print(match documents.len() {
        0 => {
            let paths = standard_paths(&driver.run);
            let paths: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
            format!("# No policy is in force: there is no {}\n", paths.join(", and no "))
        }
        1 => documents.concat(),
        _ => format!("# A playbook must satisfy each of these files.\n{}", documents.join("---\n")),
    });
    Ok(())
}

/// Writes one policy file as a YAML document, in which each line names its origin.
fn document(rules: &Rules) -> String {
    let entries = rules.root.entries();
    if entries.is_empty() {
        let origin = rules.root.span.to_string().replace(char::is_control, " ");
        return format!("{{}}  # {origin}\n");
    }
    Writer::new(true).mapping(entries.iter()).0
}
