//! Tracks the running jobs: turns their events into run events, and sends them signals and input.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use playbook_format::context::Context;
use playbook_format::mask;
use playbook_protocol::{
    AgentMessage, Failure, Input, Job, JobEvent, JobId, Level, Signal, Stdin, Stream,
};
use playbook_system::run_context::RunContext;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::artifacts::Collector;
use super::emitter::Emitter;
use super::job_handle::{JobEnd, JobHandle, JobReport, JobUpdate};
use super::metrics::MetricLines;
use super::transcript::Transcriber;
use super::{Frontend, TaskInfo};
use crate::policy::Gate;

/// The most bytes that a job with captured output, such as a secret's command, may print.
const MAX_CAPTURED: usize = 1 << 20;

/// The scheduler's connection to the agent. Every job passes the policy's gate here.
pub struct Jobs<'a> {
    run: &'a RunContext,
    gate: RefCell<Gate>,
    events: &'a Emitter<'a>,
    active: RefCell<HashMap<JobId, ActiveJob>>,
    /// The masked task of each job, by job id. A job's output may go on after its end.
    owners: RefCell<Vec<Option<Arc<TaskInfo>>>>,
    masks: RefCell<HashMap<(JobId, bool), mask::Stream>>,
    /// The metrics of the running jobs that have written any.
    metrics: RefCell<HashMap<JobId, MetricLines<'a>>>,
    transcripts: RefCell<HashMap<JobId, Transcriber>>,
    /// The strongest signal that the running jobs have been sent.
    signal: watch::Sender<Option<Signal>>,
    /// When the grace period ends, and the jobs are killed.
    kill_at: Cell<Option<Instant>>,
}

#[allow(clippy::struct_excessive_bools, reason = "each is a fact of its own")]
struct ActiveJob {
    updates: mpsc::UnboundedSender<JobUpdate>,
    /// The context to report once the job has started.
    context: Option<Context>,
    stdin: Stdin,
    /// Whether the job is a background job with no `ready` check.
    ready_at_once: bool,
    is_background: bool,
    captures: bool,
    /// Whether the job's task is told of its start and its metrics.
    is_watched: bool,
    report: JobReport,
}

impl<'a> Jobs<'a> {
    pub fn new(gate: Gate, events: &'a Emitter<'a>, run: &'a RunContext) -> Self {
        Self {
            run,
            gate: gate.into(),
            events,
            active: RefCell::default(),
            owners: RefCell::default(),
            masks: RefCell::default(),
            metrics: RefCell::default(),
            transcripts: RefCell::default(),
            signal: watch::Sender::new(None),
            kill_at: Cell::new(None),
        }
    }

    /// Starts a job for a task. Without a `context`, the job is playbook's own rather than the
    /// step's, and its output is captured.
    pub fn start(
        &self,
        job: Job,
        info: &Arc<TaskInfo>,
        context: Option<&Context>,
    ) -> Result<JobHandle, Failure> {
        self.start_for(job, Some(info), context)
    }

    /// Starts a job that belongs to no step.
    pub fn start_query(&self, job: Job) -> Result<JobHandle, Failure> {
        self.start_for(job, None, None)
    }

    fn start_for(
        &self,
        job: Job,
        info: Option<&Arc<TaskInfo>>,
        context: Option<&Context>,
    ) -> Result<JobHandle, Failure> {
        if self.is_stopping() {
            return Err(Failure::step("it was stopped"));
        }
        let stdin = job.process.stdin;
        let background = job.process.background.as_ref();
        let is_background = background.is_some();
        let ready_at_once = background.is_some_and(|background| background.ready.is_none());
        let id = self.next_id(info);
        let collector =
            job.keep.artifacts.as_ref().map(|artifacts| Collector::new(artifacts, self.run));
        self.gate.borrow_mut().start(
            id,
            info.map(|info| (info.step - 1, info.label.clone())),
            job,
        )?;
        let (updates, handle) = mpsc::unbounded_channel();
        let active = ActiveJob {
            updates,
            context: context.cloned(),
            stdin,
            ready_at_once,
            is_background,
            captures: context.is_none(),
            is_watched: false,
            report: JobReport { artifacts: collector, ..JobReport::default() },
        };
        self.active.borrow_mut().insert(id, active);
        Ok(JobHandle { id, updates: handle })
    }

    /// Shuts the agent down. With `interrupted`, the agent also stops what steps have left running.
    pub async fn finish(&self, interrupted: bool) {
        let id = self.next_id(None);
        let (updates, handle) = mpsc::unbounded_channel();
        self.gate.borrow_mut().finish(id, None);
        let active = ActiveJob {
            updates,
            context: None,
            stdin: Stdin::Empty,
            ready_at_once: false,
            is_background: false,
            captures: false,
            is_watched: false,
            report: JobReport::default(),
        };
        self.active.borrow_mut().insert(id, active);
        if interrupted {
            self.stop(Signal::Terminate);
        }
        let _ = JobHandle { id, updates: handle }.end().await;
        let open: Vec<_> = self.masks.borrow().keys().map(|(id, _)| *id).collect();
        for id in open {
            self.flush_output(id);
        }
    }

    fn next_id(&self, info: Option<&Arc<TaskInfo>>) -> JobId {
        let mut owners = self.owners.borrow_mut();
        owners.push(info.map(|task| self.events.masked(task)));
        JobId(owners.len() - 1)
    }

    /// Signals all jobs, and starts no more until `resume`.
    pub fn stop(&self, signal: Signal) {
        self.kill_at.set(
            (signal != Signal::Kill)
                .then(|| self.kill_at.get().unwrap_or(Instant::now() + self.run.grace())),
        );
        self.active.borrow().keys().for_each(|id| self.gate.borrow().signal(*id, signal));
        self.signal.send_modify(|sent| *sent = (*sent).max(Some(signal)));
    }

    pub fn signal(&self, id: JobId, signal: Signal) {
        self.gate.borrow().signal(id, signal);
    }

    /// Asks one job to end, kills it after the grace period, and returns how it has ended.
    pub async fn terminate(&self, handle: &mut JobHandle) -> JobEnd {
        self.signal(handle.id, Signal::Terminate);
        if let Ok(end) = tokio::time::timeout(self.run.grace(), handle.wait()).await {
            return end;
        }
        self.signal(handle.id, Signal::Kill);
        handle.wait().await
    }

    /// Makes a job send `JobUpdate::Started`, and the updates on its metrics.
    pub fn watch(&self, id: JobId) {
        if let Some(active) = self.active.borrow_mut().get_mut(&id) {
            active.is_watched = true;
        }
    }

    /// Makes a job that has just started report its output and its metrics at its end.
    pub fn transcribe(&self, id: JobId) {
        self.transcripts.borrow_mut().insert(id, Transcriber::default());
    }

    pub fn is_running(&self, id: JobId) -> bool {
        self.active.borrow().contains_key(&id)
    }

    /// Lets a job go on after `JobUpdate::Unblocked`.
    pub fn proceed(&self, id: JobId) {
        self.gate.borrow().feed(id, Input::Proceed);
    }

    /// Allows new jobs after `stop`. No job may be running.
    pub fn resume(&self) {
        self.kill_at.set(None);
        self.signal.send_replace(None);
    }

    pub fn is_stopping(&self) -> bool {
        self.signal.borrow().is_some()
    }

    pub fn has_background(&self) -> bool {
        self.active.borrow().values().any(|active| active.is_background)
    }

    /// Runs `work`, or drops it and returns `None` if the jobs are stopped first.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let stopped = async { drop(self.signal.subscribe().wait_for(Option::is_some).await) };
        tokio::select! {
            biased;
            done = work => Some(done),
            () = stopped => None,
        }
    }

    /// The event loop, which forwards events, signals and input. Never returns.
    pub async fn pump(&self, frontend: Frontend<'_>) -> std::convert::Infallible {
        let Frontend { observer, interrupts, input } = frontend;
        let mut input_job = None;
        let mut stops = self.signal.subscribe();
        let mut closed = pin!(futures_util::FutureExt::fuse(observer.closed()));
        loop {
            // While jobs are being killed, a stalled reader of the output must not delay the run.
            let room = observer.room().filter(|_| !interrupts.is_urgent());
            let next = async {
                if let Some(room) = room {
                    room.await;
                }
                poll_fn(|context| pin!(self.gate.borrow_mut().next()).poll(context)).await
            };
            let kill_at = self.kill_at.get();
            let kill = OptionFuture::from(kill_at.map(tokio::time::sleep_until));
            let typed =
                poll_fn(|context| input.map_or(Poll::Pending, |input| input.poll_next(context)));
            tokio::select! {
                biased;
                signal = interrupts.next(closed.as_mut(), self.run) => self.stop(signal),
                Some(()) = kill => {
                    interrupts.mark_urgent();
                    self.stop(Signal::Kill);
                }
                _ = stops.changed() => {}
                typed = typed => {
                    if let Some(id) = input_job {
                        self.gate.borrow().feed(id, typed);
                    }
                }
                Some(message) = next => {
                    let wants = matches!(message.event, JobEvent::WantsInput)
                        && self.has_stdin(message.job);
                    let ends = matches!(message.event, JobEvent::Done(_))
                        && input_job == Some(message.job);
                    if let Some(input) = input.filter(|_| wants || ends) {
                        if wants != input.holds_terminal() {
                            observer.flush().await;
                        }
                        if wants {
                            input_job = Some(message.job);
                            input.want();
                        } else {
                            input.release();
                        }
                    }
                    self.deliver(message);
                }
            }
        }
    }

    fn has_stdin(&self, job: JobId) -> bool {
        self.active.borrow().get(&job).is_some_and(|active| active.stdin != Stdin::Empty)
    }

    fn deliver(&self, AgentMessage { job, event }: AgentMessage) {
        let owner = self.owners.borrow().get(job.0).cloned().flatten();
        let mut active = self.active.borrow_mut();
        match (event, active.get_mut(&job)) {
            (JobEvent::Output(stream, bytes), Some(active)) if active.captures => {
                let JobReport { stdout, stderr, .. } = &mut active.report;
                let buffer = if stream == Stream::Stdout { stdout } else { stderr };
                let room = (MAX_CAPTURED + 1).saturating_sub(buffer.len());
                buffer.extend(bytes.iter().take(room));
            }
            (JobEvent::Output(stream, bytes), active) => {
                let mut masks = self.masks.borrow_mut();
                let mask = masks.entry((job, stream == Stream::Stdout)).or_default();
                mask.is_terminal =
                    active.is_some_and(|active| matches!(active.stdin, Stdin::Terminal(_)));
                self.output(job, owner, stream, mask.pass(self.run.mask(), bytes, false));
            }
            (event @ (JobEvent::Metrics(_) | JobEvent::MetricsCut), Some(active))
                if !active.captures =>
            {
                self.transcripts.borrow_mut().entry(job).and_modify(|it| it.add_metrics(&event));
                if let Some(task) = owner {
                    let watcher = active.is_watched.then(|| active.updates.clone());
                    let start = || MetricLines::new(self.events, self.run.mask(), task, watcher);
                    let mut metrics = self.metrics.borrow_mut();
                    let lines = metrics.entry(job).or_insert_with(start);
                    match event {
                        JobEvent::Metrics(bytes) => lines.push(&bytes),
                        _ => lines.is_cut = true,
                    }
                }
            }
            (JobEvent::PeakMemory(bytes), Some(ActiveJob { captures: false, .. })) => {
                if let Some(task) = &owner {
                    self.events.peak_memory(task, bytes);
                }
            }
            (JobEvent::Log(level, message), _) => {
                self.events.log(owner.as_ref(), level, &message);
            }
            (JobEvent::Situation(text), _) => {
                if let Some(info) = &owner {
                    self.events.situation(info, &text);
                }
            }
            (JobEvent::Progress(progress), _) => self.events.progress(&progress),
            (JobEvent::Started, Some(active)) => {
                if let Some((info, context)) = owner.zip(active.context.take()) {
                    self.events.code_start(&info, context);
                }
                if active.is_watched {
                    let _ = active.updates.send(JobUpdate::Started);
                }
                if active.ready_at_once {
                    let _ = active.updates.send(JobUpdate::Ready);
                }
            }
            (
                JobEvent::Artifact(piece),
                Some(ActiveJob { report: JobReport { artifacts: Some(collector), .. }, .. }),
            ) => {
                for warning in collector.take(piece) {
                    self.events.log(owner.as_ref(), Level::Warn, &warning);
                }
            }
            (JobEvent::Ready, Some(active)) => drop(active.updates.send(JobUpdate::Ready)),
            (JobEvent::Blocked, Some(active)) => drop(active.updates.send(JobUpdate::Blocked)),
            // A job of playbook's own has no slot to wait for.
            (JobEvent::Unblocked, Some(ActiveJob { captures: true, .. })) => self.proceed(job),
            (JobEvent::Unblocked, Some(active)) => drop(active.updates.send(JobUpdate::Unblocked)),
            (JobEvent::Images(ids), Some(active)) => active.report.images = ids,
            (JobEvent::Used(usage), Some(active)) => active.report.usage = Some(usage),
            (JobEvent::Done(outcome), _) => {
                self.flush_output(job);
                if let Some(metrics) = self.metrics.borrow_mut().remove(&job) {
                    metrics.finish();
                }
                if let Some(ActiveJob { updates, mut report, .. }) = active.remove(&job) {
                    report.transcript =
                        self.transcripts.borrow_mut().remove(&job).unwrap_or_default();
                    let is_whole = report.stdout.len() <= MAX_CAPTURED;
                    let outcome = if is_whole {
                        outcome
                    } else {
                        Err(Failure::step("it printed more than 1 MiB"))
                    };
                    let _ = updates.send(JobUpdate::Ended(JobEnd { outcome, report }));
                }
            }
            _ => {}
        }
    }

    fn output(&self, job: JobId, owner: Option<Arc<TaskInfo>>, stream: Stream, masked: Bytes) {
        if let Some(transcript) = self.transcripts.borrow_mut().get_mut(&job) {
            transcript.add_output(stream, &masked);
        }
        self.events.output(owner, stream, masked);
    }

    fn flush_output(&self, job: JobId) {
        for stream in [Stream::Stdout, Stream::Stderr] {
            if let Some(mut mask) = self.masks.borrow_mut().remove(&(job, stream == Stream::Stdout))
            {
                let owner = self.owners.borrow()[job.0].clone();
                self.output(job, owner, stream, mask.pass(self.run.mask(), Bytes::new(), true));
            }
        }
    }
}
