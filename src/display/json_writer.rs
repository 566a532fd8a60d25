//! `--json`: writes each event as a line of JSON when it happens.

use std::fs::File;
use std::io;
use std::io::Write;
use std::path::{Path, PathBuf};

use playbook_driver::schedule::RunEvent;
use playbook_protocol::{Failure, Stream};

use super::ci::Ci;
use super::json;
use super::printer::Printer;
use super::text::Decoder;

pub struct JsonWriter {
    sink: Sink,
    decoder: Decoder,
}

enum Sink {
    File(PathBuf, File),
    Stdout(Printer),
    /// A write has failed, so the rest of the events are dropped.
    Failed(Failure),
}

impl JsonWriter {
    /// The path `-` stands for stdout.
    pub fn create(path: &Path, printer: &Printer) -> io::Result<Self> {
        let sink = match path.to_str() {
            Some("-") => Sink::Stdout(printer.clone()),
            _ => Sink::File(path.into(), fs_err::File::create(path)?.into_parts().0),
        };
        Ok(Self { sink, decoder: Decoder::default() })
    }

    /// Whether stdout has the events, and so must not have the steps' own output as well.
    pub fn takes_stdout(&self) -> bool {
        matches!(self.sink, Sink::Stdout(_))
    }

    pub fn read(&mut self, event: &RunEvent) {
        for text in self.decoder.decode(event) {
            self.write(json::output_line(event, &text));
        }
        if let Some(line) = json::line(event) {
            self.write(line);
        }
    }

    /// Fails if any event could not be written.
    pub fn finish(self) -> Result<(), Failure> {
        if let Sink::Failed(failure) = self.sink { Err(failure) } else { Ok(()) }
    }

    fn write(&mut self, line: String) {
        match &mut self.sink {
            Sink::Stdout(printer) => {
                // These signs can stand only in a string, which an escape leaves the same.
                let is_read = printer.ci == Some(Ci::GitHub);
                let line = if is_read { line.replace("##[", "#\\u0023[") } else { line };
                printer.whole_lines(Stream::Stdout, line.into());
            }
            Sink::File(path, file) => {
                if let Err(error) = file.write_all(line.as_bytes()) {
                    let message = format!("cannot write {}: {error}", path.display());
                    self.sink = Sink::Failed(Failure::system(message));
                }
            }
            Sink::Failed(_) => {}
        }
    }
}
