//! `playbook plan FILE`

use playbook_driver::DriverContext;
use playbook_driver::plan::RunMode;
use playbook_driver::schedule::{Frontend, Interrupts, Summary};

use super::{Stop, args, print_failure};
use crate::display::{Console, Observers, RunKind, grants, graph, preview};
use crate::runnable::RunnablePlan;

pub async fn run(
    args: &args::PlanArgs,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let options = args.selection.options(&args.input);
    let (plan, _) = args.input.plan(&options, RunMode::default(), driver, console).await?;
    if args.graph {
        console.print(graph::as_mermaid(&plan));
        return Ok(());
    }
    let mut runnable = RunnablePlan::dry(plan, &options);
    let summary = dry_run(&mut runnable, console).await?;
    console.print(preview::as_table(&runnable.plan, &summary, console));
    let plugins = grants::list(&runnable.plan.policy.granted(), console);
    if !plugins.is_empty() {
        console.print(format!("\n{plugins}"));
    }
    summary.fault().map_or(Ok(()), |fault| Err(Stop::Fault(fault)))
}

/// Shows only the failures that the dry run finds.
pub async fn dry_run(runnable: &mut RunnablePlan, console: &Console) -> Result<Summary, Stop> {
    let observers = Observers::terminal(console, RunKind::DryRun);
    let frontend = Frontend { observer: &observers, interrupts: &Interrupts::never(), input: None };
    let outcome = Box::pin(runnable.run(frontend)).await;
    outcome.map_err(|refusal| print_failure(refusal.first_failure(), console))
}
