//! A run's events as lines of JSON, which `--json` writes and the report embeds.
//! docs/reference/events.md has the format, which only ever gains keys and types.

use chrono::{DateTime, Local, SecondsFormat};
use playbook_driver::schedule::{
    EventKind, Restored, RunEvent, RunInfo, Status, TaskInfo, TaskRecord,
};
use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostic, Source, Span};
use playbook_format::mask::Mask;
use playbook_format::yaml::Node;
use playbook_protocol::{HopKind, Stream, Value};
use serde::Serialize;
use serde_json::value::RawValue;

use super::summary::{outcome_word, status_word};
use super::text::Decoded;

const VERSION: u32 = 1;

/// The keys of events and of planned steps that hold the user's text or values.
const USER_KEYS: [&str; 11] = [
    "error",
    "hints",
    "id",
    "image",
    "label",
    "message",
    "parameters",
    "playbook",
    "reason",
    "remote",
    "result",
];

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
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        kubernetes: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        launcher: Option<&'a str>,
    },
    Output {
        run: Option<usize>,
        stream: &'a str,
        text: &'a str,
    },
    Metric {
        run: usize,
        step: usize,
        values: Box<RawValue>,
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
        hints: &'a [String],
        exit_code: Option<u8>,
        peak_memory: Option<u64>,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        refused: bool,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        tolerated: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        restored: Option<&'a Restored>,
    },
    RunEnd {
        status: &'a str,
        exit_code: u8,
    },
    Refusal {
        error: &'a str,
        place: Option<String>,
        rule: Option<String>,
    },
}

#[derive(Serialize)]
struct PlannedStep<'a> {
    step: usize,
    id: Option<&'a str>,
    label: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<usize>,
    needs: &'a [usize],
    finally: bool,
}

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    time: f64,
    #[serde(flatten)]
    event: Event<'a>,
}

/// Returns the line for `event`, if its kind has one. Output is encoded by `output_line`.
pub fn line(event: &RunEvent) -> Option<String> {
    let level_name;
    let encoded = match &event.kind {
        EventKind::RunStart(run) => run_start(run),
        EventKind::TaskStart(task) => Event::StepStart {
            run: task.id,
            step: task.step,
            label: &task.label,
            parameters: parameters(task),
            image: task.image.as_deref(),
            remote: task.host.as_deref(),
            slurm: task.queue == Some(HopKind::Slurm),
            kubernetes: task.queue == Some(HopKind::Kubernetes),
            launcher: task.launcher.as_deref(),
        },
        EventKind::Metric { task, values } => {
            Event::Metric { run: task.id, step: task.step, values: raw_value(values) }
        }
        EventKind::Log { task, level, message } => {
            level_name = format!("{level:?}").to_lowercase();
            Event::Log { run: task.as_ref().map(|task| task.id), level: &level_name, message }
        }
        EventKind::Situation { task, text } => {
            Event::Log { run: Some(task.id), level: "info", message: text }
        }
        EventKind::Retry { task, message } => Event::StepRetry { run: task.id, message },
        EventKind::TaskEnd(record) => step_end(record, record.result.as_ref()),
        EventKind::RunEnd(summary) => {
            Event::RunEnd { status: outcome_word(summary), exit_code: summary.exit_code() }
        }
        EventKind::CodeStart { .. }
        | EventKind::Items { .. }
        | EventKind::Output { .. }
        | EventKind::Progress(_)
        | EventKind::LogSettings(_) => return None,
    };
    Some(encode(event, encoded))
}

/// Returns the line for a piece of output that `event` has completed.
pub fn output_line(event: &RunEvent, output: &Decoded) -> String {
    let stream = if output.stream == Stream::Stdout { "stdout" } else { "stderr" };
    encode(event, Event::Output { run: output.task, stream, text: &output.text })
}

/// Returns the line for the end of a task, with null for its result.
pub fn line_without_result(event: &RunEvent, record: &TaskRecord) -> String {
    encode(event, step_end(record, None))
}

/// Returns the line for an error that refuses a run before its start, which only observers get.
pub fn refusal_line(error: &Diagnostic) -> String {
    let event = Event::Refusal {
        error: &error.message,
        place: error.span.as_ref().map(ToString::to_string),
        rule: error.related.as_ref().map(|(span, _)| span.to_string()),
    };
    serde_json::to_string(&Line { version: VERSION, time: 0.0, event }).unwrap_or_default() + "\n"
}

/// Returns what `line` has returned, with more secrets masked. A line that cannot be checked is an
/// empty object.
pub fn masked_line(line: &str, mask: &Mask) -> String {
    fn mask_values(object: &mut Value, mask: &Mask, span: &Span) {
        let Value::Map(entries) = object else { return };
        for entry in entries {
            match entry {
                (Value::Text(key), value) if USER_KEYS.contains(&key.as_str()) => {
                    *value = mask.node(&Node::from_value(span, value)).to_value();
                }
                (_, Value::List(steps)) => {
                    for step in steps {
                        mask_values(step, mask, span);
                    }
                }
                _ => {}
            }
        }
    }
    let mut event = json::parse(line).unwrap_or(Value::Map(Vec::new()));
    mask_values(&mut event, mask, &Span::new(&Source::named("event", ""), 1, 0, 0));
    raw_value(&event).get().into()
}

fn encode(source: &RunEvent, event: Event) -> String {
    let time = (source.time.as_secs_f64() * 1e6).round() / 1e6;
    serde_json::to_string(&Line { version: VERSION, time, event }).unwrap_or_default() + "\n"
}

fn run_start(run: &RunInfo) -> Event<'_> {
    let steps = run.steps.iter().map(|step| PlannedStep {
        step: step.number,
        id: step.id.as_deref(),
        label: &step.label,
        group: step.group,
        needs: &step.needs,
        finally: step.is_finally,
    });
    Event::RunStart {
        playbook: &run.playbook,
        run_id: &run.id,
        started: DateTime::<Local>::from(run.started).to_rfc3339_opts(SecondsFormat::Millis, false),
        steps: steps.collect(),
    }
}

fn step_end<'a>(record: &'a TaskRecord, result: Option<&Node>) -> Event<'a> {
    let task = &record.task;
    Event::StepEnd {
        run: task.id,
        step: task.step,
        label: &task.label,
        parameters: parameters(task),
        status: status_word(record.status),
        duration: record.took.as_secs_f64(),
        reason: Some(record.reason.as_str()).filter(|reason| !reason.is_empty()),
        result: result.map(raw),
        error: record.failure.as_ref().map(|failure| failure.message.as_str()),
        hints: record.failure.as_ref().map_or(&[], |failure| &failure.help),
        exit_code: record.exit_code(),
        peak_memory: record.peak_memory,
        refused: record.is_refused(),
        tolerated: record.status == Status::Tolerated,
        restored: record.restored.as_deref(),
    }
}

fn parameters(task: &TaskInfo) -> Box<RawValue> {
    raw(&Node::new_map(&task.span, task.parameters.iter().cloned()))
}

fn raw(node: &Node) -> Box<RawValue> {
    raw_value(&node.to_value())
}

fn raw_value(value: &Value) -> Box<RawValue> {
    json::to_string(value)
        .ok()
        .and_then(|json| RawValue::from_string(json).ok())
        .unwrap_or_default()
}
