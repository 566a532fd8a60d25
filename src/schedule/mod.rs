//! Runs a plan: hands its steps to the agent, and decides what follows from each outcome.

mod interrupts;
mod observer;

use std::io;
use std::time::{Duration, Instant};

use playbook_wire::{Event, Failure, Fault, JobId, Level, Outcome, Report, Signal};

pub use interrupts::Interrupts;
pub use observer::Observer;

use crate::agent::Agent;
use crate::channel::queue;
use crate::plan::{Plan, Step};

/// How a run went. Steps with no record never began.
pub struct Summary<'a> {
    pub records: Vec<Record<'a>>,
    pub planned: usize,
    pub took: Duration,
}

pub struct Record<'a> {
    pub step: &'a Step,
    pub status: Status,
    pub took: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Ok,
    Failed(Fault),
    /// By a signal to the run.
    Stopped,
}

impl Summary<'_> {
    pub fn fault(&self) -> Option<Fault> {
        self.records.iter().find_map(|record| match record.status {
            Status::Failed(fault) => Some(fault),
            _ => None,
        })
    }
}

pub async fn run<'a>(
    plan: &'a Plan,
    observer: &mut impl Observer,
    interrupts: &mut Interrupts,
) -> Summary<'a> {
    let began = Instant::now();
    let (agent, reports) = Agent::new();
    let mut run = Run { agent, reports, observer, interrupts };
    let mut records = Vec::new();
    for step in &plan.steps {
        let record = run.step(step).await;
        let go_on = record.status == Status::Ok && run.interrupts.signal().is_none();
        records.push(record);
        if !go_on {
            break;
        }
    }
    run.agent.finish(WIND_DOWN, run.interrupts.signal());
    let _ = run.outcome(WIND_DOWN, None).await;
    Summary { records, planned: plan.steps.len(), took: began.elapsed() }
}

/// Steps go by their numbers, which start at 1.
const WIND_DOWN: JobId = JobId(0);

struct Run<'a, O> {
    agent: Agent,
    reports: queue::Receiver<Report>,
    observer: &'a mut O,
    interrupts: &'a mut Interrupts,
}

impl<O: Observer> Run<'_, O> {
    async fn step<'s>(&mut self, step: &'s Step) -> Record<'s> {
        let began = Instant::now();
        self.observer.begin(step);
        let outcome = match self.start(step) {
            Ok(id) => self.outcome(id, Some(step)).await,
            Err(error) => Err(error.into()),
        };
        let status = match &outcome {
            _ if self.interrupts.signal().is_some() => Status::Stopped,
            Ok(_) => Status::Ok,
            Err(failure) => Status::Failed(failure.fault),
        };
        let record = Record { step, status, took: began.elapsed() };
        self.observer.end(&record, outcome);
        record
    }

    fn start(&mut self, step: &Step) -> io::Result<JobId> {
        let id = JobId(step.number);
        self.agent.start(id, step.job(self.observer.merges_output())?);
        Ok(id)
    }

    /// Passes events up and signals down, until the job `id` is done.
    async fn outcome(&mut self, id: JobId, step: Option<&Step>) -> Outcome {
        loop {
            // Once we are killing, a stalled reader of our output must not hold us up.
            let patient = self.interrupts.signal() != Some(Signal::Kill);
            let next = async {
                if patient {
                    self.observer.room().await;
                }
                self.reports.recv().await
            };
            let report = tokio::select! {
                biased;
                signal = self.interrupts.next(self.observer.closed()) => {
                    self.agent.signal(id, signal);
                    continue;
                }
                report = next => report.ok_or_else(|| Failure::system("the agent is gone"))?,
            };
            match report.event {
                Event::Done(outcome) => return outcome,
                Event::Started => step.into_iter().for_each(|step| self.observer.started(step)),
                Event::Output(stream, bytes) => self.observer.output(stream, bytes),
                Event::Progress(progress) => self.observer.progress(progress),
                Event::Log(Level::Debug, message) => tracing::debug!("{message}"),
                Event::Log(Level::Info, message) => tracing::info!("{message}"),
                Event::Log(Level::Warn, message) => tracing::warn!("{message}"),
                Event::Log(Level::Error, message) => tracing::error!("{message}"),
            }
        }
    }
}
