//! Sorts a table of results by one column.

use std::cmp::Ordering;

use playbook_format::diagnostic::did_you_mean;
use playbook_format::expression::Number;
use playbook_protocol::{Failure, Fault};

use super::cell::{mapping, text_in};
use super::table::Table;

/// What a row is sorted by. The kinds keep this order in both directions.
enum SortKey {
    /// A number, or a text that spells one.
    Number(Number),
    Text(String),
    NaN,
    Missing,
}

impl SortKey {
    fn of(cell: Option<&str>) -> Self {
        let Some(cell) = cell.filter(|cell| *cell != "null") else { return Self::Missing };
        let text = text_in(cell).unwrap_or(cell.into());
        match Number::parse(&text) {
            Some(number) if number.float().is_nan() => Self::NaN,
            Some(number) => Self::Number(number),
            None if text.is_empty() => Self::Missing,
            None => Self::Text(text.into()),
        }
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Number(_) => 0,
            Self::Text(_) => 1,
            Self::NaN => 2,
            Self::Missing => 3,
        }
    }

    fn compare(&self, other: &Self, is_descending: bool) -> Ordering {
        let order = match (self, other) {
            (Self::Number(own), Self::Number(other)) => {
                own.compare(other).unwrap_or(Ordering::Equal)
            }
            (Self::Text(own), Self::Text(other)) => own.cmp(other),
            _ => return self.rank().cmp(&other.rank()),
        };
        if is_descending { order.reverse() } else { order }
    }
}

/// Sorts by the column `key`, or by a path into a column's mappings. Equal rows keep their order.
pub fn sort(table: &mut Table, key: &str, is_descending: bool) -> Result<(), Failure> {
    let unknown = || {
        let names = || table.columns.iter().map(String::as_str);
        let listed = || format!("the columns are {}", names().collect::<Vec<_>>().join(", "));
        Failure::new(Fault::Usage, format!("no row has a `{key}` to sort by"))
            .hint(did_you_mean(key, names()).unwrap_or_else(listed))
    };
    let with_rest = |(column, name): (usize, &String)| {
        let rest = key.strip_prefix(name.as_str())?;
        (rest.is_empty() || rest.starts_with('.')).then_some((column, rest))
    };
    let candidates = table.columns.iter().enumerate().filter_map(with_rest);
    let (column, path) = candidates.min_by_key(|(_, rest)| rest.len()).ok_or_else(unknown)?;
    let cells = table.rows.iter().map(|row| {
        let (_, cell) = row.iter().find(|(own, _)| *own == column)?;
        path.split('.').skip(1).try_fold(&**cell, child)
    });
    let cells: Vec<_> = cells.collect();
    if cells.iter().all(Option::is_none) && !path.is_empty() {
        return Err(unknown());
    }
    let keys: Vec<_> = cells.into_iter().map(SortKey::of).collect();
    let mut keyed: Vec<_> = keys.into_iter().zip(table.rows.drain(..)).collect();
    keyed.sort_by(|(own, _), (other, _)| own.compare(other, is_descending));
    table.rows = keyed.into_iter().map(|(_, row)| row).collect();
    Ok(())
}

fn child<'a>(json: &'a str, key: &str) -> Option<&'a str> {
    mapping(json).into_iter().find(|(name, _)| name == key).map(|(_, value)| value)
}
