//! Arguments in, exit code out. ARCHITECTURE.md has the map of the modules.

#![forbid(unsafe_code)]

mod authoring;
mod cli;
mod display;

use std::io;
use std::io::Write;
use std::process::ExitCode;

use playbook_agent::backends::Backend;
use playbook_agent::backends::slurm::SlurmBackend;
use playbook_agent::backends::ssh::SshBackend;
use playbook_docker::DockerBackend;
use playbook_protocol::Fault;

use crate::cli::Stop;

/// All back ends. A new kind is added here.
fn backends() -> Vec<Box<dyn Backend>> {
    vec![
        Box::<SshBackend>::default(),
        Box::<SlurmBackend>::default(),
        Box::<DockerBackend>::default(),
    ]
}

fn main() -> ExitCode {
    let ending = cli::main().unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error}");
        Err(Stop::Fault(Fault::System))
    });
    ExitCode::from(ending.err().map_or(0, Stop::exit_code))
}
