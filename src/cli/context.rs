//! `playbook context FILE STEP`

use super::{Stop, args, refuse};
use crate::report::Console;
use crate::yaml::Writer;

pub async fn run(args: &args::Context, console: &Console) -> Result<(), Stop> {
    let (plan, _) = args.input.plan(None, console).await?;
    let step = plan.find(&args.step).map_err(|failure| refuse(failure, console))?;
    let context =
        step.transformed(&plan.policy).await.map_err(|failure| refuse(failure, console))?;
    let (yaml, _) = Writer::new(true).mapping(context.entries());
    console.answer(yaml);
    Ok(())
}
