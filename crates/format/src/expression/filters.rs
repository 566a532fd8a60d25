//! The filters and tests of an expression. They are minijinja's own, except where minijinja would
//! silently give a wrong answer or accept a count of any size.

use std::cmp::Ordering;
use std::sync::LazyLock;

use minijinja::machinery::ast::BinOpKind;
use minijinja::value::{Kwargs, Rest, ValueKind};
use minijinja::{Environment, Error, State, UndefinedBehavior, Value};

use super::compare::{attribute, attributes, invalid, is_list, items_for, require, show};
use super::evaluation_state::{EvaluationState, VALUE_BYTES, size};
use super::number::Number;
use super::{arithmetic, best, compare, path_filters, sorting};

/// Rust's formatting panics on a width that does not fit 16 bits.
const MAX_FORMAT_WIDTH: usize = 10_000;

/// An unmodified minijinja environment. The filters below delegate to it after checking their
/// arguments.
static STOCK: LazyLock<Environment> = LazyLock::new(strict);

/// The environment in which expressions are evaluated.
pub static ENVIRONMENT: LazyLock<Environment> = LazyLock::new(|| {
    let mut environment = strict();
    // `raw` matters only in a script, where it is detected before evaluation.
    environment.add_filter("raw", |value: Value| value);
    environment.add_filter("words", words);
    path_filters::add_to(&mut environment);
    add_ordering(&mut environment);
    add_numeric(&mut environment);
    add_selecting(&mut environment);
    add_growing(&mut environment);
    environment
});

fn strict() -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment
}

fn stock(filter: &str, arguments: &[Value]) -> Result<Value, Error> {
    STOCK.empty_state().apply_filter(filter, arguments)
}

/// Converts `value` to text. An `if` without an `else` gives empty text, and any other undefined
/// value is an error.
pub fn text(value: &Value) -> Result<String, Error> {
    match value.kind() {
        ValueKind::Undefined => stock("string", std::slice::from_ref(value)).map(|_| String::new()),
        _ => Ok(require(value)?.to_string()),
    }
}

/// Checks that each item of `list` can be a word. The expander splits the list into words.
fn words(list: Value) -> Result<Value, Error> {
    if !is_list(require(&list)?) {
        return Err(invalid(format!("`words` takes a list, not {}", show(&list))));
    }
    for (item, position) in list.try_iter()?.zip(1..) {
        if !matches!(item.kind(), ValueKind::String | ValueKind::Number | ValueKind::Bool) {
            let item = show(&item);
            return Err(invalid(format!("`words` takes texts, and item {position} is {item}")));
        }
    }
    Ok(list)
}

fn add_ordering(environment: &mut Environment) {
    type Accepts = fn(Ordering) -> bool;
    environment.add_filter("sort", |list: Value, options: Kwargs| sorting::sort(&list, &options));
    environment.add_filter("dictsort", |mapping: Value, options: Kwargs| {
        sorting::dictsort(&mapping, &options)
    });
    environment.add_filter("groupby", |list: Value, path: Option<&str>, options: Kwargs| {
        sorting::groupby(&list, path, &options)
    });
    environment.add_filter(
        "best",
        |state: &State, runs: Value, key: Option<&str>, options: Kwargs| {
            best::best(state, &runs, key, &options)
        },
    );
    for name in ["min", "max"] {
        environment.add_filter(name, move |list: Value, options: Kwargs| {
            sorting::extreme(name, &list, &options)
        });
    }
    let orderings: [(&[&str], Accepts); 4] = [
        (&["lt", "lessthan", "<"], Ordering::is_lt),
        (&["le", "<="], Ordering::is_le),
        (&["gt", "greaterthan", ">"], Ordering::is_gt),
        (&["ge", ">="], Ordering::is_ge),
    ];
    for (names, accepts) in orderings {
        for name in names {
            environment.add_test(*name, move |left: &Value, right: &Value| {
                Ok::<_, Error>(compare::order(left, right)?.is_some_and(accepts))
            });
        }
    }
    for (name, expected) in
        [("eq", true), ("equalto", true), ("==", true), ("ne", false), ("!=", false)]
    {
        environment.add_test(name, move |left: &Value, right: &Value| {
            compare::equal(left, right) == expected
        });
    }
    environment.add_test("in", |item: &Value, container: &Value| {
        compare::contains(require(container)?, item)
    });
    for (name, flag) in [("true", true), ("false", false)] {
        environment.add_test(name, move |value: &Value| {
            !value.is_number() && compare::equal(value, &flag.into())
        });
    }
}

fn number(caller: &str, value: &Value) -> Result<Number, Error> {
    match require(value)?.kind() {
        ValueKind::Bool => Number::of(&u8::from(value.is_true()).into()),
        _ => Number::of(value),
    }
    .ok_or_else(|| invalid(format!("`{caller}` takes a number, not {}", show(value))))
}

/// The items of `list` as numbers, or their values under the `attribute` in `options`.
fn numbers(filter: &str, list: &Value, options: &Kwargs) -> Result<Vec<Number>, Error> {
    let mut items = items_for(filter, list)?;
    if let Some(path) = options.get::<Option<&str>>("attribute")? {
        items = attributes(&items, path)?;
    }
    options.assert_all_used()?;
    items.iter().map(|item| number(filter, item)).collect()
}

fn add_numeric(environment: &mut Environment) {
    environment.add_filter("bool", |value: &Value| require(value).map(compare::holds));
    environment
        .add_filter("float", |value: &Value| number("float", value).map(|number| number.float()));
    environment.add_filter("int", |value: &Value| match number("int", value)? {
        whole if whole.is_whole() => Ok(whole.to_value()),
        other => Number::parse(&format!("{:.0}", other.float().trunc()))
            .filter(Number::is_whole)
            .map(|whole| whole.to_value())
            .ok_or_else(|| invalid(format!("`int` cannot make a whole number of {}", show(value)))),
    });
    environment
        .add_filter("abs", |value: &Value| stock("abs", &[number("abs", value)?.to_value()]));
    environment.add_filter("round", |value: &Value, places: Option<i32>| {
        let exact = number("round", value)?.to_value();
        let rounded = minijinja::filters::round(exact.clone(), places)?;
        // With more places than a float has, the scaling overflows.
        let overflowed = f64::try_from(rounded.clone()).is_ok_and(|float| !float.is_finite());
        Ok::<_, Error>(if overflowed { exact } else { rounded })
    });
    environment.add_filter("sum", |list: &Value, options: Kwargs| {
        numbers("sum", list, &options)?.iter().try_fold(Value::from(0), |total, item| {
            arithmetic::calculate(BinOpKind::Add, &number("sum", &total)?, item)
        })
    });
    environment.add_filter("mean", |list: &Value, options: Kwargs| {
        let numbers = numbers("mean", list, &options)?;
        match u32::try_from(numbers.len()) {
            Ok(count @ 1..) if is_list(list) => {
                Ok(numbers.iter().map(Number::float).sum::<f64>() / f64::from(count))
            }
            _ => Err(invalid("`mean` takes a list of at least one number")),
        }
    });
    for name in ["odd", "even", "divisibleby"] {
        environment.add_test(name, move |arguments: Rest<Value>| {
            let numbers =
                arguments.iter().map(|value| number(name, value)).collect::<Result<Vec<_>, _>>()?;
            if numbers.get(1).is_some_and(|divisor| divisor.float() == 0.0) {
                return Err(invalid("it divides by zero"));
            }
            STOCK
                .empty_state()
                .perform_test(name, &numbers.iter().map(Number::to_value).collect::<Vec<_>>())
        });
    }
}

fn add_selecting(environment: &mut Environment) {
    for name in ["select", "reject", "selectattr", "rejectattr"] {
        environment.add_filter(name, move |state: &State, list: Value, arguments: Rest<Value>| {
            select(state, name, &list, &arguments)
        });
    }
    environment.add_filter("unique", |arguments: Rest<Value>| {
        require_attribute("unique", &arguments)?;
        stock("unique", &arguments)
    });
}

/// Fails if the filter is given an `attribute` that no item has, and no `default`.
fn require_attribute(filter: &str, arguments: &[Value]) -> Result<(), Error> {
    let [list, .., options] = arguments else { return Ok(()) };
    let named = |name| {
        options.get_attr(name).ok().filter(|value| options.is_kwargs() && !value.is_undefined())
    };
    match (named("attribute"), named("default")) {
        (Some(path), None) => attributes(&items_for(filter, list)?, &path.to_string()).map(drop),
        _ => Ok(()),
    }
}

fn select(
    state: &State,
    name: &str,
    list: &Value,
    arguments: &[Value],
) -> Result<Vec<Value>, Error> {
    let items = items_for(name, list)?;
    let (path, arguments) = match arguments.split_first() {
        _ if !name.ends_with("attr") => (None, arguments),
        Some((path, rest)) => (Some(path.to_string()), rest),
        None => return Err(invalid(format!("`{name}` needs the name of an attribute"))),
    };
    let test = arguments.first().map(Value::to_string);
    let may_be_absent = matches!(test.as_deref(), Some("defined" | "undefined"));
    let values = match path {
        None => items.clone(),
        Some(path) if test.is_none() => compare::optional_attributes(&items, &path)?,
        Some(path) if may_be_absent => items.iter().map(|item| attribute(item, &path)).collect(),
        Some(path) => attributes(&items, &path)?,
    };
    let mut kept = Vec::new();
    for (item, value) in items.into_iter().zip(values) {
        if !value.is_undefined() {
            require(&value)?;
        }
        let passes = match &test {
            Some(test) => state.perform_test(test, &[&[value], &arguments[1..]].concat())?,
            None => compare::holds(&value),
        };
        if passes == name.starts_with("select") {
            kept.push(item);
        }
    }
    Ok(kept)
}

/// Adds the filters whose output can be far larger than their input.
fn add_growing(environment: &mut Environment) {
    for name in ["batch", "slice", "indent", "tojson", "replace", "join", "format"] {
        environment.add_filter(name, move |state: &State, arguments: Rest<Value>| {
            let (count, bytes) = growth(name, &arguments)?;
            EvaluationState::of(state).spend(count, bytes)?;
            match name {
                "format" => stock(name, &with_numbers(arguments.0)),
                _ => stock(name, &arguments),
            }
        });
    }
    environment.add_filter("map", |state: &State, list: Value, arguments: Rest<Value>| {
        let items = items_for("map", &list)?;
        let extra =
            arguments.iter().filter(|argument| !argument.is_kwargs()).skip(1).map(size).sum();
        EvaluationState::of(state).spend(items.len(), extra)?;
        minijinja::filters::map(state, items.into(), arguments)
    });
}

/// Estimates a filter's output, as the number of things that the filter adds and the bytes of each.
fn growth(filter: &str, arguments: &[Value]) -> Result<(usize, usize), Error> {
    let argument = |index: usize, name: &str| {
        let named = arguments
            .last()
            .filter(|last| last.is_kwargs())
            .and_then(|last| last.get_attr(name).ok());
        arguments
            .get(index)
            .filter(|given| !given.is_kwargs())
            .cloned()
            .or(named)
            .unwrap_or_default()
    };
    let count = |index, name| argument(index, name).as_usize().unwrap_or(0);
    let input = argument(0, "");
    Ok(match filter {
        "batch" | "slice" => (count(1, ""), VALUE_BYTES + size(&argument(2, ""))),
        "indent" => (count(1, "width"), text(&input)?.lines().count() + 1),
        "tojson" => (count(1, "indent"), size(require(&input)?) / VALUE_BYTES),
        "replace" => {
            (text(&input)?.matches(&text(&argument(1, ""))?).count(), text(&argument(2, ""))?.len())
        }
        "join" => {
            let items = items_for(filter, &input)?;
            items.iter().try_for_each(|item| text(item).map(drop))?;
            (items.len(), argument(1, "").to_string().len())
        }
        _ => (widest_field(&text(&input)?)?, arguments.len()),
    })
}

/// Converts each argument of `format` to a number if a numeric field, such as `%.2f`, takes it.
fn with_numbers(mut arguments: Vec<Value>) -> Vec<Value> {
    let pattern = arguments.first().map(Value::to_string).unwrap_or_default().replace("%%", "");
    let conversions = pattern
        .split('%')
        .skip(1)
        .map(|field| field.chars().find(|c| c.is_alphabetic() || *c == '('));
    for (argument, conversion) in arguments.iter_mut().skip(1).zip(conversions) {
        if let Some(number) = Number::of(argument)
            && conversion.is_some_and(|letter| "dieEfFgGoxX".contains(letter))
        {
            *argument = number.to_value();
        }
    }
    arguments
}

/// The largest width or precision in a pattern for `format`.
fn widest_field(pattern: &str) -> Result<usize, Error> {
    let fields = pattern.split('%').skip(1).map(|rest| {
        rest.split_once(')').filter(|_| rest.starts_with('(')).map_or(rest, |(_, after)| after)
    });
    let sizes = fields.flat_map(|field| {
        let end = field
            .find(|c: char| !c.is_ascii_digit() && !"#-+ .".contains(c))
            .unwrap_or(field.len());
        field[..end].split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty())
    });
    match sizes.map(|digits| digits.parse().unwrap_or(usize::MAX)).max().unwrap_or(0) {
        widest @ ..=MAX_FORMAT_WIDTH => Ok(widest),
        _ => Err(invalid(format!("a width in `format` is past the limit of {MAX_FORMAT_WIDTH}"))),
    }
}
