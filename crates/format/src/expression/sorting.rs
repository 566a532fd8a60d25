//! The filters that order a whole list. Each decides once whether the list holds numbers or texts.

use std::cmp::Ordering;

use minijinja::value::{Kwargs, ValueKind};
use minijinja::{Error, Value};

use super::compare;
use super::compare::{attribute, attributes, invalid, is_list, items_for, require, show};
use super::number::Number;

const USE_BEST: &str = "to pick among the runs that worked, use `best(\"KEY\")`";

/// What an item is sorted by. All the keys of one list are of the same variant.
#[derive(Clone)]
enum SortKey {
    Number(Number),
    Text(String),
    Bool(bool),
    List(Vec<SortKey>),
    /// Why this column of the inner lists has no order. The error is raised only if the earlier
    /// columns tie.
    Unordered(String),
}

impl SortKey {
    fn compare(&self, other: &Self, first_error: &mut Option<String>) -> Ordering {
        match (self, other) {
            (Self::Number(left), Self::Number(right)) => {
                left.compare(right).unwrap_or(Ordering::Equal)
            }
            (Self::Text(left), Self::Text(right)) => left.cmp(right),
            (Self::Bool(left), Self::Bool(right)) => left.cmp(right),
            (Self::List(left), Self::List(right)) => {
                let mut orders = left.iter().zip(right).map(|(a, b)| a.compare(b, first_error));
                orders.find(|order| order.is_ne()).unwrap_or(left.len().cmp(&right.len()))
            }
            (Self::Unordered(why), _) => {
                first_error.get_or_insert_with(|| why.clone());
                Ordering::Equal
            }
            _ => Ordering::Equal,
        }
    }
}

fn keys(values: &[Value], case_sensitive: bool) -> Result<Vec<SortKey>, Error> {
    if let Some(numbers) = values.iter().map(Number::of).collect::<Option<Vec<_>>>() {
        if numbers.iter().any(|number| number.float().is_nan()) {
            return Err(invalid(format!("NaN (`nan`) has no place in an order; {USE_BEST}")));
        }
        return Ok(numbers.into_iter().map(SortKey::Number).collect());
    }
    if let Some(texts) = values.iter().map(Value::as_str).collect::<Option<Vec<_>>>() {
        compare::check_text_order(&texts)?;
        let key = |text: &str| {
            SortKey::Text(if case_sensitive { text.into() } else { text.to_lowercase() })
        };
        return Ok(texts.into_iter().map(key).collect());
    }
    if values.iter().all(|value| value.kind() == ValueKind::Bool) {
        return Ok(values.iter().map(|value| SortKey::Bool(value.is_true())).collect());
    }
    if values.iter().all(is_list) {
        return Ok(keys_of_lists(values, case_sensitive));
    }
    Err(mixed_kinds(values))
}

/// The values at one index of several lists.
#[derive(Default)]
struct Column {
    /// For each value, the index of the list that holds it.
    owners: Vec<usize>,
    values: Vec<Value>,
}

/// The keys of inner lists, which are ordered column by column. Each column is of one kind.
fn keys_of_lists(lists: &[Value], case_sensitive: bool) -> Vec<SortKey> {
    let mut columns: Vec<Column> = Vec::new();
    for (row, list) in lists.iter().enumerate() {
        for (index, value) in compare::items(list).into_iter().enumerate() {
            if index == columns.len() {
                columns.push(Column::default());
            }
            columns[index].owners.push(row);
            columns[index].values.push(value);
        }
    }
    let mut rows = vec![Vec::new(); lists.len()];
    for Column { owners, values } in columns {
        let column = keys(&values, case_sensitive).unwrap_or_else(|error| {
            vec![SortKey::Unordered(error.detail().unwrap_or_default().into()); values.len()]
        });
        for (row, key) in owners.into_iter().zip(column) {
            rows[row].push(key);
        }
    }
    rows.into_iter().map(SortKey::List).collect()
}

/// The error for `values`, which are not empty and have no common order.
fn mixed_kinds(values: &[Value]) -> Error {
    if let Some(Err(error)) =
        values.iter().find(|value| value.kind() == ValueKind::Invalid).map(require)
    {
        return error;
    }
    let is_absent = |value: &&Value| value.is_none() || value.is_undefined();
    let usual = values.iter().find(|value| value.is_number());
    let usual =
        usual.or_else(|| values.iter().find(|value| !is_absent(value))).unwrap_or(&values[0]);
    let odd = values.iter().find(|value| compare::order(usual, value).is_err()).unwrap_or(usual);
    let advice = if is_absent(&odd) {
        format!("; a run that failed has no result, so {USE_BEST}")
    } else if odd.kind() == ValueKind::Map {
        "; name what to order by, with `attribute=\"KEY\"`".into()
    } else {
        String::new()
    };
    invalid(format!("there is no order between {} and {}{advice}", show(usual), show(odd)))
}

/// The indices of `keys` in sorted order. The sort is stable.
fn sorted_indices(keys: &[SortKey], reverse: bool) -> Result<Vec<usize>, Error> {
    let mut indices: Vec<_> = (0..keys.len()).collect();
    let mut first_error = None;
    indices.sort_by(|left, right| {
        let order = keys[*left].compare(&keys[*right], &mut first_error);
        if reverse { order.reverse() } else { order }
    });
    first_error.map_or(Ok(indices), |why| Err(invalid(why)))
}

/// The keys of `items`, by the `attribute` in `options`. Commas separate several attributes.
fn keys_by_attribute(
    items: &[Value],
    options: &Kwargs,
    case_sensitive: bool,
) -> Result<Vec<SortKey>, Error> {
    let Some(paths) = options.get::<Option<Value>>("attribute")? else {
        return keys(items, case_sensitive);
    };
    let mut rows = vec![Vec::new(); items.len()];
    for path in paths.to_string().split(',') {
        let column = keys(&attributes(items, path.trim())?, case_sensitive)?;
        rows.iter_mut().zip(column).for_each(|(row, key)| row.push(key));
    }
    Ok(rows.into_iter().map(SortKey::List).collect())
}

fn flag(options: &Kwargs, name: &str, default: bool) -> Result<bool, Error> {
    Ok(options.get::<Option<Value>>(name)?.map_or(default, |value| compare::holds(&value)))
}

pub fn sort(list: &Value, options: &Kwargs) -> Result<Value, Error> {
    let items = items_for("sort", list)?;
    let keys = keys_by_attribute(&items, options, flag(options, "case_sensitive", false)?)?;
    let order = sorted_indices(&keys, flag(options, "reverse", false)?)?;
    options.assert_all_used()?;
    Ok(order.into_iter().map(|index| items[index].clone()).collect())
}

/// The filter `min` or `max`, as `name` selects.
pub fn extreme(name: &str, list: &Value, options: &Kwargs) -> Result<Value, Error> {
    let items = items_for(name, list)?;
    let keys = keys_by_attribute(&items, options, flag(options, "case_sensitive", true)?)?;
    options.assert_all_used()?;
    let order = sorted_indices(&keys, name == "max")?;
    Ok(order.first().map(|index| items[*index].clone()).unwrap_or_default())
}

pub fn dictsort(mapping: &Value, options: &Kwargs) -> Result<Value, Error> {
    if require(mapping)?.kind() != ValueKind::Map {
        return Err(invalid(format!("`dictsort` takes a mapping, not {}", show(mapping))));
    }
    let names = compare::items(mapping);
    let values = names.iter().map(|name| mapping.get_item(name)).collect::<Result<Vec<_>, _>>()?;
    let column = match options.get::<Option<&str>>("by")? {
        None | Some("key") => &names,
        Some("value") => &values,
        Some(other) => return Err(invalid(format!("`by` is `key` or `value`, not `{other}`"))),
    };
    let keys = keys(column, flag(options, "case_sensitive", false)?)?;
    let order = sorted_indices(&keys, flag(options, "reverse", false)?)?;
    options.assert_all_used()?;
    Ok(order
        .into_iter()
        .map(|at| Value::from(vec![names[at].clone(), values[at].clone()]))
        .collect())
}

/// The `groupby` filter. Groups are ordered by their values, and values without an order, such as
/// null, are grouped too.
pub fn groupby(list: &Value, path: Option<&str>, options: &Kwargs) -> Result<Value, Error> {
    let items = items_for("groupby", list)?;
    let path = options.get::<Option<&str>>("attribute")?.or(path).unwrap_or_default();
    if !options.has("default") {
        attributes(&items, path)?;
    }
    let groups =
        compare::items(&minijinja::filters::groupby(items.into(), Some(path), options.clone())?);
    let values: Vec<_> = groups.iter().map(|group| attribute(group, "grouper")).collect();
    if !values.iter().all(|value| Number::of(value).is_some()) {
        return Ok(groups.into());
    }
    let order = sorted_indices(&keys(&values, true)?, false)?;
    Ok(order.into_iter().map(|index| groups[index].clone()).collect())
}
