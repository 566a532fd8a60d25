//! `playbook show`

use std::collections::HashSet;
use std::fmt::Write as _;

use playbook_driver::DriverContext;
use playbook_driver::history::{FileDiff, Record};
use playbook_format::diagnostic::escape_controls;
use playbook_format::yaml::Writer;
use playbook_protocol::{Failure, Fault};

use super::args::Show;
use super::chosen_steps;
use crate::cli::nearest;
use crate::display::Console;
use crate::display::history::{run_summary, task_title};

pub fn run(args: &Show, driver: &DriverContext, console: &Console) -> Result<(), Failure> {
    let history = nearest::history(&driver.run)?;
    let records: Vec<_> =
        args.runs.iter().map(|run| history.find(run)).collect::<Result<_, _>>()?;
    if let Some(path) = &args.report {
        return super::report::write(path, &history, &records);
    }
    for (index, record) in records.iter().enumerate() {
        let text = match &args.context {
            Some(step) => contexts(record, step)?,
            None if args.playbook => playbook(record)?,
            None if args.packages => packages(record)?,
            None if args.diff => {
                console.print_bytes(diff(record)?);
                continue;
            }
            None => run_summary::render(record, console),
        };
        console.print(if index == 0 { text } else { format!("\n{text}") });
    }
    Ok(())
}

fn playbook(record: &Record) -> Result<String, Failure> {
    match &record.read().sources()[..] {
        [] => Err(missing(record, "playbook")),
        [(_, text)] => Ok(text.clone()),
        several => Ok(several.iter().fold(String::new(), |mut all, (name, text)| {
            let _ = writeln!(all, "--- # {}\n{}", name.escape_debug(), text.trim_end());
            all
        })),
    }
}

fn packages(record: &Record) -> Result<String, Failure> {
    let run = record.read();
    let mut seen = HashSet::new();
    let mut text = String::new();
    for task in &run.tasks {
        let piece = task.end.as_ref().and_then(|end| end.provenance.environment);
        if let Some(pin) = piece.filter(|piece| seen.insert(*piece)).and_then(|it| run.pin(it)) {
            let _ = writeln!(text, "# {}", escape_controls(&task_title(&task.head)));
            text.extend(pin.conda.values().map(|urls| format!("@EXPLICIT\n{urls}")));
            text += &pin.requirements;
        }
    }
    if text.is_empty() {
        return Err(missing(record, "environment that playbook resolved")
            .hint("without --packages, `show` lists the versions that its steps used"));
    }
    Ok(text)
}

fn diff(record: &Record) -> Result<Vec<u8>, Failure> {
    let diff = record.read().diff().ok_or_else(|| {
        missing(record, "diff").hint(match record.overview.commit() {
            Some(_) => "git has failed, or had not answered when the run ended",
            None => "the run was in no git repository, or in one without a commit",
        })
    })?;
    for file in &diff.files {
        if let Some(why) = &file.left_out {
            tracing::warn!("The changes to {} are left out, since {why}", file.path);
        }
    }
    if diff.is_cut {
        tracing::warn!("The changes to further files are left out, since the diff is too large");
    }
    Ok(diff.files.iter().flat_map(FileDiff::bytes).collect())
}

fn contexts(record: &Record, step: &str) -> Result<String, Failure> {
    let run = record.read();
    let steps = chosen_steps(&run.steps, step)?;
    let mut text = String::new();
    for task in run.tasks.iter().filter(|task| steps.binary_search(&task.head.step).is_ok()) {
        let entries = run.context(task);
        if !entries.is_empty() {
            let (yaml, _) = Writer::new(false).mapping(entries.iter());
            let _ = write!(text, "--- # {}\n{yaml}", escape_controls(&task_title(&task.head)));
        }
    }
    if text.is_empty() {
        let failure = missing(record, &format!("context of `{step}`"));
        return Err(failure.hint("a step has none if it was skipped, or never began"));
    }
    Ok(text)
}

fn missing(record: &Record, what: &str) -> Failure {
    Failure::new(Fault::System, format!("the run {} has no {what}", record.overview.start.id))
}
