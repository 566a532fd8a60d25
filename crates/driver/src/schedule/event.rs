//! The events of a run: the one stream that the terminal, `--json`, the report and the library
//! read.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use playbook_format::context::Context;
use playbook_format::mask::Mask;
use playbook_format::yaml::Writer;
use playbook_protocol::{Level, Progress, Stream, Value};
use serde::{Deserialize, Serialize};

use super::{Summary, TaskInfo, TaskRecord};

/// An event of a run. The secrets that the run knew by then are masked.
#[derive(Clone, Debug)]
pub struct RunEvent {
    /// The event's position in the stream, from 0 and without gaps.
    pub sequence: u64,
    /// The time since the run started.
    pub time: Duration,
    pub kind: EventKind,
}

/// What a [`RunEvent`] reports. Large parts are shared, so a clone is cheap.
#[derive(Clone, Debug)]
pub enum EventKind {
    /// The first event of every run.
    RunStart(Arc<RunInfo>),
    /// A step's matrix has been expanded into this many items. Inside a group or after a fork, that
    /// happens once for each item or branch.
    Items { step: usize, count: usize },
    /// A task is about to be handed to the agent. A skipped or reused task has only a `TaskEnd`.
    TaskStart(Arc<TaskInfo>),
    /// The step's own code starts, with this context. Each attempt has such an event.
    CodeStart { task: Arc<TaskInfo>, context: MaskedContext },
    /// A piece of output, which need not end a line or a character. Output that comes while the
    /// workers shut down has no task.
    Output { task: Option<Arc<TaskInfo>>, stream: Stream, bytes: Bytes },
    /// One line of the task's `$PLAYBOOK_METRICS`, which comes before the task's `TaskEnd`.
    /// `values` is a mapping.
    Metric { task: Arc<TaskInfo>, values: Arc<Value> },
    /// A line of playbook's own log, or of a plugin's.
    Log { task: Option<Arc<TaskInfo>>, level: Level, message: String },
    /// A transfer, such as the pull of an image, has advanced.
    Progress(Progress),
    /// Where a task is, or why it waits.
    Situation { task: Arc<TaskInfo>, text: String },
    /// An attempt has failed, and another follows.
    Retry { task: Arc<TaskInfo>, message: String },
    /// A `sys_log` step changes how the run is printed.
    LogSettings(LogSettings),
    /// A task has ended, or will not start.
    TaskEnd(Arc<TaskRecord>),
    /// The last event of every run.
    RunEnd(Summary),
}

/// A run as it is planned.
#[derive(Debug)]
pub struct RunInfo {
    /// The playbook's path, as it was given.
    pub playbook: String,
    pub id: String,
    pub started: SystemTime,
    pub steps: Vec<StepInfo>,
}

/// A step as it is planned.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StepInfo {
    /// The step's position in the playbook, from 1.
    pub number: usize,
    /// The id, which for a step in a group starts with the group's, as in `each.trim`.
    pub id: Option<String>,
    pub label: String,
    /// The label with the values that are known before the run, if it has any.
    pub foreseen_label: Option<String>,
    /// The number of the group that the step stands in. A group's steps follow it in the list.
    pub group: Option<usize>,
    /// Whether the step is a group, which has a task of its own only if it fails before its steps.
    pub is_group: bool,
    /// Whether the run is to reach the step, which `--step` or `--tags` may leave out.
    pub is_selected: bool,
    /// The numbers of the steps of the same list that this step waits for directly.
    pub needs: Vec<usize>,
    /// Whether the step is listed under the `finally` of the playbook or of its own group.
    pub is_finally: bool,
}

/// What `sys_log` asks of whoever prints the run. `None` leaves a setting as it is.
#[derive(Clone, Debug)]
pub struct LogSettings {
    pub shows_time: Option<bool>,
    pub shows_color: Option<bool>,
    /// A new file that is to receive a copy of all that is printed from here on.
    pub copy: Option<Arc<fs_err::File>>,
}

/// A task's context, which can be read only with its secrets and private values masked. A context
/// can be many megabytes, so its layers are shared, and nothing is masked until it is written.
#[derive(Clone)]
pub struct MaskedContext {
    pub(super) mask: Mask,
    pub(super) context: Context,
}

impl MaskedContext {
    pub(crate) fn already_masked(context: Context) -> Self {
        Self { mask: Mask::default(), context }
    }

    /// Returns the whole context as YAML.
    pub fn to_yaml(&self) -> String {
        self.write(Writer::new(false)).0
    }

    /// Returns the context as YAML, and whether `writer` has left lines out.
    pub fn write(&self, writer: Writer) -> (String, bool) {
        self.context.write_for_display(writer, &self.mask)
    }
}

impl fmt::Debug for MaskedContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MaskedContext").finish_non_exhaustive()
    }
}
