//! The axes of a `matrix` or of `sys_fork`, and their combinations.

use std::collections::HashMap;

use super::MAX_STEPS;
use crate::diagnostic::{Diagnostic, Span};
use crate::yaml::{Entry, Node};

/// Each axis is a name and a list. With none, there is one combination, of nothing.
#[derive(Default)]
pub struct Grid {
    axes: Vec<Entry>,
    /// For each value of each axis, how often it stands there before.
    repeats: Vec<Vec<usize>>,
}

impl Grid {
    /// An axis that is still a template counts as one value. `chosen` gives the one value that the
    /// command line leaves of an axis.
    pub fn new<'a>(
        axes: impl IntoIterator<Item = &'a Entry>,
        chosen: impl Fn(&str) -> Option<Node>,
        span: &Span,
    ) -> Result<Self, Diagnostic> {
        let mut grid = Self::default();
        for Entry { key, value } in axes {
            let name = key.text().unwrap_or_default();
            let values = match chosen(name) {
                Some(one) => Node::new_list(&value.span, [one]),
                None if value.is_template() => Node::new_list(&value.span, [value.clone()]),
                None if value.is_list() => value.clone(),
                None => {
                    let error = Diagnostic::error(
                        &value.span,
                        format!("the axis `{name}` must be a list, not {}", value.describe()),
                    );
                    return Err(error.label(format!("write it like `{name}: [1, 2]`")));
                }
            };
            if grid.axes.iter().any(|axis| axis.name() == name) {
                return Err(Diagnostic::error(
                    &key.span,
                    format!("there are two axes called `{name}`"),
                ));
            }
            let mut seen = HashMap::new();
            let earlier = values.items().iter().map(|value| {
                *seen
                    .entry(value.spelled().into_owned())
                    .and_modify(|count| *count += 1)
                    .or_insert(0)
            });
            grid.repeats.push(earlier.collect());
            grid.axes.push(Entry { key: key.clone(), value: values });
        }
        if grid.len() > MAX_STEPS {
            let error = Diagnostic::error(
                span,
                format!("this has more combinations than the limit of {MAX_STEPS} steps"),
            );
            return Err(error.help("use fewer values, or loop inside one step"));
        }
        Ok(grid)
    }

    pub fn len(&self) -> usize {
        self.axes.iter().fold(1, |product, axis| product.saturating_mul(axis.value.items().len()))
    }

    pub fn axes(&self) -> &[Entry] {
        &self.axes
    }

    pub fn combination(&self, index: usize) -> Vec<Entry> {
        let pick = |(axis, place): (&Entry, usize)| Entry {
            key: axis.key.clone(),
            value: axis.value.items()[place].clone(),
        };
        self.axes.iter().zip(self.places(index)).map(pick).collect()
    }

    /// What tells combinations of equal values apart.
    pub fn repeats(&self, index: usize) -> Vec<usize> {
        self.repeats.iter().zip(self.places(index)).map(|(axis, place)| axis[place]).collect()
    }

    /// On each axis, or none if one is empty. The last changes fastest.
    fn places(&self, mut index: usize) -> Vec<usize> {
        let pick = |axis: &Entry| {
            let length = axis.value.items().len();
            let place = index.checked_rem(length)?;
            index /= length;
            Some(place)
        };
        let mut places: Vec<_> =
            self.axes.iter().rev().map(pick).collect::<Option<_>>().unwrap_or_default();
        places.reverse();
        places
    }
}
