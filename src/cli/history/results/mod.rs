//! `playbook results STEP`

mod cell;
mod index;
mod output;
mod sorting;
mod table;

use std::path::PathBuf;

use playbook_driver::DriverContext;
use playbook_driver::history::History;
use playbook_format::diagnostic::did_you_mean;
use playbook_format::paths;
use playbook_protocol::{Failure, Fault};

use self::index::StepRun;
use self::output::Format;
use self::table::Table;
use crate::cli::nearest;
use crate::display::Console;

#[derive(clap::Args)]
pub struct Args {
    /// The step's id, name or number; GROUP.ID for a step in a group
    step: String,
    /// Show the tasks of all runs, and not only of the step's last run
    #[arg(long)]
    all: bool,
    /// Show the tasks of this run: an id, the start of one, or `last`
    #[arg(long, value_name = "RUN", conflicts_with_all = ["all", "file"])]
    pub run: Option<String>,
    /// Consider only the runs of this playbook
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Sort by this column, or by a path into one, with NaN and missing values last
    #[arg(long, value_name = "KEY")]
    sort: Option<String>,
    /// Put the highest value first
    #[arg(long, requires = "sort")]
    descending: bool,
    /// How to print the rows
    #[arg(long, value_name = "FORMAT", default_value = "table")]
    format: Format,
}

pub fn run(args: &Args, driver: &DriverContext, console: &Console) -> Result<(), Failure> {
    let history = nearest::history(&driver.run)?;
    let index;
    let mut runs = if let Some(name) = &args.run {
        StepRun::of(&history.find(name)?, &args.step).into_iter().collect()
    } else {
        index = index::index_of(&history, &args.step);
        StepRun::all(&index, &args.step)
    };
    if let Some(file) = args.file.as_deref().map(paths::resolve) {
        runs.retain(|run| file == *run.file);
    }
    if !args.all {
        runs.truncate(1);
    }
    if runs.is_empty() {
        return Err(no_tasks(args, &history));
    }
    let mut table = Table::of(&runs);
    if let Some(key) = &args.sort {
        sorting::sort(&mut table, key, args.descending)?;
    }
    console.print(args.format.write(&table)?);
    Ok(())
}

fn no_tasks(args: &Args, history: &History) -> Failure {
    let step = &args.step;
    let steps = match history.find(args.run.as_deref().unwrap_or("last")) {
        Ok(record) => record.read().steps,
        Err(failure) => return failure,
    };
    let message = match (&args.run, &args.file) {
        (Some(run), _) => format!("the run `{run}` has no task of a step `{step}`"),
        (_, Some(file)) => format!("no run of {} has a task of a step `{step}`", file.display()),
        _ => format!("no run in this folder has a task of a step `{step}`"),
    };
    let ids = || steps.iter().filter_map(|step| step.id.as_deref()).filter(|id| id != step);
    let in_group =
        ids().find(|id| id.ends_with(&format!(".{step}")) || id.starts_with(&format!("{step}.")));
    let hint = in_group
        .map(|id| format!("did you mean `{id}`?"))
        .or_else(|| did_you_mean(step, ids()))
        .unwrap_or_else(|| "`playbook show last` lists the steps of the last run".into());
    Failure::new(Fault::Usage, message).hint(hint)
}
