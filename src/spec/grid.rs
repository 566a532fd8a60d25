//! The axes of a `matrix` or of `sys_fork`, and their combinations.

use super::MAX_STEPS;
use crate::diagnostic::{Diagnostic, Span};
use crate::yaml::{Entry, Node};

/// Each axis is a name and a list. With none, there is one combination, of nothing.
#[derive(Default)]
pub struct Grid(Vec<Entry>);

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
            if grid.0.iter().any(|axis| axis.name() == name) {
                return Err(Diagnostic::error(
                    &key.span,
                    format!("there are two axes called `{name}`"),
                ));
            }
            grid.0.push(Entry { key: key.clone(), value: values });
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
        self.0.iter().fold(1, |product, axis| product.saturating_mul(axis.value.items().len()))
    }

    pub fn axes(&self) -> &[Entry] {
        &self.0
    }

    /// The last axis changes fastest.
    pub fn combination(&self, mut index: usize) -> Vec<Entry> {
        let pick = |axis: &Entry| {
            let values = axis.value.items();
            let value = values.get(index.checked_rem(values.len())?)?.clone();
            index /= values.len();
            Some(Entry { key: axis.key.clone(), value })
        };
        let mut combination: Vec<_> = self.0.iter().rev().filter_map(pick).collect();
        combination.reverse();
        combination
    }
}
