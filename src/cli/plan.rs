//! `playbook plan FILE`

use playbook_driver::DriverContext;
use playbook_driver::plan::RunMode;
use playbook_driver::schedule::{Frontend, Interrupts, Summary};

use super::{Stop, args};
use crate::display::{Console, Purpose, Readers, preview};
use crate::ready::Ready;

pub async fn run(args: &args::Plan, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let options = args.choice.options(&args.input);
    let (plan, _) = args.input.plan(&options, RunMode::default(), driver, console).await?;
    if args.graph {
        console.answer(preview::as_mermaid(&plan));
        return Ok(());
    }
    let mut ready = Ready::dry(plan, &options);
    let summary = dry_run(&mut ready, console).await;
    console.answer(preview::as_table(&ready.plan, &summary));
    summary.fault().map_or(Ok(()), |fault| Err(Stop::Fault(fault)))
}

/// Shows only the failures that the dry run finds.
pub async fn dry_run(ready: &mut Ready, console: &Console) -> Summary {
    let readers = Readers::terminal(console, Purpose::DryRun);
    ready.run(Frontend { observer: &readers, interrupts: &Interrupts::never(), input: None }).await
}
