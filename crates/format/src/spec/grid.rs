//! The axes of a `matrix` or of `sys_fork`, and their combinations.

use std::collections::HashMap;
use std::sync::Arc;

use super::{MAX_STEPS, Search};
use crate::diagnostic::{Diagnostic, Span, did_you_mean, one_of};
use crate::yaml::{Entry, Node, Type};

/// A sweep's axes, each a name with a list of values. A grid with no axes has one empty
/// combination.
#[derive(Clone, Default)]
pub struct Grid {
    axes: Vec<Entry>,
    /// For each value of each axis, how many equal values precede it on that axis.
    repeats: Vec<Vec<usize>>,
    /// The indices of the combinations that `exclude` leaves, or `None` without `exclude`.
    kept: Option<Vec<usize>>,
    /// The search whose examples the combinations are. Each takes the same position on every axis.
    search: Option<Arc<Search>>,
}

impl Grid {
    /// Validates `axes`. An axis that is still a template counts as one value.
    pub fn new(axes: &[Entry], span: &Span) -> Result<Self, Diagnostic> {
        let mut grid = Self::default();
        for Entry { key, value } in axes {
            let name = key.text().unwrap_or_default();
            if !value.is_list() && !value.is_template() {
                let error = Diagnostic::error(
                    &value.span,
                    format!("the axis `{name}` must be a list, not {}", value.describe()),
                );
                return Err(error.label(format!("write it like `{name}: [1, 2]`")));
            }
            // An item leaves its list, and must still show that a variable went into it.
            let is_sensitive = span.is_sensitive || value.span.is_sensitive;
            let items = value.one_or_many().iter().cloned().map(|mut item| {
                item.span.is_sensitive |= is_sensitive;
                item
            });
            let values = Node::new_list(&value.span, items);
            if grid.axes.iter().any(|axis| axis.name() == name) {
                return Err(Diagnostic::error(
                    &key.span,
                    format!("there are two axes called `{name}`"),
                ));
            }
            let mut seen = HashMap::new();
            let earlier = values.items().iter().map(|value| {
                *seen
                    .entry(value.label().spelled().into_owned())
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

    /// The grid that stands for the trials of `search` until they are proposed.
    pub fn of_search(search: Search) -> Self {
        let axes = search.examples();
        let repeats = axes.iter().map(|axis| vec![0; axis.value.items().len()]).collect();
        Self { axes, repeats, kept: None, search: Some(search.into()) }
    }

    pub fn search(&self) -> Option<&Arc<Search>> {
        self.search.as_ref()
    }

    /// How many items the run will have, which for a search is more than the grid's examples.
    pub fn planned(&self) -> usize {
        self.search.as_ref().map_or_else(|| self.len(), |search| search.trials)
    }

    /// The grid without the combinations that match all the keys of one of `rules`.
    #[must_use]
    pub fn excluding(mut self, rules: &[Node]) -> Self {
        if !rules.is_empty() {
            let masks: Vec<Vec<_>> = rules
                .iter()
                .map(|rule| self.axes.iter().map(|axis| matching_values(rule, axis)).collect())
                .collect();
            let is_kept = |index: &usize| {
                let positions = self.positions(*index);
                !masks
                    .iter()
                    .any(|mask| mask.iter().zip(&positions).all(|(axis, position)| axis[*position]))
            };
            self.kept = Some((0..self.len()).filter(is_kept).collect());
        }
        self
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        if let Some(kept) = &self.kept {
            return kept.len();
        } else if self.search.is_some() {
            return self.axes.first().map_or(0, |axis| axis.value.items().len());
        }
        self.axes.iter().fold(1, |product, axis| product.saturating_mul(axis.value.items().len()))
    }

    pub fn axes(&self) -> &[Entry] {
        &self.axes
    }

    pub fn combination(&self, index: usize) -> Vec<Entry> {
        let pick = |(axis, position): (&Entry, usize)| Entry {
            key: axis.key.clone(),
            value: axis.value.items()[position].clone(),
        };
        self.axes.iter().zip(self.positions(index)).map(pick).collect()
    }

    /// For each value of the combination `index`, how many equal values precede it on its axis. The
    /// counts distinguish combinations of equal values.
    pub fn repeats(&self, index: usize) -> Vec<usize> {
        self.repeats
            .iter()
            .zip(self.positions(index))
            .map(|(axis, position)| axis[position])
            .collect()
    }

    /// The position of the combination `index` on each axis, or no positions if an axis is empty.
    /// The last axis changes fastest.
    fn positions(&self, index: usize) -> Vec<usize> {
        if self.search.is_some() {
            return vec![index; self.axes.len()];
        }
        let Some(mut index) =
            self.kept.as_ref().map_or(Some(index), |kept| kept.get(index).copied())
        else {
            return Vec::new();
        };
        let pick = |axis: &Entry| {
            let length = axis.value.items().len();
            let position = index.checked_rem(length)?;
            index /= length;
            Some(position)
        };
        let mut positions: Vec<_> =
            self.axes.iter().rev().map(pick).collect::<Option<_>>().unwrap_or_default();
        positions.reverse();
        positions
    }
}

/// Returns the items of a matrix's `exclude`, if they name the other axes. Otherwise `exclude` is
/// an axis itself, and the result is `None`.
pub fn exclusions(matrix: &Node) -> Result<Option<&[Node]>, Diagnostic> {
    let Some(rules) =
        matrix.get("exclude").filter(|rules| rules.is_list() && matrix.entries().len() > 1)
    else {
        return Ok(None);
    };
    let axes = || matrix.entries().iter().map(Entry::name).filter(|name| *name != "exclude");
    let (known, unknown): (Vec<_>, Vec<_>) = rules
        .items()
        .iter()
        .flat_map(Node::entries)
        .partition(|entry| axes().any(|axis| axis == entry.name()));
    let malformed =
        rules.items().iter().find(|rule| rule.entries().is_empty() && !rule.is_template());
    match (unknown.first(), malformed) {
        _ if known.is_empty() && !rules.items().is_empty() => Ok(None),
        (Some(entry), _) => {
            let name = entry.name();
            let fix =
                did_you_mean(name, axes()).unwrap_or_else(|| format!("use {}", one_of(axes())));
            Err(Diagnostic::error(
                &entry.key.span,
                format!("`exclude` names `{name}`, which is no axis"),
            )
            .label(fix))
        }
        (None, Some(rule)) => Err(Diagnostic::error(
            &rule.span,
            "each item of `exclude` is a mapping of axes to values",
        )),
        (None, None) => Ok(Some(rules.items())),
    }
}

/// For each value of `axis`, whether `rule` matches it. Exact spellings win: `3.10` matches `3.1`
/// only if the axis has no `3.10`.
fn matching_values(rule: &Node, axis: &Entry) -> Vec<bool> {
    let values = axis.value.items();
    let Some(wanted) = rule.child(axis.name()) else { return vec![true; values.len()] };
    let exact: Vec<_> =
        values.iter().map(|value| value.label().spelled() == wanted.spelled()).collect();
    if exact.contains(&true) && !wanted.is_map() {
        return exact;
    }
    values.iter().map(|value| is_match(wanted, value)).collect()
}

/// Whether `value` matches `wanted`. As in GitHub Actions, a mapping may have more keys than
/// `wanted` names.
fn is_match(wanted: &Node, value: &Node) -> bool {
    if wanted.is_map() {
        let has = |entry: &Entry| {
            value.child(entry.name()).is_some_and(|own| is_match(&entry.value, own))
        };
        return value.is_map() && wanted.entries().iter().all(has);
    }
    let float = |node: &Node| node.text().filter(|_| node.is_number())?.parse::<f64>().ok();
    let is_float = [wanted, value].iter().any(|node| node.scalar_type() == Some(Type::Float));
    wanted.spelled() == value.spelled()
        || wanted.to_value() == value.to_value()
        || is_float && float(wanted).is_some() && float(wanted) == float(value)
}
