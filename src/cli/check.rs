//! `playbook check FILE`

use super::Stop;
use super::args::Input;
use crate::diagnostic::count;
use crate::report::Console;

pub async fn run(input: &Input, console: &Console) -> Result<(), Stop> {
    let (plan, _) = input.whole_plan(console).await?;
    console.answer(format!("{}, no errors\n", count(plan.steps.len(), "step")));
    Ok(())
}
