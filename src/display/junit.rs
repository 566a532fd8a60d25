//! `--junit`: a report in JUnit's XML, with a test case for each task.

use std::collections::HashMap;
use std::io;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use playbook_driver::schedule::{EventKind, RunEvent, RunInfo, Status, Summary, TaskRecord};
use playbook_format::diagnostic::escape_controls;
use playbook_format::mask::Mask;
use playbook_protocol::Fault;
use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::summary::never_begun;
use super::tail::{Tail, Tails, TaskTail};

/// The report keeps at least this much of the end of each stream of a task.
const KEPT_BYTES: usize = 32 << 10;

/// Once the report holds this much output, only failed tasks keep theirs, and past twice as much
/// none does. GitLab reads no file of more than 30 MB.
const SOFT_LIMIT_BYTES: usize = 4 << 20;

/// Ends the line that stands for the start of a long output.
const CUT: &str = " bytes are left out]\n";

/// The report, which is collected during the run and written at its end.
pub struct Junit {
    file: fs_err::File,
    mask: Mask,
    tails: Tails,
    run: Option<Arc<RunInfo>>,
    cases: Vec<Case>,
    took: Duration,
    bytes: usize,
}

#[derive(Default)]
struct Case {
    /// The numbers of the step and of the task.
    order: (usize, usize),
    name: String,
    took: Duration,
    /// `None` if the task has passed.
    verdict: Option<Verdict>,
    stdout: String,
    stderr: String,
}

struct Verdict {
    /// `failure`, `error` or `skipped`.
    element: &'static str,
    message: String,
    text: String,
}

impl Junit {
    pub fn create(path: &Path, mask: &Mask) -> io::Result<Self> {
        Ok(Self {
            file: fs_err::File::create(path)?,
            mask: mask.clone(),
            tails: Tails::new(KEPT_BYTES),
            run: None,
            cases: Vec::new(),
            took: Duration::ZERO,
            bytes: 0,
        })
    }

    pub fn read(&mut self, event: &RunEvent) {
        match (&event.kind, self.tails.read(event)) {
            (EventKind::RunStart(run), _) => self.run = Some(Arc::clone(run)),
            (EventKind::TaskEnd(record), Some(tail)) => self.add_task(record, &tail),
            (EventKind::RunEnd(summary), _) => self.add_run(summary),
            _ => {}
        }
    }

    fn add_task(&mut self, record: &TaskRecord, tail: &TaskTail) {
        let task = &record.task;
        let limit = if record.failure.is_some() { 2 * SOFT_LIMIT_BYTES } else { SOFT_LIMIT_BYTES };
        let output = |tail: &Tail| match (tail.text(&self.mask), tail.omitted) {
            (text, _) if text.is_empty() => text,
            _ if self.bytes > limit => {
                "[the output is left out, since the report is full]\n".into()
            }
            (text, 0) => text,
            (text, omitted) => format!("[{omitted}{CUT}{text}"),
        };
        let (stdout, stderr) = (output(&tail.stdout), output(&tail.stderr));
        let mut verdict = verdict(record);
        // GitLab shows only the text of a failure, so the output stands there too.
        if let Some(verdict) = verdict.as_mut().filter(|_| record.failure.is_some()) {
            verdict.text.extend([stdout.as_str(), &stderr]);
        }
        self.bytes += stdout.len() + stderr.len();
        self.cases.push(Case {
            order: (task.step, task.id),
            name: format!("{}{}", task.label, task.suffix()),
            took: record.took,
            verdict,
            stdout,
            stderr,
        });
    }

    fn add_run(&mut self, summary: &Summary) {
        self.took = summary.took;
        let Some(run) = &self.run else { return };
        let has_fault = self.cases.iter().any(|case| case.is("failure") || case.is("error"));
        for step in never_begun(&run.steps, summary) {
            self.cases.push(Case {
                order: (step.number, 0),
                name: step.foreseen_label.as_ref().unwrap_or(&step.label).clone(),
                verdict: Some(Verdict::new("skipped", "the run did not reach it")),
                ..Case::default()
            });
        }
        // A run that `sys_exit` or a signal between two steps has ended must not look as if it passed.
        if summary.outcome.is_err() && !has_fault {
            let message = format!("the run ended with exit code {}", summary.exit_code());
            self.cases.push(Case {
                order: (usize::MAX, 0),
                name: "the run".into(),
                verdict: Some(Verdict::new("error", &message)),
                ..Case::default()
            });
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        let Some(run) = &self.run else { return Ok(()) };
        self.cases.sort_by_key(|case| case.order);
        // Readers merge the cases that share a name, which could hide a failure.
        let mut seen: HashMap<String, usize> = HashMap::new();
        for case in &mut self.cases {
            let times = seen.entry(case.name.clone()).and_modify(|times| *times += 1).or_insert(1);
            if *times > 1 {
                case.name = format!("{} (#{times})", case.name);
            }
        }
        let clean = |text: &str| {
            escape_controls(&masked(text, &self.mask)).replace(['\u{FFFE}', '\u{FFFF}'], "\u{FFFD}")
        };
        let playbook = clean(&run.playbook);
        let with = |element| self.cases.iter().filter(|case| case.is(element)).count().to_string();
        let totals = [
            ("name", playbook.clone()),
            ("tests", self.cases.len().to_string()),
            ("failures", with("failure")),
            ("errors", with("error")),
            ("time", seconds(self.took)),
        ];
        let totals = totals.iter().map(|(name, value)| (*name, value.as_str()));
        let started = DateTime::<Utc>::from(run.started).format("%Y-%m-%dT%H:%M:%S").to_string();
        let mut xml = Writer::new_with_indent(BufWriter::new(&self.file), ' ', 2);
        xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
        xml.create_element("testsuites").with_attributes(totals.clone()).write_inner_content(
            |xml| {
                xml.create_element("testsuite")
                    .with_attributes(totals)
                    .with_attributes([
                        ("skipped", with("skipped").as_str()),
                        ("timestamp", &started),
                    ])
                    .write_inner_content(|xml| {
                        self.cases.iter().try_for_each(|case| case.write(xml, &playbook, clean))
                    })
                    .map(drop)
            },
        )?;
        let mut file = xml.into_inner();
        file.write_all(b"\n")?;
        file.flush()
    }
}

impl Case {
    fn is(&self, element: &str) -> bool {
        self.verdict.as_ref().is_some_and(|verdict| verdict.element == element)
    }

    /// `clean` removes the characters that XML cannot hold, even as references.
    fn write(
        &self,
        xml: &mut Writer<impl Write>,
        playbook: &str,
        clean: impl Fn(&str) -> String,
    ) -> io::Result<()> {
        let case = xml.create_element("testcase").with_attributes([
            ("name", clean(&self.name).as_str()),
            ("classname", playbook),
            ("file", playbook),
            ("time", &seconds(self.took)),
        ]);
        case.write_inner_content(|xml| {
            if let Some(Verdict { element, message, text }) = &self.verdict {
                xml.create_element(*element)
                    .with_attribute(("message", clean(message).as_str()))
                    .write_text_content(BytesText::new(&clean(text)))?;
            }
            for (element, text) in [("system-out", &self.stdout), ("system-err", &self.stderr)] {
                if !text.is_empty() {
                    xml.create_element(element).write_text_content(BytesText::new(&clean(text)))?;
                }
            }
            Ok(())
        })
        .map(drop)
    }
}

impl Verdict {
    fn new(element: &'static str, message: &str) -> Self {
        Self { element, message: message.into(), text: String::new() }
    }
}

fn verdict(record: &TaskRecord) -> Option<Verdict> {
    let element = match record.status {
        Status::Ok | Status::Reused => return None,
        Status::Skipped | Status::Planned | Status::Pruned => {
            return Some(Verdict::new("skipped", &record.reason));
        }
        Status::Failed(Fault::Step) | Status::Tolerated => "failure",
        Status::Failed(_) | Status::Stopped | Status::Killed => "error",
    };
    let Some(failure) = &record.failure else { return Some(Verdict::new(element, "")) };
    let place = failure.span.as_ref().unwrap_or(&record.task.span);
    let mut text = format!("{place}: {}\n", failure.message);
    text.extend(failure.label.iter().chain(&failure.help).flat_map(|help| [help, "\n"]));
    Some(Verdict { element, message: failure.message.clone(), text })
}

/// A cut may have split a secret that the run has read only afterwards.
fn masked(text: &str, mask: &Mask) -> String {
    let mut parts = text.split_inclusive(CUT);
    let mut whole = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        whole += &part[part.ceil_char_boundary(mask.split_off_rest(part.as_bytes()))..];
    }
    mask.text(&whole).into()
}

fn seconds(time: Duration) -> String {
    format!("{:.3}", time.as_secs_f64())
}
