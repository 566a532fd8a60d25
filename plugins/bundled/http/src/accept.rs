//! The `accept` parameter: a status, a class such as `4xx`, or a list of either.

use std::ops::RangeInclusive;

use playbook_sdk::{Error, Result, Value};

/// The error statuses that do not fail the step.
pub struct Accept(Vec<RangeInclusive<u16>>);

impl Accept {
    pub fn read(written: &Value) -> Result<Self> {
        let items = match written {
            Value::Null => &[],
            Value::Array(items) => &items[..],
            one => std::slice::from_ref(one),
        };
        let read = |item| {
            statuses(item).ok_or_else(|| {
                Error::new(format!("{item} in `accept` is not an HTTP status")).hint(
                    "write it as in `accept: [404, 5xx]`; the Accept header goes under `headers`",
                )
            })
        };
        items.iter().map(read).collect::<Result<_>>().map(Self)
    }

    pub fn includes(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status))
    }
}

/// Parses an item of `accept` as a range of statuses.
fn statuses(item: &Value) -> Option<RangeInclusive<u16>> {
    let text = item.as_str().map_or_else(|| item.to_string(), str::to_lowercase);
    let range = match text.strip_suffix("xx") {
        Some(class) => format!("{class}00").parse().ok()?..=format!("{class}99").parse().ok()?,
        None => text.parse().ok()?..=text.parse().ok()?,
    };
    (100..600).contains(range.start()).then_some(range)
}
