//! Arguments in, exit code out. ARCHITECTURE.md has the map of the modules.

mod authoring;
mod cli;
mod display;

use std::io;
use std::io::Write;
use std::process::ExitCode;

use playbook_protocol::Fault;

use crate::cli::Stop;

fn main() -> ExitCode {
    let ending = cli::main().unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error}");
        Err(Stop::Fault(Fault::System))
    });
    ExitCode::from(cli::exit_code(&ending))
}
