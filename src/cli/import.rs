//! `playbook import FILE`

use std::collections::BTreeSet;

use playbook_driver::DriverContext;
use playbook_format::yaml::Writer;
use playbook_protocol::Failure;

use super::args::Input;
use super::{Stop, print_failure};
use crate::display::Console;

pub async fn run(input: &Input, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let (_, document) = input.whole_plan(driver, console).await?;
    if !document.imported {
        let failure = Failure::invalid("this file is a playbook already");
        return Err(print_failure(
            failure.hint("if it is another tool's, name its importer with --from"),
            console,
        ));
    }
    let unprinted: BTreeSet<_> = document.variables.keys().map(String::as_str).collect();
    if !unprinted.is_empty() {
        let names = Vec::from_iter(unprinted).join(", ");
        tracing::warn!(
            "The file holds secrets, which are not printed: to run this playbook, set {names}"
        );
    }
    console.print(Writer::new(false).mapping(document.root.entries().iter()).0);
    Ok(())
}
