//! The events of a run as types. The manual's reference of events describes every key.

use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::glue::parse;
use crate::{Map, Result, Value};

/// One event of a run.
#[derive(Debug)]
pub struct Event {
    /// The seconds since the run started.
    pub time: f64,
    /// What has happened.
    pub kind: Kind,
    /// The event as `--json` writes it, with any keys that [`Kind`] lacks.
    pub json: String,
}

/// The type of an event, with its keys.
#[derive(Debug)]
#[non_exhaustive]
pub enum Kind {
    /// The run starts.
    RunStart(RunStart),
    /// A task starts.
    StepStart(StepStart),
    /// A task writes output.
    Output(Output),
    /// A task logs a point of its metrics.
    Metric(Metric),
    /// playbook logs a message.
    Log(Log),
    /// An attempt has failed, and another follows.
    StepRetry(StepRetry),
    /// A task ends, or is skipped or reused.
    StepEnd(Box<StepEnd>),
    /// The run ends.
    RunEnd(RunEnd),
    /// The run is refused before its start. Only the observers of a policy get this event.
    Refusal(Refusal),
    /// A type that a later playbook has added.
    Other,
}

impl Event {
    /// Reads one line of `--json`.
    pub fn parse(json: impl Into<String>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            #[serde(rename = "type")]
            kind: String,
            #[serde(default)]
            time: f64,
        }
        let json = json.into();
        // A tagged enum would buffer the keys, which raw values and exact numbers do not survive.
        let what = "an event";
        let Header { kind, time } = parse(what, &json)?;
        let kind = match kind.as_str() {
            "run_start" => Kind::RunStart(parse(what, &json)?),
            "step_start" => Kind::StepStart(parse(what, &json)?),
            "output" => Kind::Output(parse(what, &json)?),
            "metric" => Kind::Metric(parse(what, &json)?),
            "log" => Kind::Log(parse(what, &json)?),
            "step_retry" => Kind::StepRetry(parse(what, &json)?),
            "step_end" => Kind::StepEnd(parse(what, &json)?),
            "run_end" => Kind::RunEnd(parse(what, &json)?),
            "refusal" => Kind::Refusal(parse(what, &json)?),
            _ => Kind::Other,
        };
        Ok(Self { time, kind, json })
    }
}

/// Reads a step's own data. Data that nests too deeply to read must not hide the rest of the event.
pub(super) fn or_empty<'de, D, T>(deserializer: D) -> std::result::Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Ok(serde_json::from_str(<&RawValue>::deserialize(deserializer)?.get()).unwrap_or_default())
}

/// The keys of `run_start`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RunStart {
    /// When the run started, in the format of RFC 3339.
    pub started: String,
}

/// The keys of `step_start`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct StepStart {
    /// The number of the task.
    #[serde(rename = "run")]
    pub task: u64,
    /// The number of the task's step.
    pub step: u64,
    /// The task's label.
    pub label: String,
    /// The task's values from its sweeps.
    #[serde(deserialize_with = "or_empty")]
    pub parameters: Map,
    /// The image of the task's container.
    pub image: Option<String>,
    /// The remote machine that runs the task.
    pub remote: Option<String>,
}

/// The keys of `output`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Output {
    /// The number of the task.
    #[serde(rename = "run")]
    pub task: Option<u64>,
    /// `stdout` or `stderr`.
    pub stream: String,
    /// A piece of output, which need not be a whole line.
    pub text: String,
}

/// The keys of `metric`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Metric {
    /// The number of the task.
    #[serde(rename = "run")]
    pub task: u64,
    /// The mapping that the task has logged.
    #[serde(deserialize_with = "or_empty")]
    pub values: Map,
}

/// The keys of `log`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Log {
    /// The number of the task.
    #[serde(rename = "run")]
    pub task: Option<u64>,
    /// `debug`, `info`, `warn` or `error`.
    pub level: String,
    /// The message's text.
    pub message: String,
}

/// The keys of `step_retry`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct StepRetry {
    /// The number of the task.
    #[serde(rename = "run")]
    pub task: u64,
    /// Why the attempt has failed.
    pub message: String,
}

/// The keys of `step_end`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct StepEnd {
    /// The number of the task.
    #[serde(rename = "run")]
    pub task: u64,
    /// The number of the task's step.
    pub step: u64,
    /// The task's label.
    pub label: String,
    /// The task's values from its sweeps.
    #[serde(deserialize_with = "or_empty")]
    pub parameters: Map,
    /// `ok`, `failed`, `stopped`, `pruned`, `skipped` or `reused`.
    pub status: String,
    /// How long the task took, in seconds.
    pub duration: f64,
    /// Why the task has its status, such as why it was skipped.
    pub reason: Option<String>,
    /// The task's result.
    #[serde(deserialize_with = "or_empty")]
    pub result: Value,
    /// The message of the task's error.
    pub error: Option<String>,
    /// The texts that go with the error.
    pub hints: Vec<String>,
    /// The exit code of the task's process, if that is why the task failed.
    pub exit_code: Option<u8>,
    /// The task's peak memory in bytes.
    pub peak_memory: Option<u64>,
    /// Whether the task has failed because a policy has refused it.
    pub refused: bool,
    /// Whether the task has failed without failing the run.
    pub tolerated: bool,
}

/// The keys of `run_end`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct RunEnd {
    /// `ok`, `failed` or `stopped`.
    pub status: String,
    /// The exit code of playbook.
    pub exit_code: u8,
}

/// The keys of `refusal`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Refusal {
    /// What was refused, and why.
    pub error: String,
    /// The file and line that asks for what was refused.
    pub place: Option<String>,
    /// The file and line of the policy's rule.
    pub rule: Option<String>,
}
