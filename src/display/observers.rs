//! Hands each event of a run to the terminal, to `--json` and to `--report`.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::path::Path;

use futures_util::future::LocalBoxFuture;
use playbook_driver::schedule::{EventKind, Observer, RunEvent};
use playbook_protocol::Failure;

use super::Console;
use super::json_writer::JsonWriter;
use super::page::Page;
use super::printer::Printer;
use super::run::{RunDisplay, RunKind};

/// The command's observers of one run.
pub struct Observers<'a> {
    printer: &'a Printer,
    terminal: RunDisplay<'a>,
    json: Option<RefCell<JsonWriter>>,
    page: Option<RefCell<Page>>,
}

impl<'a> Observers<'a> {
    /// Shows a run on the terminal alone.
    pub fn terminal(console: &'a Console, run_kind: RunKind) -> Self {
        let terminal = RunDisplay::new(console, run_kind, true);
        Self { printer: &console.printer, terminal, json: None, page: None }
    }

    /// Creates both files at once, so that a wrong path does not show only after a long run.
    pub fn with_files(
        console: &'a Console,
        json: Option<&Path>,
        page: Option<&Path>,
    ) -> io::Result<Self> {
        for folder in json.iter().chain(&page).filter_map(|path| path.parent()) {
            // If this fails, so does creating the file, with the better message.
            let _ = std::fs::create_dir_all(folder);
        }
        let json = json.map(|path| JsonWriter::create(path, &console.printer)).transpose()?;
        let page = page.map(Page::create).transpose()?;
        let shows_stdout = !json.as_ref().is_some_and(JsonWriter::takes_stdout);
        Ok(Self {
            printer: &console.printer,
            terminal: RunDisplay::new(console, RunKind::Run, shows_stdout),
            json: json.map(RefCell::new),
            page: page.map(RefCell::new),
        })
    }

    /// Keeps the terminal's live rows current, and never returns.
    pub async fn animate(&self) -> Infallible {
        self.terminal.animate().await
    }

    /// Writes the report. Fails if either file could not be written.
    pub fn finish(self) -> Result<(), Failure> {
        self.page.map_or(Ok(()), |page| page.into_inner().finish())?;
        self.json.map_or(Ok(()), |json| json.into_inner().finish())
    }

    fn record(&self, event: &RunEvent) {
        if let Some(json) = &self.json {
            json.borrow_mut().read(event);
        }
        if let Some(page) = &self.page {
            page.borrow_mut().read(event);
        }
    }
}

impl Observer for Observers<'_> {
    fn observe(&self, event: RunEvent) {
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
        self.printer.merged && self.json.is_none() && self.page.is_none()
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
