//! Hands each event of a run to the terminal, and to the files that flags ask for.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};

use futures_util::future::LocalBoxFuture;
use playbook_driver::schedule::{EventKind, Observer, RunEvent};
use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;

use super::Console;
use super::json_writer::JsonWriter;
use super::junit::Junit;
use super::page::Page;
use super::printer::Printer;
use super::run::{RunDisplay, RunKind};

/// The files of `--json`, `--report` and `--junit`.
pub struct OutputFiles {
    pub json: Option<PathBuf>,
    pub page: Option<PathBuf>,
    pub junit: Option<PathBuf>,
}

impl OutputFiles {
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        [&self.json, &self.page, &self.junit].into_iter().filter_map(Option::as_deref)
    }
}

/// What is done with a run's id, before the first step.
type OnStart<'a> = Box<dyn FnOnce(&str) + 'a>;

/// The command's observers of one run.
pub struct Observers<'a> {
    printer: &'a Printer,
    terminal: RunDisplay<'a>,
    json: Option<RefCell<JsonWriter>>,
    page: Option<RefCell<Page>>,
    junit: Option<RefCell<Junit>>,
    is_detached: bool,
    on_start: Cell<Option<OnStart<'a>>>,
}

impl<'a> Observers<'a> {
    /// Shows a run on the terminal alone.
    pub fn terminal(console: &'a Console, run_kind: RunKind) -> Self {
        let terminal = RunDisplay::new(console, run_kind, true);
        Self {
            printer: &console.printer,
            terminal,
            json: None,
            page: None,
            junit: None,
            is_detached: false,
            on_start: Cell::new(None),
        }
    }

    /// Creates the files at once, so that a wrong path does not show only after a long run.
    pub fn with_files(console: &'a Console, files: &OutputFiles) -> io::Result<Self> {
        let [json, page, junit] = [&files.json, &files.page, &files.junit].map(Option::as_deref);
        for folder in files.paths().filter_map(Path::parent) {
            // If this fails, so does creating the file, with the better message.
            let _ = std::fs::create_dir_all(folder);
        }
        let json = json.map(|path| JsonWriter::create(path, &console.printer)).transpose()?;
        let page = page.map(Page::create).transpose()?;
        let junit = junit.map(|path| Junit::create(path, &console.mask)).transpose()?;
        let shows_stdout = !json.as_ref().is_some_and(JsonWriter::takes_stdout);
        Ok(Self {
            printer: &console.printer,
            terminal: RunDisplay::new(console, RunKind::Run, shows_stdout),
            json: json.map(RefCell::new),
            page: page.map(RefCell::new),
            junit: junit.map(RefCell::new),
            is_detached: false,
            on_start: Cell::new(None),
        })
    }

    /// Turns these into the observers of a run that `leave`s its terminal when it starts.
    pub fn detached(self, console: &'a Console, leave: impl FnOnce(&str) + 'a) -> Self {
        Self {
            terminal: RunDisplay::new(console, RunKind::Detached, true),
            is_detached: true,
            on_start: Cell::new(Some(Box::new(leave))),
            ..self
        }
    }

    /// Keeps the terminal's live rows current, and never returns.
    pub async fn animate(&self) -> Infallible {
        self.terminal.animate().await
    }

    /// Writes the reports. Fails if any file could not be written.
    pub fn finish(self, run: &RunContext) -> Result<(), Failure> {
        let page = self.page.map_or(Ok(()), |page| page.into_inner().finish(run));
        self.junit.map_or(Ok(()), |junit| junit.into_inner().finish()).and(page)?;
        self.json.map_or(Ok(()), |json| json.into_inner().finish())
    }

    fn record(&self, event: &RunEvent) {
        if let Some(json) = &self.json {
            json.borrow_mut().read(event);
        }
        if let Some(page) = &self.page {
            page.borrow_mut().read(event);
        }
        if let Some(junit) = &self.junit {
            junit.borrow_mut().read(event);
        }
    }
}

impl Observer for Observers<'_> {
    fn observe(&self, event: RunEvent) {
        if let EventKind::RunStart(run) = &event.kind
            && let Some(on_start) = self.on_start.take()
        {
            on_start(&run.id);
        }
        if matches!(event.kind, EventKind::RunEnd(_)) {
            // Where JSON and the summary share a pipe, `run_end` is the last line.
            self.terminal.read(&event);
            self.record(&event);
        } else {
            self.record(&event);
            self.terminal.read(&event);
        }
    }

    fn merges_output(&self) -> bool {
        self.printer.merged
            && !self.is_detached
            && self.json.is_none()
            && self.page.is_none()
            && self.junit.is_none()
    }

    fn room(&self) -> Option<LocalBoxFuture<'_, ()>> {
        (!self.printer.has_room()).then(|| Box::pin(self.printer.room()) as _)
    }

    fn flush(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.printer.flush())
    }

    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.printer.stdout_failed())
    }
}
