//! `playbook plugin ...`

mod inspect;

use clap::Subcommand;

use super::not_built::{self, Anything};
use super::{Stop, refuse};
use crate::report::Console;

#[derive(Subcommand)]
pub enum Command {
    /// Print a plugin's digest, what it can do, and what it asks for
    Inspect {
        /// A .wasm file, or bundled:NAME
        source: String,
    },
    #[command(hide = true, aliases = ["build", "test", "fetch", "push"])]
    New(Anything),
}

pub async fn run(command: &Command, console: &Console) -> Result<(), Stop> {
    let answer = match command {
        Command::Inspect { source } => inspect::run(source).await,
        Command::New(_) => {
            Err(not_built::failure("playbook plugin new, build, test, fetch or push"))
        }
    };
    console.answer(answer.map_err(|failure| refuse(failure, console))?);
    Ok(())
}
