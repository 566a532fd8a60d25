//! `playbook diff A B`

mod code;
mod facts;
mod patch;
mod results;

use playbook_driver::DriverContext;
use playbook_driver::history::{Overview, StoredRun};
use playbook_format::diagnostic::escape_controls;
use playbook_protocol::{Failure, Fault};

use self::facts::Kind;
use crate::cli::nearest;
use crate::display::{Console, align};

/// Stands for a value that one run lacks.
const ABSENT: &str = "(none)";

#[derive(clap::Args)]
pub struct Args {
    /// The first run: an id, the start of one, or `last` [default: the run before the last]
    pub a: Option<String>,
    /// The second run
    #[arg(default_value = "last")]
    pub b: String,
}

/// One of the two runs.
struct Side {
    overview: Overview,
    run: StoredRun,
}

pub fn run(args: &Args, driver: &DriverContext, console: &Console) -> Result<(), Failure> {
    let history = nearest::history(&driver.run)?;
    let read = |name: &str| {
        let record = history.find(name)?;
        let run = record.read();
        if run.is_damaged {
            let id = &record.overview.start.id;
            tracing::warn!("The record of {id} is damaged, so some differences may be missing");
        }
        Ok::<_, Failure>(Side { run, overview: record.overview })
    };
    let new = read(&args.b)?;
    let id = &new.overview.start.id;
    let earlier = || history.runs().into_iter().map(|run| run.id).find(|other| other != id);
    let old = read(&args.a.clone().or_else(earlier).ok_or_else(|| {
        Failure::new(Fault::Usage, "only one run is recorded in this folder")
            .hint("to compare it with a run of another folder, give that run's id")
    })?)?;
    if old.overview.start.id == *id {
        return Err(Failure::new(Fault::Usage, format!("both runs to compare are {id}"))
            .hint("name another run, or none to compare the last two"));
    }
    let heads = [("A", &old), ("B", &new)].map(|(letter, Side { overview, .. })| {
        let status = overview.status.word();
        vec![letter.into(), overview.start.id.clone(), status.into(), overview.command()]
    });
    let pairs = facts::paired_steps(&old.run, &new.run);
    let changes = |kind| facts::changes(kind, &old.run, &new.run, &pairs);
    let sections = [
        ("Values", changes(Kind::Values)),
        ("Settings", changes(Kind::Settings)),
        ("Code", changes(Kind::Code) + &code::changes(&old, &new)),
        ("Packages", changes(Kind::Packages)),
        ("Input files", changes(Kind::Inputs)),
        ("Output files", changes(Kind::Outputs)),
        ("Results", results::changes(&old.run, &new.run, &pairs)),
    ];
    let mut text = align(&heads, 60).join("\n") + "\n";
    for (title, body) in sections.iter().filter(|(_, body)| !body.is_empty()) {
        text.extend(["\n", title, "\n", &escape_controls(body)]);
    }
    if sections.iter().all(|(_, body)| body.is_empty()) {
        text += "\nThe records do not differ in values, code, packages, files or results.\n";
    }
    console.print(text);
    Ok(())
}

/// Aligns the rows of a section.
fn indented(rows: &[Vec<String>]) -> String {
    align(rows, 500).iter().flat_map(|line| ["  ", line, "\n"]).collect()
}
