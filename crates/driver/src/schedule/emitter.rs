//! Masks and numbers the events of a run, and hands them to the observer.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use playbook_format::context::Context;
use playbook_format::mask::Mask;
use playbook_format::yaml::Node;
use playbook_protocol::{Level, Progress, Stream, Value};

use super::{
    EventKind, LogSettings, MaskedContext, Observer, Restored, RunEvent, RunInfo, StepInfo,
    Summary, TaskInfo, TaskRecord,
};
use crate::plan::{Plan, Role};

impl StepInfo {
    /// Describes each step of `plan`, with the secrets that are known so far masked.
    #[doc(hidden)]
    pub fn of_plan(plan: &Plan) -> Vec<Self> {
        let mask = plan.run().mask();
        let steps = plan.steps.iter().map(|step| Self {
            number: step.number,
            id: step.id().map(|id| mask.text(id).into()),
            label: mask.text(&step.label(step.options())).into(),
            foreseen_label: step.foreseen_label.get().map(|label| mask.text(label).into()),
            group: step.group().map(|index| index + 1),
            is_group: step.is_group(),
            is_selected: step.role != Role::Unselected,
            needs: step.waits.iter().map(|index| index + 1).collect(),
            is_finally: plan.is_under_finally(step),
        });
        steps.collect()
    }
}

/// The only source of a run's events, so that no reader has to mask.
pub struct Emitter<'a> {
    mask: &'a Mask,
    observer: &'a dyn Observer,
    began: Instant,
    emitted: Cell<u64>,
    /// The peak memory of each task that has not ended, by the task's id.
    peaks: RefCell<HashMap<usize, u64>>,
}

impl<'a> Emitter<'a> {
    pub fn new(observer: &'a dyn Observer, mask: &'a Mask) -> Self {
        Self {
            mask,
            observer,
            began: Instant::now(),
            emitted: Cell::new(0),
            peaks: RefCell::default(),
        }
    }

    pub fn run_start(&self, plan: &Plan) {
        self.emit(EventKind::RunStart(Arc::new(RunInfo {
            playbook: self.text(&plan.path),
            id: plan.run().id().into(),
            started: SystemTime::now(),
            steps: StepInfo::of_plan(plan),
        })));
    }

    pub fn items(&self, step: usize, count: usize) {
        self.emit(EventKind::Items { step, count });
    }

    pub fn task_start(&self, task: &Arc<TaskInfo>) {
        self.emit(EventKind::TaskStart(self.masked(task)));
    }

    pub fn code_start(&self, task: &Arc<TaskInfo>, context: Context) {
        let context = MaskedContext { context, mask: self.mask.clone() };
        self.emit(EventKind::CodeStart { task: self.masked(task), context });
    }

    /// The caller has masked `task` and `bytes`. A secret can span two pieces of output, which only
    /// the stream's owner sees, and a task is masked once for all of its output.
    pub fn output(&self, task: Option<Arc<TaskInfo>>, stream: Stream, bytes: Bytes) {
        self.emit(EventKind::Output { task, stream, bytes });
    }

    /// The caller has masked `task`. Returns the masked values.
    pub fn metric(&self, task: &Arc<TaskInfo>, mut values: Value) -> Arc<Value> {
        if self.mask.is_active() {
            values = self.mask.node(&Node::from_value(&task.span, &values)).to_value();
        }
        let values = Arc::new(values);
        self.emit(EventKind::Metric { task: Arc::clone(task), values: Arc::clone(&values) });
        values
    }

    /// Notes the peak memory of one of the task's attempts, for the task's `TaskEnd`.
    pub fn peak_memory(&self, task: &TaskInfo, bytes: u64) {
        let mut peaks = self.peaks.borrow_mut();
        let peak = peaks.entry(task.id).or_default();
        *peak = bytes.max(*peak);
    }

    pub fn log(&self, task: Option<&Arc<TaskInfo>>, level: Level, message: &str) {
        let task = task.map(|task| self.masked(task));
        self.emit(EventKind::Log { task, level, message: self.text(message) });
    }

    pub fn progress(&self, progress: &Progress) {
        self.emit(EventKind::Progress(Progress { label: self.text(&progress.label), ..*progress }));
    }

    pub fn situation(&self, task: &Arc<TaskInfo>, text: &str) {
        self.emit(EventKind::Situation { task: self.masked(task), text: self.text(text) });
    }

    pub fn retry(&self, task: &Arc<TaskInfo>, message: &str) {
        self.emit(EventKind::Retry { task: self.masked(task), message: self.text(message) });
    }

    pub fn log_settings(&self, settings: LogSettings) {
        self.emit(EventKind::LogSettings(settings));
    }

    /// Returns the masked record, which the summary shares with the event.
    pub fn task_end(&self, record: TaskRecord) -> Arc<TaskRecord> {
        let record = Arc::new(TaskRecord {
            task: self.masked(&record.task),
            reason: self.text(&record.reason),
            restored: record
                .restored
                .map(|it| Box::new(Restored { cache: self.text(&it.cache), ..*it })),
            failure: record.failure.as_ref().map(|failure| failure.masked(self.mask)),
            peak_memory: self.peaks.borrow_mut().remove(&record.task.id),
            ..record
        });
        self.emit(EventKind::TaskEnd(Arc::clone(&record)));
        record
    }

    pub fn run_end(&self, summary: &Summary) {
        self.emit(EventKind::RunEnd(summary.clone()));
    }

    /// Returns `task` as events show it. The scheduler keeps the original, since policies and the
    /// names of artifact folders depend on the true label.
    pub fn masked(&self, task: &Arc<TaskInfo>) -> Arc<TaskInfo> {
        if !self.mask.is_active() {
            return Arc::clone(task);
        }
        let optional = |text: &Option<String>| text.as_deref().map(|text| self.text(text));
        Arc::new(TaskInfo {
            label: self.text(&task.label),
            written_label: optional(&task.written_label),
            written_image: optional(&task.written_image),
            written_host: optional(&task.written_host),
            tag: self.text(&task.tag),
            parameters: task.parameters.clone(),
            span: task.span.clone(),
            image: optional(&task.image),
            host: optional(&task.host),
            launcher: optional(&task.launcher),
            callee: optional(&task.callee),
            ..**task
        })
    }

    /// The time since the run started.
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    fn text(&self, text: &str) -> String {
        self.mask.text(text).into_owned()
    }

    fn emit(&self, kind: EventKind) {
        let sequence = self.emitted.replace(self.emitted.get() + 1);
        self.observer.observe(RunEvent { sequence, time: self.began.elapsed(), kind });
    }
}
