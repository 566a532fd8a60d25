//! A task as a record stores it, and its conversion from and to what events carry.

use std::sync::Arc;
use std::time::Duration;

use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::yaml::Node;
use playbook_protocol::{Cause, Fault, HopKind};
use serde::{Deserialize, Serialize};

use super::line::microseconds;
use super::{Json, Origin, PieceId};
use crate::schedule::{Restored, Status, TaskInfo, TaskRecord};

/// Turns a stored position into a span in the playbook as it was.
pub type Locate<'a> = &'a dyn Fn(&Position) -> Span;

/// The stored form of a `TaskInfo`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[allow(clippy::struct_excessive_bools, reason = "each is a fact of its own")]
pub struct TaskHead {
    pub id: usize,
    pub step: usize,
    pub label: String,
    pub tag: String,
    /// A mapping.
    pub parameters: Json,
    pub(super) position: Position,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_under_apptainer: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub launcher: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub callee: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_on_slurm: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_on_kubernetes: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_named: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_concurrent: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_interactive: bool,
}

/// A source's name, and a line, a column and a width in it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Position(pub String, pub usize, pub usize, pub usize);

/// The stored form of a `TaskRecord`.
#[derive(Clone, Serialize, Deserialize)]
pub struct TaskEnd {
    /// Microseconds since the run's start.
    pub time: u64,
    pub task: usize,
    pub status: Status,
    #[serde(with = "microseconds")]
    pub took: Duration,
    /// How many bytes of output the task has written, whether or not they are kept.
    pub printed: u64,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub reason: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored: Option<Box<Restored>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub result: Option<Json>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<StoredFailure>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exit_code: Option<u8>,
    /// In bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peak_memory: Option<u64>,
    #[serde(default)]
    pub provenance: Provenance,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StoredFailure {
    pub message: String,
    pub help: Vec<String>,
    pub(super) fault: Option<Fault>,
    pub(super) position: Option<Position>,
    pub(super) label: Option<String>,
}

/// What a task has used and made. Each piece is a part of the task's key, or of its outputs, which
/// `StoredRun::items` reads.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Provenance {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub values: Option<PieceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub settings: Option<PieceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<PieceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sources: Option<PieceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream: Option<PieceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<PieceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote: Option<PieceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub generated: Option<PieceId>,
    /// The files of `generated` that were there before the task, and that it did not write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub untouched: Option<PieceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub artifacts: Option<PieceId>,
    /// The `Pin` of the environment that playbook has made for the task.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub environment: Option<PieceId>,
    /// In a sub-workflow, the folder that the paths of `code` and `local` start from.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub folder: String,
    /// The ids of the task's images.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub images: String,
    /// A mapping with the objective of the task's search, if only the task's metrics have that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub objective: Option<Json>,
    /// The task whose success this one has reused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub made_by: Option<Origin>,
}

impl Position {
    pub(super) fn of(span: &Span) -> Self {
        Self(span.source.name.clone(), span.line(), span.column(), span.width())
    }
}

impl TaskHead {
    pub(super) fn of(task: &TaskInfo) -> Self {
        let parameters = Node::new_map(&task.span, task.parameters.iter().cloned());
        Self {
            id: task.id,
            step: task.step,
            label: task.label.clone(),
            tag: task.tag.clone(),
            parameters: Json::of(&parameters.to_value()),
            position: Position::of(&task.span),
            image: task.image.clone(),
            is_under_apptainer: task.is_under_apptainer,
            host: task.host.clone(),
            launcher: task.launcher.clone(),
            callee: task.callee.clone(),
            is_on_slurm: task.queue == Some(HopKind::Slurm),
            is_on_kubernetes: task.queue == Some(HopKind::Kubernetes),
            is_named: task.is_named,
            is_concurrent: task.is_concurrent,
            is_interactive: task.is_interactive,
        }
    }

    pub(super) fn into_info(self, locate: Locate) -> TaskInfo {
        TaskInfo {
            id: self.id,
            step: self.step,
            label: self.label,
            written_label: None,
            written_image: None,
            written_host: None,
            is_named: self.is_named,
            tag: self.tag,
            parameters: self.parameters.node().entries().to_vec(),
            span: locate(&self.position),
            image: self.image,
            is_under_apptainer: self.is_under_apptainer,
            host: self.host,
            queue: match self.launcher {
                Some(_) => Some(HopKind::Launch),
                None if self.is_on_kubernetes => Some(HopKind::Kubernetes),
                None => self.is_on_slurm.then_some(HopKind::Slurm),
            },
            launcher: self.launcher,
            callee: self.callee,
            is_concurrent: self.is_concurrent,
            is_interactive: self.is_interactive,
        }
    }
}

impl TaskEnd {
    /// The end of a task that has nothing else to tell.
    pub(super) fn new(time: u64, task: usize, status: Status, took: Duration) -> Self {
        Self {
            time,
            task,
            status,
            took,
            printed: 0,
            reason: String::new(),
            restored: None,
            result: None,
            failure: None,
            exit_code: None,
            peak_memory: None,
            provenance: Provenance::default(),
        }
    }

    pub(super) fn of(time: u64, record: &TaskRecord) -> Self {
        let failure = record.failure.as_ref().map(|failure| StoredFailure {
            message: failure.message.clone(),
            help: failure.help.clone(),
            fault: failure.fault,
            position: failure.span.as_ref().map(Position::of),
            label: failure.label.clone(),
        });
        Self {
            reason: record.reason.clone(),
            restored: record.restored.clone(),
            result: record.result.as_ref().map(|result| Json::of(&result.to_value())),
            failure,
            exit_code: record.exit_code(),
            peak_memory: record.peak_memory,
            ..Self::new(time, record.task.id, record.status, record.took)
        }
    }

    pub(super) fn into_record(self, task: Arc<TaskInfo>, locate: Locate) -> TaskRecord {
        let failure = self.failure.map(|failure| Diagnostic {
            fault: failure.fault,
            message: failure.message,
            span: failure.position.as_ref().map(locate),
            label: failure.label,
            related: None,
            help: failure.help,
        });
        TaskRecord {
            task,
            status: self.status,
            reason: self.reason,
            restored: self.restored,
            is_unsure: false,
            result: self.result.as_ref().map(Json::node),
            failure,
            cause: self.exit_code.map(Cause::Exit),
            took: self.took,
            peak_memory: self.peak_memory,
            context: None,
        }
    }
}
