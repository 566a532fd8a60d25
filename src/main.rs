//! Arguments in, exit code out. ARCHITECTURE.md has the map of the modules.

mod action;
mod agent;
mod channel;
mod cli;
mod context;
mod diagnostic;
mod docker;
mod folders;
mod gpu;
mod load;
mod lock;
mod pattern;
mod plan;
mod plugin;
mod policy;
mod report;
mod route;
mod schedule;
mod spec;
mod yaml;

use std::io::{self, Write};
use std::process::ExitCode;

use playbook_wire::Fault;

use crate::cli::Stop;

fn main() -> ExitCode {
    let ending = cli::main().unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error}");
        Err(Stop::Fault(Fault::System))
    });
    ExitCode::from(match ending {
        Ok(()) | Err(Stop::Answered) => 0,
        Err(Stop::Code(code)) => code,
        Err(Stop::Fault(Fault::System)) => 1,
        Err(Stop::Fault(Fault::Usage)) => 2,
        Err(Stop::Fault(Fault::Invalid)) => 3,
        Err(Stop::Fault(Fault::Step)) => 4,
        Err(Stop::Fault(Fault::Refused)) => 5,
        Err(Stop::Signal(signal)) => 128 + signal as u8,
    })
}
