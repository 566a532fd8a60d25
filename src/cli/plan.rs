//! `playbook plan FILE`

use playbook_driver::plan::{Manner, Plan};
use playbook_driver::schedule::{Frontend, Interrupts, Options, Secrets, Summary};
use playbook_driver::{DriverContext, schedule};

use super::{Stop, args};
use crate::display::{Console, Purpose, Readers, preview};

pub async fn run(args: &args::Plan, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let (plan, _) =
        args.input.plan(args.choice.selection(), Manner::default(), driver, console).await?;
    if args.graph {
        console.answer(preview::as_mermaid(&plan));
        return Ok(());
    }
    let summary = dry_run(&plan, args.choice.options(true), console).await;
    console.answer(preview::as_table(&plan, &summary));
    summary.fault().map_or(Ok(()), |fault| Err(Stop::Fault(fault)))
}

/// Goes through the plan as a run would, and starts no step.
pub async fn dry_run(plan: &Plan, options: Options, console: &Console) -> Summary {
    let readers = Readers::terminal(console, Purpose::DryRun);
    let frontend = Frontend { observer: &readers, interrupts: &Interrupts::never(), input: None };
    let secrets = Secrets::take_from_environment(plan);
    Box::pin(schedule::run(plan, options, secrets, frontend)).await
}
