//! The key `resources`.

use std::num::NonZeroU32;

use playbook_protocol::{Cpus, Resources};

use super::shape::Shape::{Count, Number, Record, Size};
use super::shape::{Shape, field};
use super::units;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::Node;

/// The smallest share of a core that Docker accepts as a limit.
const MIN_CPUS: f64 = 0.01;
const MAX_CPUS: f64 = 1_000_000.0;

pub const RESOURCES: Shape = Record(&[&[
    field("cpus", Number).about("The number of cores to reserve, such as `8` or `0.5`"),
    field("memory", Size).about("The memory to reserve, with its unit"),
    field("gpus", Count).about("The number of GPUs to reserve"),
    field("parallel", Count).about("How many tasks of the step may run at once"),
]]);

/// Reads `cpus` and `memory`.
pub fn read(resources: &Node, problems: &mut Diagnostics) -> Resources {
    Resources {
        cpus: resources.get("cpus").and_then(|node| problems.ok(cpus(node))).unwrap_or_default(),
        memory: resources.get("memory").and_then(|node| problems.ok(memory(node))).unwrap_or(0),
    }
}

pub fn parallel(resources: &Node, problems: &mut Diagnostics) -> Option<NonZeroU32> {
    let node = resources.get("parallel")?;
    let bound = NonZeroU32::new(node.text()?.parse().ok()?).ok_or_else(|| {
        Diagnostic::error(&node.span, "with `parallel: 0`, no task could start")
            .label("write 1 or more, or remove it for no limit")
    });
    problems.ok(bound)
}

#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "the range is checked")]
pub(super) fn cpus(node: &Node) -> Result<Cpus, Diagnostic> {
    // The shape check has already reported a value that is not a number.
    let number = node.text().and_then(|text| text.parse::<f64>().ok());
    let number = number.filter(|number| number.is_finite()).unwrap_or(0.0);
    if number != 0.0 && !(MIN_CPUS..=MAX_CPUS).contains(&number) {
        let message = format!("`cpus` must be between {MIN_CPUS} and {MAX_CPUS}");
        return Err(Diagnostic::error(&node.span, message).label("or write 0, to reserve none"));
    }
    Ok(Cpus { thousandths: (number * 1000.0).round() as u64 })
}

/// Reads an amount of memory. A small one is a number whose unit was forgotten.
pub(super) fn memory(node: &Node) -> Result<u64, Diagnostic> {
    let bytes = node.text().and_then(units::size).unwrap_or(0);
    if (1..units::MIN_MEMORY).contains(&bytes) {
        return Err(Diagnostic::error(&node.span, "this is less than a megabyte")
            .label("give its unit, like `500m`"));
    }
    Ok(bytes)
}
