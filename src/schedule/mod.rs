//! Runs a plan: hands its steps to the agent, and decides what follows from each outcome.

mod interrupts;
mod keyboard;
mod observer;
mod old_python;

use std::time::{Duration, Instant};

use playbook_wire::{Cause, Event, Failure, Fault, JobId, Outcome, Signal, Stdin};

pub use interrupts::Interrupts;
pub use observer::Observer;

use self::keyboard::Keyboard;
use self::old_python::OldPythons;
use crate::context::Context;
use crate::diagnostic::log;
use crate::plan::{Plan, Step};
use crate::policy::{Gate, Policy};

/// How a run went. Steps with no record never began.
pub struct Summary<'a> {
    pub records: Vec<Record<'a>>,
    pub planned: usize,
    pub took: Duration,
}

pub struct Record<'a> {
    pub step: &'a Step,
    pub status: Status,
    /// That of its process, if it failed with one.
    pub exit_code: Option<u8>,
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
    let gate = Gate::new(&plan.policy, &plan.volume_policies);
    let mut run = Run {
        gate,
        policy: &plan.policy,
        old_pythons: OldPythons::default(),
        keyboard: Keyboard::default(),
        observer,
        interrupts,
    };
    let mut records = Vec::new();
    for step in &plan.steps {
        let record = run.step(step).await;
        let go_on = record.status == Status::Ok && run.interrupts.signal().is_none();
        records.push(record);
        if !go_on {
            break;
        }
    }
    run.gate.finish(WIND_DOWN, run.interrupts.signal());
    let _ = run.outcome(WIND_DOWN, None).await;
    Summary { records, planned: plan.steps.len(), took: began.elapsed() }
}

fn stdin(step: &Step) -> Stdin {
    if step.is_interactive() { Keyboard::offer() } else { Stdin::Empty }
}

/// Steps go by their numbers, which start at 1.
const WIND_DOWN: JobId = JobId(0);

struct Run<'a, O> {
    gate: Gate,
    policy: &'a Policy,
    old_pythons: OldPythons,
    keyboard: Keyboard,
    observer: &'a mut O,
    interrupts: &'a mut Interrupts,
}

impl<O: Observer> Run<'_, O> {
    async fn step<'s>(&mut self, step: &'s Step) -> Record<'s> {
        let began = Instant::now();
        self.observer.begin(step);
        let outcome = self.perform(step).await;
        let exit_code = match &outcome {
            Err(Failure { cause: Some(Cause::Exit(code)), .. }) => Some(*code),
            _ => None,
        };
        let status = match &outcome {
            _ if self.interrupts.signal().is_some() => Status::Stopped,
            Ok(_) => Status::Ok,
            Err(failure) => Status::Failed(failure.fault),
        };
        let record = Record { step, status, exit_code, took: began.elapsed() };
        self.observer.end(&record, outcome);
        record
    }

    async fn perform(&mut self, step: &Step) -> Outcome {
        let context = tokio::select! {
            biased;
            context = step.transformed(self.policy) => context?,
            _ = self.interrupts.next(self.observer.closed()) => Err(Failure::step("it was stopped"))?,
        };
        match self.attempt(step, &context).await {
            Err(Failure { cause: Some(Cause::OldPython(program)), message, .. }) => {
                tracing::info!("Going through the plugin `interpreters`: {message}");
                self.old_pythons
                    .learn(step, &step.job(&context, false, stdin(step))?, &program, self.policy)
                    .await?;
                self.attempt(step, &context).await
            }
            outcome => outcome,
        }
    }

    async fn attempt(&mut self, step: &Step, context: &Context) -> Outcome {
        let id = JobId(step.number);
        let job = self.old_pythons.reroute(step.job(
            context,
            self.observer.merges_output(),
            stdin(step),
        )?);
        self.gate.start(id, step.label(), job)?;
        let outcome = self.outcome(id, Some((step, context))).await;
        if self.keyboard.holds_terminal() {
            self.observer.flush().await;
        }
        self.keyboard.release();
        outcome
    }

    /// Passes events up and signals down, until the job `id` is done.
    async fn outcome(&mut self, id: JobId, step: Option<(&Step, &Context)>) -> Outcome {
        loop {
            // Once we are killing, a stalled reader of our output must not hold us up.
            let patient = self.interrupts.signal() != Some(Signal::Kill);
            let next = async {
                if patient {
                    self.observer.room().await;
                }
                self.gate.next().await
            };
            let report = tokio::select! {
                biased;
                signal = self.interrupts.next(self.observer.closed()) => {
                    self.gate.signal(id, signal);
                    continue;
                }
                input = self.keyboard.next() => {
                    self.gate.feed(id, input);
                    continue;
                }
                report = next => report.ok_or_else(|| Failure::system("the agent is gone"))?,
            };
            match report.event {
                Event::Done(outcome) => return outcome,
                Event::Started => step
                    .into_iter()
                    .for_each(|(step, context)| self.observer.started(step, context)),
                Event::Output(stream, bytes) => self.observer.output(stream, bytes),
                Event::Progress(progress) => self.observer.progress(progress),
                Event::Log(level, message) => log(level, &message),
                Event::WantsInput if step.is_some_and(|(step, _)| step.is_interactive()) => {
                    if !self.keyboard.holds_terminal() {
                        self.observer.flush().await;
                    }
                    self.keyboard.want();
                }
                Event::Review(_) | Event::WantsInput => {}
            }
        }
    }
}
