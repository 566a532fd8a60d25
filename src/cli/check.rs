//! `playbook check FILE`

use playbook_format::diagnostic::count;

use super::Stop;
use super::args::Input;
use crate::display::Console;

pub async fn run(input: &Input, console: &Console) -> Result<(), Stop> {
    let (plan, _) = input.whole_plan(console).await?;
    console.answer(format!("{}, no errors\n", count(plan.steps.len(), "step")));
    Ok(())
}
