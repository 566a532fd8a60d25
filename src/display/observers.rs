//! Hands each event of a run to the terminal, and to the files that flags ask for.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};

use futures_util::future::LocalBoxFuture;
use playbook_driver::schedule::{EventKind, Observer, RunEvent, Stop, Summary};
use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;

use super::Console;
use super::json_writer::JsonWriter;
use super::junit::Junit;
use super::page::Page;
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
    console: &'a Console,
    terminal: RunDisplay<'a>,
    json: RefCell<Option<JsonWriter>>,
    page: RefCell<Option<Page>>,
    junit: RefCell<Option<Junit>>,
    /// An error once a file could not be written.
    written: Cell<Result<(), Stop>>,
    is_detached: bool,
    on_start: Cell<Option<OnStart<'a>>>,
}

impl<'a> Observers<'a> {
    /// Shows a run on the terminal alone.
    pub fn terminal(console: &'a Console, run_kind: RunKind) -> Self {
        let terminal = RunDisplay::new(console, run_kind, true);
        Self {
            console,
            terminal,
            json: RefCell::default(),
            page: RefCell::default(),
            junit: RefCell::default(),
            written: Cell::new(Ok(())),
            is_detached: false,
            on_start: Cell::new(None),
        }
    }

    /// Creates the files at once, so that a wrong path does not show only after a long run.
    pub fn with_files(
        console: &'a Console,
        files: &OutputFiles,
        run: &RunContext,
    ) -> io::Result<Self> {
        let [json, page, junit] = [&files.json, &files.page, &files.junit].map(Option::as_deref);
        for folder in files.paths().filter_map(Path::parent) {
            // If this fails, so does creating the file, with the better message.
            let _ = std::fs::create_dir_all(folder);
        }
        let json = json.map(|path| JsonWriter::create(path, &console.printer)).transpose()?;
        let page = page.map(|path| Page::create(path, run)).transpose()?;
        let junit = junit.map(|path| Junit::create(path, &console.mask)).transpose()?;
        let shows_stdout = !json.as_ref().is_some_and(JsonWriter::takes_stdout);
        Ok(Self {
            console,
            terminal: RunDisplay::new(console, RunKind::Run, shows_stdout),
            json: json.into(),
            page: page.into(),
            junit: junit.into(),
            written: Cell::new(Ok(())),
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

    /// Fails if any file could not be written, which has been reported by then.
    pub fn finish(&self) -> Result<(), Stop> {
        if let Some(json) = self.json.take() {
            self.report(json.finish());
        }
        self.written.get()
    }

    fn report(&self, written: Result<(), Failure>) {
        if let Err(failure) = written {
            self.written.set(Err(Stop::Fault(failure.fault)));
            self.console.diagnostic(&failure.into());
        }
    }

    fn record(&self, event: &RunEvent) {
        if let Some(json) = &mut *self.json.borrow_mut() {
            json.read(event);
        }
        if let Some(page) = &mut *self.page.borrow_mut() {
            page.read(event);
        }
        if let Some(junit) = &mut *self.junit.borrow_mut() {
            junit.read(event);
        }
    }

    /// Completes the files. Each gets an outcome that counts the failures of those before it.
    fn record_end(&self, event: &RunEvent, summary: &Summary) {
        let end = || {
            let outcome = summary.outcome.and(self.written.get());
            RunEvent { kind: EventKind::RunEnd(Summary { outcome, ..summary.clone() }), ..*event }
        };
        if let Some(mut junit) = self.junit.take() {
            junit.read(event);
            self.report(junit.finish().map_err(Into::into));
        }
        if let Some(mut page) = self.page.take() {
            page.read(&end());
            self.report(page.finish().map_err(Into::into));
        }
        if let Some(json) = &mut *self.json.borrow_mut() {
            json.read(&end());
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
        if let EventKind::RunEnd(summary) = &event.kind {
            // Where JSON and the summary share a pipe, `run_end` is the last line.
            self.terminal.read(&event);
            self.record_end(&event, summary);
        } else {
            self.record(&event);
            self.terminal.read(&event);
        }
    }

    fn merges_output(&self) -> bool {
        self.console.printer.merged
            && !self.is_detached
            && self.json.borrow().is_none()
            && self.page.borrow().is_none()
            && self.junit.borrow().is_none()
    }

    fn room(&self) -> Option<LocalBoxFuture<'_, ()>> {
        (!self.console.printer.has_room()).then(|| Box::pin(self.console.printer.room()) as _)
    }

    fn flush(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.console.printer.flush())
    }

    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.console.printer.stdout_failed())
    }
}
