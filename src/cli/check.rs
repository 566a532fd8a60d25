//! `playbook check FILE`

use playbook_driver::DriverContext;
use playbook_format::diagnostic::count;

use super::Stop;
use super::args::Input;
use crate::display::{Console, grants};

pub async fn run(input: &Input, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let (plan, _) = input.whole_plan(driver, console).await?;
    console.print(grants::list_if_verbose(&plan.policy.granted(), console));
    console.print(format!("{}, no errors\n", count(plan.steps.len(), "step")));
    Ok(())
}
