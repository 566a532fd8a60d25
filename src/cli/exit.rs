//! How a command ends, and the exit code for that.

use nix::sys::signal::Signal;
use playbook_driver::load::StepExit;
use playbook_driver::schedule::{Status, Summary};
use playbook_protocol::{Cause, Fault};
use playbook_sandbox::ExitCodes;

/// Why playbook ends early. The user has already been told.
pub enum Stop {
    Fault(Fault),
    /// A fault of the system, for which another tool may have a code of its own.
    NoImage,
    Signal(Signal),
    /// An exit code that the playbook chose.
    Code(u8),
    /// There was something to print, and nothing more to do.
    Answered,
}

pub fn exit_code(ending: &Result<(), Stop>) -> u8 {
    match ending {
        Ok(()) | Err(Stop::Answered) => 0,
        Err(Stop::Code(code)) => *code,
        Err(Stop::Fault(Fault::System) | Stop::NoImage) => 1,
        Err(Stop::Fault(Fault::Usage)) => 2,
        Err(Stop::Fault(Fault::Invalid)) => 3,
        Err(Stop::Fault(Fault::Step)) => 4,
        Err(Stop::Fault(Fault::Refused)) => 5,
        Err(Stop::Signal(signal)) => 128 + *signal as u8,
    }
}

impl Stop {
    /// A refusal by the policy keeps its code, since no other tool has one for that.
    pub fn for_other_tool(self, codes: ExitCodes) -> Self {
        let own = match self {
            Self::Fault(Fault::Step) => codes.step,
            Self::Fault(Fault::Invalid) => codes.invalid,
            Self::NoImage => codes.missing_image,
            Self::Fault(Fault::Usage | Fault::System) => None,
            _ => return self,
        };
        Self::Code(own.or(codes.other).unwrap_or(1))
    }
}

pub fn of_run(summary: &Summary, step_exit: StepExit) -> Result<(), Stop> {
    // A `sys_exit` of 0 does not hide a failure.
    if let Some(code) = summary.exit_code.filter(|code| *code != 0) {
        return Err(Stop::Code(code));
    }
    let failed = summary.records.iter().find_map(|record| match record.status {
        Status::Failed(fault) => Some((fault, &record.cause)),
        _ => None,
    });
    Err(match (failed, step_exit) {
        (None, _) => return Ok(()),
        (Some((_, Some(Cause::Exit(code @ 1..)))), StepExit::Own) => Stop::Code(*code),
        (Some((Fault::Step, _)), StepExit::Fixed(code)) => Stop::Code(code),
        (Some((Fault::System, Some(Cause::NoImage))), _) => Stop::NoImage,
        (Some((fault, _)), _) => Stop::Fault(fault),
    })
}
