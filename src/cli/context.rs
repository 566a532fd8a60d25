//! `playbook context FILE STEP`

use playbook_driver::DriverContext;
use playbook_driver::plan::RunMode;
use playbook_format::yaml::Writer;
use playbook_protocol::{Failure, Fault};

use super::plan::dry_run;
use super::{Stop, args, refuse};
use crate::display::Console;
use crate::ready::Ready;

/// For a sweep, each run's context is a document of its own.
pub async fn run(
    args: &args::OneStep,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let options = args.options();
    // As for a shell, which has the step's context whatever its `when` says.
    let (plan, _) = args
        .input
        .plan(&options, RunMode { shell: true, ..RunMode::default() }, driver, console)
        .await?;
    let number = plan.find(&args.step).map_err(|failure| refuse(failure, console))?.number;
    let summary = dry_run(&mut Ready::dry(plan, &options), console).await;
    summary.fault().map_or(Ok(()), |fault| Err(Stop::Fault(fault)))?;
    let own = || summary.records.iter().filter(|record| record.task.step == number);
    let documents: Vec<_> = own()
        .filter_map(|record| {
            Some(record.context.as_ref()?.write_masked(Writer::new(true), driver.run.mask()).0)
        })
        .collect();
    if documents.is_empty() {
        let why = own().next().map_or("the run would not reach it", |record| &record.reason);
        return Err(refuse(
            Failure::new(Fault::Usage, format!("step {number} has no context yet: {why}")),
            console,
        ));
    }
    console.answer(documents.join("---\n"));
    Ok(())
}
