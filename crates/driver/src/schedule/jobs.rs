//! The jobs that are running: passes their events up, and signals and input down.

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
    AgentMessage, Failure, Job, JobEvent, JobId, Level, Outcome, Signal, Stdin, Stream, Usage,
};
use playbook_system::run_context::RunContext;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::artifacts::Collector;
use super::emitter::Emitter;
use super::{Frontend, TaskInfo};
use crate::policy::Gate;

/// All that a secret's command may print.
const MAX_CAPTURED: usize = 1 << 20;

pub struct Jobs<'a> {
    run: &'a RunContext,
    gate: RefCell<Gate>,
    events: &'a Emitter<'a>,
    active: RefCell<HashMap<JobId, Active>>,
    /// The masked task of each job, by job id. A job's output may go on after its end.
    owners: RefCell<Vec<Option<Arc<TaskInfo>>>>,
    masks: RefCell<HashMap<(JobId, bool), mask::Stream>>,
    /// What the running jobs have been sent, and when TERM becomes KILL.
    signal: watch::Sender<Option<Signal>>,
    kill_at: Cell<Option<Instant>>,
}

struct Active {
    news: mpsc::UnboundedSender<Option<Finish>>,
    /// To show once it has started.
    context: Option<Context>,
    stdin: Stdin,
    /// Whether starting is all that it takes to be ready.
    ready_at_once: bool,
    is_background: bool,
    captures: bool,
    learned: Learned,
}

/// What a job told beside its outcome.
#[derive(Default)]
pub struct Learned {
    pub images: String,
    pub usage: Option<Box<Usage>>,
    /// Its stdout and stderr, if they were to be kept and not shown.
    pub captured: Vec<u8>,
    pub remarks: Vec<u8>,
    pub artifacts: Option<Collector>,
}

pub type Finish = (Outcome, Learned);

/// A job that has started.
pub struct Ticket(mpsc::UnboundedReceiver<Option<Finish>>);

impl Ticket {
    /// Its end, or `None` when it has become ready in the background.
    pub async fn next(&mut self) -> Option<Finish> {
        self.0.recv().await.unwrap_or_else(|| {
            Some((Err(Failure::system("the agent is gone")), Learned::default()))
        })
    }

    pub async fn end(mut self) -> Finish {
        loop {
            if let Some(finish) = self.next().await {
                return finish;
            }
        }
    }
}

impl<'a> Jobs<'a> {
    pub fn new(gate: Gate, events: &'a Emitter<'a>, run: &'a RunContext) -> Self {
        let (active, owners, masks, signal, kill_at) = Default::default();
        Self { run, gate: gate.into(), events, active, owners, masks, signal, kill_at }
    }

    /// With no `context` to show, it is no step but playbook's own errand, whose output is kept.
    pub fn start(
        &self,
        job: Job,
        run: &Arc<TaskInfo>,
        context: Option<&Context>,
    ) -> Result<Ticket, Failure> {
        self.start_for(job, Some(run), context)
    }

    /// Starts a job that belongs to no step.
    pub fn start_errand(&self, job: Job) -> Result<Ticket, Failure> {
        self.start_for(job, None, None)
    }

    fn start_for(
        &self,
        job: Job,
        run: Option<&Arc<TaskInfo>>,
        context: Option<&Context>,
    ) -> Result<Ticket, Failure> {
        if self.is_stopping() {
            return Err(Failure::step("it was stopped"));
        }
        let (stdin, background) = (job.environment.stdin, job.environment.background.as_ref());
        let (is_background, ready_at_once) =
            (background.is_some(), background.is_some_and(|background| background.ready.is_none()));
        let (id, collector) = (
            self.next_id(run),
            job.keep.artifacts.as_ref().map(|artifacts| Collector::new(artifacts, self.run)),
        );
        self.gate.borrow_mut().start(
            id,
            run.map(|run| run.label.clone()).unwrap_or_default(),
            job,
        )?;
        let (news, ticket) = mpsc::unbounded_channel();
        let active = Active {
            news,
            context: context.cloned(),
            stdin,
            ready_at_once,
            is_background,
            captures: context.is_none(),
            learned: Learned { artifacts: collector, ..Learned::default() },
        };
        self.active.borrow_mut().insert(id, active);
        Ok(Ticket(ticket))
    }

    /// Lets the agent wind down. With `interrupted`, it also stops what steps have left running.
    pub async fn finish(&self, interrupted: bool) {
        let (id, (news, ticket)) = (self.next_id(None), mpsc::unbounded_channel());
        self.gate.borrow_mut().finish(id, None);
        let active = Active {
            news,
            context: None,
            stdin: Stdin::Empty,
            ready_at_once: false,
            is_background: false,
            captures: false,
            learned: Learned::default(),
        };
        self.active.borrow_mut().insert(id, active);
        if interrupted {
            self.stop(Signal::Terminate);
        }
        let _ = Ticket(ticket).end().await;
        let open: Vec<_> = self.masks.borrow().keys().map(|(id, _)| *id).collect();
        for id in open {
            self.flush_output(id);
        }
    }

    fn next_id(&self, run: Option<&Arc<TaskInfo>>) -> JobId {
        let mut owners = self.owners.borrow_mut();
        owners.push(run.map(|task| self.events.masked(task)));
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

    /// Call it once no job is running.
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

    /// Runs work that is no job, and is safe to drop halfway.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let stopped = async { drop(self.signal.subscribe().wait_for(Option::is_some).await) };
        tokio::select! {
            biased;
            done = work => Some(done),
            () = stopped => None,
        }
    }

    /// Keeps all of this going, and never ends.
    pub async fn pump(&self, frontend: Frontend<'_>) -> std::convert::Infallible {
        let Frontend { observer, interrupts, input } = frontend;
        let mut typing = None;
        let mut stops = self.signal.subscribe();
        let mut closed = pin!(futures_util::FutureExt::fuse(observer.closed()));
        loop {
            // Once we are killing, a stalled reader of our output must not hold us up.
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
                    interrupts.hurry();
                    self.stop(Signal::Kill);
                }
                _ = stops.changed() => {}
                typed = typed => {
                    if let Some(id) = typing {
                        self.gate.borrow().feed(id, typed);
                    }
                }
                Some(report) = next => {
                    let wants = matches!(report.event, JobEvent::WantsInput) && self.has_stdin(report.job);
                    let ends = matches!(report.event, JobEvent::Done(_)) && typing == Some(report.job);
                    if let Some(input) = input.filter(|_| wants || ends) {
                        if wants != input.holds_terminal() {
                            observer.flush().await;
                        }
                        if wants {
                            typing = Some(report.job);
                            input.want();
                        } else {
                            input.release();
                        }
                    }
                    self.deliver(report);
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
                let Learned { captured, remarks, .. } = &mut active.learned;
                let captured = if stream == Stream::Stdout { captured } else { remarks };
                captured
                    .extend(bytes.iter().take((MAX_CAPTURED + 1).saturating_sub(captured.len())));
            }
            (JobEvent::Output(stream, bytes), active) => {
                let mut masks = self.masks.borrow_mut();
                let mask = masks.entry((job, stream == Stream::Stdout)).or_default();
                mask.is_terminal =
                    active.is_some_and(|active| matches!(active.stdin, Stdin::Terminal(_)));
                self.events.output(owner, stream, mask.pass(self.run.mask(), bytes, false));
            }
            (JobEvent::Log(level, message), _) => {
                self.events.log(owner.as_ref(), level, &message);
            }
            (JobEvent::Situation(text), _) => {
                if let Some(run) = &owner {
                    self.events.situation(run, &text);
                }
            }
            (JobEvent::Progress(progress), _) => self.events.progress(&progress),
            (JobEvent::Started, Some(active)) => {
                if let Some((run, context)) = owner.zip(active.context.take()) {
                    self.events.code_start(&run, context);
                }
                if active.ready_at_once {
                    let _ = active.news.send(None);
                }
            }
            (
                JobEvent::Artifact(piece),
                Some(Active { learned: Learned { artifacts: Some(collector), .. }, .. }),
            ) => {
                for warning in collector.take(piece) {
                    self.events.log(owner.as_ref(), Level::Warn, &warning);
                }
            }
            (JobEvent::Ready, Some(active)) => drop(active.news.send(None)),
            (JobEvent::Images(ids), Some(active)) => active.learned.images = ids,
            (JobEvent::Used(usage), Some(active)) => active.learned.usage = Some(usage),
            (JobEvent::Done(outcome), _) => {
                self.flush_output(job);
                if let Some(Active { news, learned, .. }) = active.remove(&job) {
                    let is_whole = learned.captured.len() <= MAX_CAPTURED;
                    let outcome = if is_whole {
                        outcome
                    } else {
                        Err(Failure::step("it printed more than 1 MiB"))
                    };
                    let _ = news.send(Some((outcome, learned)));
                }
            }
            _ => {}
        }
    }

    fn flush_output(&self, job: JobId) {
        for stream in [Stream::Stdout, Stream::Stderr] {
            if let Some(mut mask) = self.masks.borrow_mut().remove(&(job, stream == Stream::Stdout))
            {
                let owner = self.owners.borrow()[job.0].clone();
                self.events.output(owner, stream, mask.pass(self.run.mask(), Bytes::new(), true));
            }
        }
    }
}
