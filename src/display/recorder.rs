//! A run as events: lines of JSON for `--json`, and the data of the page for `--report`.
//! docs/reference/events.md has their form, which only ever gains keys and types.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Instant;

use playbook_driver::plan::Plan;
use playbook_driver::schedule::{Note, Record, Run};
use playbook_format::context::json;
use playbook_format::mask;
use playbook_format::yaml::Node;
use playbook_protocol::{Failure, Stream};
use playbook_system::this_run;
use serde::Serialize;
use serde_json::value::RawValue;

use super::page::Page;
use super::printer::Printer;
use super::summary::status_word;

const VERSION: u32 = 1;

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Event<'a> {
    RunStart {
        playbook: &'a str,
        run_id: &'a str,
        started: String,
        steps: Vec<PlannedStep<'a>>,
    },
    StepStart {
        run: usize,
        step: usize,
        label: &'a str,
        parameters: Box<RawValue>,
        image: Option<&'a str>,
        remote: Option<&'a str>,
        slurm: bool,
    },
    Output {
        run: Option<usize>,
        stream: &'a str,
        text: &'a str,
    },
    Log {
        run: Option<usize>,
        level: &'a str,
        message: &'a str,
    },
    StepRetry {
        run: usize,
        message: &'a str,
    },
    StepEnd {
        run: usize,
        step: usize,
        label: &'a str,
        parameters: Box<RawValue>,
        status: &'a str,
        duration: f64,
        reason: Option<&'a str>,
        result: Option<Box<RawValue>>,
        error: Option<&'a str>,
        exit_code: Option<u8>,
    },
    RunEnd {
        status: &'a str,
        exit_code: u8,
    },
}

#[derive(Serialize)]
struct PlannedStep<'a> {
    step: usize,
    id: Option<&'a str>,
    label: String,
    needs: Vec<usize>,
    finally: bool,
}

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    time: f64,
    #[serde(flatten)]
    event: Event<'a>,
}

enum Sink {
    File(PathBuf, File),
    Stdout(Printer),
}

pub struct Recorder {
    sink: Option<Sink>,
    page: Option<Page>,
    began: Instant,
    /// The start of a character that a stream's next write may complete.
    partial: HashMap<(Option<usize>, bool), Vec<u8>>,
    failure: Option<Failure>,
}

impl Recorder {
    pub fn inactive() -> Self {
        Self {
            sink: None,
            page: None,
            began: Instant::now(),
            partial: HashMap::new(),
            failure: None,
        }
    }

    /// Both files are made now, so that a wrong path does not show only after a long run.
    pub fn new(
        events: Option<&Path>,
        page: Option<&Path>,
        plan: &Plan,
        printer: &Printer,
    ) -> io::Result<Self> {
        for folder in events.iter().chain(&page).filter_map(|path| path.parent()) {
            // If it fails, so does the file, with the better message.
            let _ = std::fs::create_dir_all(folder);
        }
        let sink = events.map(|path| match path.to_str() {
            Some("-") => Ok(Sink::Stdout(printer.clone())),
            _ => {
                fs_err::File::create(path).map(|file| Sink::File(path.into(), file.into_parts().0))
            }
        });
        let mut recorder = Self {
            sink: sink.transpose()?,
            page: page.map(Page::create).transpose()?,
            ..Self::inactive()
        };
        if recorder.is_active() {
            let steps = plan.steps.iter().map(|step| PlannedStep {
                step: step.number,
                id: step.id(),
                label: step.label(step.details()),
                needs: step.waits.iter().map(|other| other + 1).collect(),
                finally: step.number > plan.finally,
            });
            let started =
                chrono::Local::now().to_rfc3339_opts(chrono::SecondsFormat::Millis, false);
            recorder.emit(Event::RunStart {
                playbook: &plan.path,
                run_id: this_run::id(),
                started,
                steps: steps.collect(),
            });
        }
        Ok(recorder)
    }

    pub fn is_active(&self) -> bool {
        self.sink.is_some() || self.page.is_some()
    }

    /// Whether stdout has the events, and so must not have the steps' own output as well.
    pub fn takes_stdout(&self) -> bool {
        matches!(self.sink, Some(Sink::Stdout(_)))
    }

    pub fn note(&mut self, note: &Note) {
        match *note {
            _ if !self.is_active() => {}
            Note::Begin(run) => {
                let (label, image) = (mask::text(&run.label), run.image.as_deref());
                self.emit(Event::StepStart {
                    run: run.id,
                    step: run.step,
                    label: &label,
                    parameters: parameters(run),
                    image,
                    remote: run.host.as_deref(),
                    slurm: run.is_queued,
                });
            }
            Note::Situation(run, text) => {
                self.note(&Note::Log(Some(run), playbook_protocol::Level::Info, text));
            }
            Note::Started(run, context) => {
                self.page.iter_mut().for_each(|page| page.context(run.id, context));
            }
            Note::Output(run, stream, ref bytes) => {
                self.output(run.map(|run| run.id), stream, bytes, false);
            }
            Note::Log(run, level, message) => {
                let level = format!("{level:?}").to_lowercase();
                self.emit(Event::Log {
                    run: run.map(|run| run.id),
                    level: &level,
                    message: &mask::text(message),
                });
            }
            Note::Retry(run, message) => {
                self.emit(Event::StepRetry { run: run.id, message: &mask::text(message) });
            }
            Note::End(record) => self.end(record),
            Note::Progress(_) | Note::Tick => {}
        }
    }

    fn output(&mut self, run: Option<usize>, stream: Stream, bytes: &[u8], last: bool) {
        let key = (run, stream == Stream::Stdout);
        let mut bytes = [&self.partial.remove(&key).unwrap_or_default(), bytes].concat();
        let unfinished = bytes.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        if unfinished > 0 && !last {
            self.partial.insert(key, bytes.split_off(bytes.len() - unfinished));
        }
        let text = String::from_utf8_lossy(&bytes);
        if !text.is_empty() {
            self.page.iter_mut().zip(run).for_each(|(page, run)| page.output(run, &text));
            self.emit(Event::Output {
                run,
                stream: if key.1 { "stdout" } else { "stderr" },
                text: &text,
            });
        }
    }

    fn end(&mut self, record: &Record) {
        let run = &record.run;
        for stream in [Stream::Stdout, Stream::Stderr] {
            self.output(Some(run.id), stream, &[], true);
        }
        let error = record.failure.as_ref().map(|failure| mask::text(&failure.message));
        self.emit(Event::StepEnd {
            run: run.id,
            step: run.step,
            label: &mask::text(&run.label),
            parameters: parameters(run),
            status: status_word(record.status),
            duration: record.took.as_secs_f64(),
            reason: Some(record.reason.as_str()).filter(|reason| !reason.is_empty()),
            result: record.result.as_ref().map(raw),
            error: error.as_deref(),
            exit_code: record.exit_code(),
        });
    }

    /// Fails if anything could not be written.
    pub fn finish(mut self, status: &str, exit_code: u8) -> Result<(), Failure> {
        self.emit(Event::RunEnd { status, exit_code });
        let written = self.page.map_or(Ok(()), Page::finish);
        self.failure.map_or(Ok(written?), Err)
    }

    fn emit(&mut self, event: Event) {
        if self.sink.is_none() && (self.page.is_none() || matches!(event, Event::Output { .. })) {
            return;
        }
        let is_output = matches!(event, Event::Output { .. });
        let time = (self.began.elapsed().as_secs_f64() * 1e6).round() / 1e6;
        let line = serde_json::to_string(&Line { version: VERSION, time, event })
            .unwrap_or_default()
            + "\n";
        self.page.iter_mut().filter(|_| !is_output).for_each(|page| page.event(&line));
        match &mut self.sink {
            Some(Sink::Stdout(printer)) => printer.whole_lines(Stream::Stdout, line.into()),
            Some(Sink::File(path, file)) => {
                if let Err(error) = file.write_all(line.as_bytes()) {
                    self.failure =
                        Some(Failure::system(format!("cannot write {}: {error}", path.display())));
                    self.sink = None;
                }
            }
            None => {}
        }
    }
}

fn parameters(run: &Run) -> Box<RawValue> {
    raw(&Node::new_map(&run.span, run.parameters.iter().cloned()))
}

fn raw(node: &Node) -> Box<RawValue> {
    json::to_string(&node.to_value())
        .ok()
        .and_then(|json| RawValue::from_string(json).ok())
        .unwrap_or_default()
}
