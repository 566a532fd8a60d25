//! Turns the flags into the library's options, and reports what planning finds.

use std::path::Path;

use playbook_driver::DriverContext;
use playbook_driver::load::Document;
use playbook_driver::plan::{Plan, RunMode};
use playbook_format::diagnostic::Diagnostics;
use playbook_protocol::{Failure, Fault};

use super::args::Input;
use super::{Stop, nearest, print_failure};
use crate::Options;
use crate::display::Console;
use crate::planning::{NoPlaybook, Planner};

type Planned = Result<(Plan, Document), Stop>;

impl Input {
    pub fn path(&self) -> &Path {
        self.file.as_deref().unwrap_or(Path::new(""))
    }

    pub fn options(&self) -> Options {
        Options {
            set: self.set.clone(),
            vars: self.vars.clone(),
            profiles: self.profile.clone(),
            policies: self.policy.clone(),
            locked: self.locked,
            offline: self.offline,
            no_docker: self.no_docker,
            importer: self.from.clone(),
            importer_args: self.importer_args.clone(),
            args: self.args.clone(),
            foreign_agent_binary: self.agent_binary.clone(),
            ..Options::default()
        }
    }

    /// Plans the playbook, and prints all errors and warnings at once.
    pub async fn plan(
        &self,
        options: &Options,
        mode: RunMode,
        driver: &DriverContext,
        console: &Console,
    ) -> Planned {
        self.refuse_step_as_file().map_err(|failure| print_failure(failure, console))?;
        let planner = Planner { path: self.path(), options, driver };
        let mut problems = Diagnostics::default();
        let outcome = Box::pin(planner.plan(mode, &mut problems)).await;
        let outcome = outcome.map_err(|why| stop_for(why, console));
        report(&problems, console).and(outcome)
    }

    /// Explains `playbook test`, which users of make and just type for `playbook run test`.
    fn refuse_step_as_file(&self) -> Result<(), Failure> {
        let name = self.path().to_string_lossy();
        let is_word = name.starts_with(char::is_alphabetic)
            && name.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        if !is_word || self.from.is_some() || self.path().symlink_metadata().is_ok() {
            return Ok(());
        }
        let Ok(playbook) = nearest::find() else { return Ok(()) };
        Err(Failure::system(format!("cannot read {name}: there is no such file"))
            .hint(format!("to run a step of {}, write `playbook run {name}`", playbook.display())))
    }

    /// Plans all steps of the playbook, as they are written.
    pub async fn whole_plan(&self, driver: &DriverContext, console: &Console) -> Planned {
        let mode = RunMode { checks_all_steps: true, ..RunMode::default() };
        self.plan(&self.options(), mode, driver, console).await
    }
}

/// If an importer has returned text in place of a playbook, prints the text, and the command
/// succeeds.
pub fn stop_for(why: NoPlaybook, console: &Console) -> Stop {
    match why {
        NoPlaybook::Invalid => Stop::Fault(Fault::Invalid),
        NoPlaybook::Text(text) => {
            console.print(text);
            Stop::Code(0)
        }
    }
}

/// Prints `problems`, and fails if any is an error.
pub fn report(problems: &Diagnostics, console: &Console) -> Result<(), Stop> {
    console.diagnostics(problems);
    problems.fault().map_or(Ok(()), |fault| Err(Stop::Fault(fault)))
}
