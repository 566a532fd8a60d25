//! `playbook context FILE STEP`

use playbook_driver::DriverContext;
use playbook_driver::plan::RunMode;
use playbook_format::context::Context;
use playbook_format::yaml::Writer;
use playbook_protocol::{Failure, Fault};

use super::plan::dry_run;
use super::{Stop, args, print_failure};
use crate::display::Console;
use crate::runnable::RunnablePlan;

/// Prints the step's context. For a sweep, each task's context is a YAML document of its own.
pub async fn run(
    args::Context { step: args, show_private }: &args::Context,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let options = args.options();
    // The plan is that of a shell, which has the step's context whatever the step's `when` is.
    let (plan, _) = args
        .input
        .plan(&options, RunMode { shell: true, ..RunMode::default() }, driver, console)
        .await?;
    let number = plan.find(&args.step).map_err(|failure| print_failure(failure, console))?.number;
    let summary = dry_run(&mut RunnablePlan::dry(plan, &options), console).await?;
    summary.fault().map_or(Ok(()), |fault| Err(Stop::Fault(fault)))?;
    let own = || summary.records.iter().filter(|record| record.task.step == number);
    let documents: Vec<_> = own()
        .filter_map(|record| {
            let write =
                if *show_private { Context::write_masked } else { Context::write_for_display };
            Some(write(record.context.as_ref()?, Writer::new(true), driver.run.mask()).0)
        })
        .collect();
    if documents.is_empty() {
        let why = own().next().map_or("the run would not reach it", |record| &record.reason);
        return Err(print_failure(
            Failure::new(Fault::Usage, format!("step {number} has no context yet: {why}")),
            console,
        ));
    }
    console.print(documents.join("---\n"));
    Ok(())
}
