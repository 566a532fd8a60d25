//! `playbook FILE`

use std::future::pending;
use std::time::Duration;

use super::{Stop, args, finish, refuse};
use crate::load::Document;
use crate::plan::Plan;
use crate::report::{Console, RunDisplay};
use crate::schedule::{self, Interrupts};

/// After a signal, how long a reader of our output may keep us from exiting.
const LAST_WRITE: Duration = Duration::from_secs(2);

pub async fn run(args: &args::Run, console: &Console) -> Result<(), Stop> {
    let (plan, document, mut interrupts) = match prepare(args, console).await {
        Ok(prepared) => prepared,
        Err(stop) => return finish(Err(stop), console).await,
    };
    let mut display = RunDisplay::new(console);
    let summary = schedule::run(&plan, &mut display, &mut interrupts).await;
    display.summary(&summary);

    if interrupts.cause().is_none() {
        let own_code = summary.records.iter().find_map(|record| record.exit_code);
        let own_code = own_code.filter(|code| document.pass_exit_code && *code != 0);
        let ending = summary
            .fault()
            .map_or(Ok(()), |fault| Err(own_code.map_or(Stop::Fault(fault), Stop::Code)));
        tokio::select! {
            ending = finish(ending, console) => return ending,
            _ = interrupts.next(pending()) => {}
        }
    }
    let stop = || interrupts.cause().map_or(Ok(()), |signal| Err(Stop::Signal(signal)));
    tokio::time::timeout(LAST_WRITE, finish(stop(), console)).await.unwrap_or_else(|_| stop())
}

/// Until the plan stands there is nothing to clean up, so a signal just ends the process.
async fn prepare(
    args: &args::Run,
    console: &Console,
) -> Result<(Plan, Document, Interrupts), Stop> {
    args.not_built.refuse().map_err(|failure| refuse(failure, console))?;
    let (plan, document) = args.input.plan(args.arg_resume, console).await?;
    let interrupts = Interrupts::listen().map_err(|error| refuse(error.into(), console))?;
    Ok((plan, document, interrupts))
}
