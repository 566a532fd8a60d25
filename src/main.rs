//! Arguments in, exit code out. ARCHITECTURE.md has the map of the modules.

mod action;
mod agent;
mod channel;
mod cli;
mod context;
mod delivery;
mod diagnostic;
mod docker;
mod expression;
mod folders;
mod gpu;
mod http;
mod inbox;
mod journal;
mod kit;
mod load;
mod lock;
mod mask;
mod pattern;
mod plan;
mod plugin;
mod policy;
mod protected;
mod registry;
mod report;
mod reuse;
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
    ExitCode::from(cli::exit_code(&ending))
}
