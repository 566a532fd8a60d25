//! Renders what `playbook show` prints of a run: how it was started, with what, and its summary.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Write as _;

use playbook_driver::history::{Overview, Record, StoredRun};
use playbook_driver::schedule::{EventKind, Status};
use playbook_format::diagnostic::{escape_controls, shorten};
use playbook_protocol::ProbeSubject;

use super::{start_time, task_title};
use crate::display::failures::Failures;
use crate::display::run::with_step_context;
use crate::display::stages::Stages;
use crate::display::{Console, Verbosity, summary};

/// Without `-v`, a list has at most this many items.
const MAX_ITEMS: usize = 10;
const MAX_RESULT: usize = 200;

pub fn render(record: &Record, console: &Console) -> String {
    let run = record.read();
    let mut replay = record.replay().without_contexts();
    let mut stages = Stages::default();
    let mut last_lines = Failures::default();
    let ended = replay.by_ref().find_map(|event| {
        stages.read(&event);
        last_lines.read(&event, &console.mask);
        if let EventKind::RunEnd(summary) = event.kind { Some(summary) } else { None }
    });
    let summary = ended.unwrap_or_else(|| replay.summary_so_far());
    let failures = summary.records.iter().filter(|task| task.status != Status::Stopped);
    let failures = failures
        .filter_map(|task| Some(with_step_context(task, task.failure.as_ref()?).to_string()));
    let is_running = !record.overview.status.has_ended();
    let unfinished = run.tasks.iter().filter(|task| task.end.is_none());
    let lists = [
        ("Changed", changed_files(&run)),
        ("Images", images(&run)),
        ("Packages", packages(&run)),
        ("Results", results(&run)),
        ("Errors", failures.collect()),
        (
            if is_running { "Running" } else { "Cut off" },
            unfinished.map(|task| task_title(&task.head)).collect(),
        ),
    ];
    let most = if console.verbosity > Verbosity::Normal { usize::MAX } else { MAX_ITEMS };
    let mut text = String::new();
    for (name, items) in facts(&record.overview).into_iter().chain(lists) {
        for (index, item) in items.iter().take(most).enumerate() {
            let name = if index == 0 { name } else { "" };
            let _ = writeln!(text, "{name:10}{}", escape_controls(item));
        }
        if items.len() > most {
            let _ = writeln!(text, "{:10}... and {} more: -v lists all", "", items.len() - most);
        }
    }
    if run.is_damaged {
        tracing::warn!("The record is damaged, so parts of the run are missing");
    }
    text + &console.banner("Summary") + &summary::render(&summary, &stages, &last_lines, console)
}

fn facts(run: &Overview) -> Vec<(&'static str, Vec<String>)> {
    let start = &run.start;
    let mut status = run.status.word().to_owned();
    let mut started = start_time(run.started());
    if start.journal_version.is_some() {
        status = "unknown: an old journal has only the tasks that succeeded".into();
    } else {
        let _ = write!(started, " on {}, by playbook {}", start.host, start.version);
    }
    if let Some(end) = run.end.as_ref().filter(|end| end.exit_code != 0) {
        let _ = write!(status, ", with exit code {}", end.exit_code);
        if end.has_failed_to_write {
            status += ", since it could not write its output or a report";
        }
    }
    let commit = run.commit().map(|commit| match &start.branch {
        Some(branch) => format!("{commit} on {branch}"),
        None => commit.into(),
    });
    vec![
        ("Run", vec![start.id.clone()]),
        ("Status", vec![status]),
        ("Command", vec![run.command()]),
        ("Folder", vec![start.folder.clone()]),
        ("Started", vec![started]),
        ("Commit", commit.into_iter().collect()),
    ]
}

fn changed_files(run: &StoredRun) -> Vec<String> {
    let files = run.diff().map(|diff| diff.files).unwrap_or_default();
    files.into_iter().map(|file| file.path).collect()
}

fn images(run: &StoredRun) -> Vec<String> {
    let images = run.tasks.iter().filter_map(|task| {
        let name = task.head.image.as_ref()?;
        // The ids of a container's services follow its own, with nothing between them.
        let ids = task.end.as_ref()?.provenance.images.replace("sha256:", " sha256:");
        Some(format!("{name} {ids}").trim_end().to_owned())
    });
    images.collect::<BTreeSet<_>>().into_iter().collect()
}

fn packages(run: &StoredRun) -> Vec<String> {
    let ends = run.tasks.iter().filter_map(|task| task.end.as_ref());
    let pieces: HashSet<_> = ends
        .flat_map(|end| [end.provenance.settings, end.provenance.local, end.provenance.remote])
        .collect();
    let items = pieces.into_iter().flat_map(|piece| run.items(piece));
    let packages = items.filter_map(|(name, version)| match ProbeSubject::parse(&name)? {
        ProbeSubject::Package(path) => {
            Some(format!("{} {}", path.file_name()?.display(), version.trim_start_matches('=')))
        }
        _ => None,
    });
    packages.collect::<BTreeSet<_>>().into_iter().collect()
}

/// The results of the tasks outside sweeps, for which the summary has no table.
fn results(run: &StoredRun) -> Vec<String> {
    let single = run.tasks.iter().filter(|task| task.head.parameters.text() == "{}");
    let results = single.filter_map(|task| {
        let result = task.end.as_ref()?.result.as_ref()?;
        Some(format!("{}  {}", task_title(&task.head), shorten(result.text(), MAX_RESULT)))
    });
    results.collect()
}
