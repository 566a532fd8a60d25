//! How a run has ended, and the exit code that stands for that.

use std::sync::Arc;
use std::time::Duration;

use nix::sys::signal::Signal;
use playbook_protocol::{Cause, Fault};

use super::{Status, TaskRecord};
use crate::load::StepExit;

/// How a run went.
#[derive(Clone, Debug)]
pub struct Summary {
    /// The tasks, in the order in which they ended.
    pub records: Vec<Arc<TaskRecord>>,
    /// How many of the chosen steps never began.
    pub not_run: usize,
    /// `Ok` if the run has succeeded.
    pub outcome: Result<(), Stop>,
    pub took: Duration,
}

/// Why a run or a command has ended early or badly. The details have been reported already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// A task has failed, or the input was refused.
    Fault(Fault),
    /// An image is missing: a fault of the system, for which another tool may have its own code.
    NoImage,
    /// The run was interrupted by this signal, or cancelled.
    Signal(Signal),
    /// An exit code that the playbook chose.
    Code(u8),
}

impl Summary {
    /// The fault of the first task that has failed.
    pub fn fault(&self) -> Option<Fault> {
        first_failure(&self.records).map(|(fault, _)| fault)
    }

    /// The code that the `playbook` command exits with after such a run.
    pub fn exit_code(&self) -> u8 {
        self.outcome.err().map_or(0, Stop::exit_code)
    }
}

impl Stop {
    /// The code that the `playbook` command exits with.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Code(code) => code,
            Self::Fault(Fault::System) | Self::NoImage => 1,
            Self::Fault(Fault::Usage) => 2,
            Self::Fault(Fault::Invalid) => 3,
            Self::Fault(Fault::Step) => 4,
            Self::Fault(Fault::Refused) => 5,
            Self::Signal(signal) => 128 + signal as u8,
        }
    }
}

/// The outcome of a run that was not interrupted. `chosen_code` is what `sys_exit` gave.
pub fn outcome(
    records: &[Arc<TaskRecord>],
    chosen_code: Option<u8>,
    step_exit: StepExit,
) -> Result<(), Stop> {
    // A `sys_exit` of 0 does not hide a failure.
    if let Some(code @ 1..) = chosen_code {
        return Err(Stop::Code(code));
    }
    Err(match (first_failure(records), step_exit) {
        (None, _) => return Ok(()),
        (Some((_, Some(Cause::Exit(code @ 1..)))), StepExit::Own) => Stop::Code(*code),
        (Some((Fault::Step, _)), StepExit::Fixed(code)) => Stop::Code(code),
        (Some((Fault::System, Some(Cause::NoImage))), _) => Stop::NoImage,
        (Some((fault, _)), _) => Stop::Fault(fault),
    })
}

fn first_failure(records: &[Arc<TaskRecord>]) -> Option<(Fault, Option<&Cause>)> {
    records.iter().find_map(|record| match record.status {
        Status::Failed(fault) => Some((fault, record.cause.as_ref())),
        _ => None,
    })
}
