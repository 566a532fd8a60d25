//! `playbook FILE`, and `playbook shell`, which is a run of one step.

use std::future::pending;
use std::time::Duration;

use super::{Stop, args, finish, refuse};
use crate::plan::{Plan, Step};
use crate::report::{Console, RunDisplay};
use crate::schedule::{self, Interrupts};

/// After a signal, how long a reader of our output may keep us from exiting.
const LAST_WRITE: Duration = Duration::from_secs(2);

pub async fn run(args: &args::Run, console: &Console) -> Result<(), Stop> {
    let prepared = async {
        args.not_built.refuse().map_err(|failure| refuse(failure, console))?;
        let (mut plan, document) = args.input.plan(args.arg_resume, console).await?;
        if args.interactive {
            plan.steps.iter_mut().for_each(Step::attend);
        }
        Ok((plan, document.pass_exit_code))
    };
    execute(prepared.await, RunDisplay::new(console), console).await
}

/// `playbook shell FILE STEP`. It ends with the shell's own exit code.
pub async fn shell(args: &args::Context, console: &Console) -> Result<(), Stop> {
    let prepared = async {
        let (mut plan, _) = args.input.plan(None, console).await?;
        let number = plan.find(&args.step).map_err(|failure| refuse(failure, console))?.number;
        plan.steps.retain(|step| step.number == number);
        plan.steps.iter_mut().for_each(Step::open_shell);
        Ok((plan, true))
    };
    execute(prepared.await, RunDisplay::for_shell(console), console).await
}

/// With a plan comes whether a failed step's own exit code is to be ours.
async fn execute(
    prepared: Result<(Plan, bool), Stop>,
    mut display: RunDisplay<'_>,
    console: &Console,
) -> Result<(), Stop> {
    // Until the plan stands there is nothing to clean up, so a signal just ends the process.
    let listening = |planned| {
        Ok((planned, Interrupts::listen().map_err(|error| refuse(error.into(), console))?))
    };
    let ((plan, pass_exit_code), mut interrupts) = match prepared.and_then(listening) {
        Ok(prepared) => prepared,
        Err(stop) => return finish(Err(stop), console).await,
    };
    let summary = schedule::run(&plan, &mut display, &mut interrupts).await;
    display.summary(&summary);

    if interrupts.cause().is_none() {
        let own_code = summary.records.iter().find_map(|record| record.exit_code);
        let own_code = own_code.filter(|code| pass_exit_code && *code != 0);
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
