//! The filters that order a whole list. They decide once whether it holds numbers or texts.

use std::cmp::Ordering;

use minijinja::value::{Kwargs, ValueKind};
use minijinja::{Error, Value};

use super::compare;
use super::compare::{attribute, attributes, invalid, is_list, items_for, require, show};
use super::number::Number;

const USE_BEST: &str = "to pick among the runs that worked, use `best(\"KEY\")`";

/// What an item is sorted by. All the keys of one list are of the same variant.
#[derive(Clone)]
enum Key {
    Number(Number),
    Text(String),
    Flag(bool),
    List(Vec<Key>),
    /// Why this place of the inner lists has no order. That matters only if the earlier places tie.
    Unordered(String),
}

impl Key {
    fn compare(&self, other: &Self, refusal: &mut Option<String>) -> Ordering {
        match (self, other) {
            (Self::Number(left), Self::Number(right)) => {
                left.compare(right).unwrap_or(Ordering::Equal)
            }
            (Self::Text(left), Self::Text(right)) => left.cmp(right),
            (Self::Flag(left), Self::Flag(right)) => left.cmp(right),
            (Self::List(left), Self::List(right)) => {
                let mut places = left.iter().zip(right).map(|(a, b)| a.compare(b, refusal));
                places.find(|order| order.is_ne()).unwrap_or(left.len().cmp(&right.len()))
            }
            (Self::Unordered(why), _) => {
                refusal.get_or_insert_with(|| why.clone());
                Ordering::Equal
            }
            _ => Ordering::Equal,
        }
    }
}

fn keys(values: &[Value], case_sensitive: bool) -> Result<Vec<Key>, Error> {
    if let Some(numbers) = values.iter().map(Number::of).collect::<Option<Vec<_>>>() {
        if numbers.iter().any(|number| number.float().is_nan()) {
            return Err(invalid(format!("NaN (`nan`) has no place in an order; {USE_BEST}")));
        }
        return Ok(numbers.into_iter().map(Key::Number).collect());
    }
    if let Some(texts) = values.iter().map(Value::as_str).collect::<Option<Vec<_>>>() {
        let key =
            |text: &str| Key::Text(if case_sensitive { text.into() } else { text.to_lowercase() });
        return Ok(texts.into_iter().map(key).collect());
    }
    if values.iter().all(|value| value.kind() == ValueKind::Bool) {
        return Ok(values.iter().map(|value| Key::Flag(value.is_true())).collect());
    }
    if values.iter().all(is_list) {
        return Ok(keys_of_lists(values, case_sensitive));
    }
    Err(mixed_kinds(values))
}

/// Lists are ordered place by place, and each place is of one kind.
fn keys_of_lists(lists: &[Value], case_sensitive: bool) -> Vec<Key> {
    let mut columns: Vec<(Vec<usize>, Vec<Value>)> = Vec::new();
    for (row, list) in lists.iter().enumerate() {
        for (place, value) in compare::items(list).into_iter().enumerate() {
            if place == columns.len() {
                columns.push(Default::default());
            }
            columns[place].0.push(row);
            columns[place].1.push(value);
        }
    }
    let mut rows = vec![Vec::new(); lists.len()];
    for (owners, values) in columns {
        let column = keys(&values, case_sensitive).unwrap_or_else(|error| {
            vec![Key::Unordered(error.detail().unwrap_or_default().into()); values.len()]
        });
        for (row, key) in owners.into_iter().zip(column) {
            rows[row].push(key);
        }
    }
    rows.into_iter().map(Key::List).collect()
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

/// The indices of `keys` in their order. Equal ones stay in the order in which they came.
fn sorted_indices(keys: &[Key], reverse: bool) -> Result<Vec<usize>, Error> {
    let mut indices: Vec<_> = (0..keys.len()).collect();
    let mut refusal = None;
    indices.sort_by(|left, right| {
        let order = keys[*left].compare(&keys[*right], &mut refusal);
        if reverse { order.reverse() } else { order }
    });
    refusal.map_or(Ok(indices), |why| Err(invalid(why)))
}

/// The keys of `items`, by the `attribute` in `options`. Commas separate several.
fn keys_by_attribute(
    items: &[Value],
    options: &Kwargs,
    case_sensitive: bool,
) -> Result<Vec<Key>, Error> {
    let Some(paths) = options.get::<Option<Value>>("attribute")? else {
        return keys(items, case_sensitive);
    };
    let mut rows = vec![Vec::new(); items.len()];
    for path in paths.to_string().split(',') {
        let column = keys(&attributes(items, path.trim())?, case_sensitive)?;
        rows.iter_mut().zip(column).for_each(|(row, key)| row.push(key));
    }
    Ok(rows.into_iter().map(Key::List).collect())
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

/// `min` or `max`, by that name.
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

/// The groups come in the order of their values. Values that have none, such as null, group too.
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
