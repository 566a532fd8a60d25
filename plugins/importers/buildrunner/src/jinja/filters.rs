//! The Jinja2 filters that minijinja lacks, or implements with fewer arguments or stricter types.

use minijinja::value::{Kwargs, Rest, ValueKind, from_args};
use minijinja::{Environment, Error, State, Value, context, filters};

use super::python::text;

/// The name of the filter that replaces the `%` operator in a rewritten template.
pub const PERCENT: &str = "_percent";

pub fn add_to(environment: &mut Environment) {
    environment.add_filter(PERCENT, percent);
    environment.add_filter("string", |value: &Value| text(value));
    environment.add_filter("int", integer);
    environment.add_filter("float", |value: &Value, default: Option<f64>| {
        text(value).trim().parse().ok().or(default).unwrap_or(0.0)
    });
    environment.add_filter(
        "replace",
        |value: &Value, old: String, new: String, count: Option<usize>| {
            text(value).replacen(&old, &new, count.unwrap_or(usize::MAX))
        },
    );
    environment.add_filter("center", |value: &Value, width: Option<u16>| {
        format!("{:^1$}", text(value), usize::from(width.unwrap_or(80)))
    });
    environment.add_filter("wordcount", |value: &Value| {
        text(value)
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|word| !word.is_empty())
            .count()
    });
    environment.add_filter("truncate", truncate);
    environment.add_filter("join", join);
    for name in ["length", "count"] {
        environment.add_filter(name, |value: &Value| {
            if value.is_undefined() { Ok(0) } else { filters::length(value) }
        });
    }
}

fn percent(state: &State, left: Value, Rest(mut right): Rest<Value>) -> Result<Value, Error> {
    if left.kind() == ValueKind::String {
        right.insert(0, left);
        return state.apply_filter("format", &right);
    }
    state.env().compile_expression("left % right")?.eval(context! { left, right => right.first() })
}

fn integer(
    value: &Value,
    default: Option<Value>,
    base: Option<u32>,
    named: Kwargs,
) -> Result<Value, Error> {
    let default = default.or(named.get("default")?);
    let base = base.or(named.get("base")?);
    named.assert_all_used()?;
    if value.kind() == ValueKind::Bool {
        return Ok(u8::from(value.is_true()).into());
    }
    let text = text(value);
    let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
    let number = i64::from_str_radix(whole, base.unwrap_or(10).clamp(2, 36)).ok();
    let number = number.filter(|_| fraction.bytes().all(|byte| byte.is_ascii_digit()));
    Ok(number.map(Value::from).or(default).unwrap_or(0.into()))
}

/// Implements `truncate` with positional arguments, since minijinja's takes only named ones.
fn truncate(state: &State, value: &Value, Rest(args): Rest<Value>) -> Result<Value, Error> {
    let (plain, named): (&[Value], Kwargs) = from_args(&args)?;
    let given = named.args().map(|name| (name, named.peek(name).unwrap_or_default()));
    let all = ["length", "killwords", "end", "leeway"]
        .into_iter()
        .zip(plain.iter().cloned())
        .chain(given);
    minijinja_contrib::filters::truncate(state, value, all.collect())
}

fn join(items: &Value, separator: Option<&str>, named: Kwargs) -> Result<String, Error> {
    let attribute: Option<&str> = named.get("attribute")?;
    named.assert_all_used()?;
    let part =
        |item: Value| Ok(text(&attribute.map_or(Ok(item.clone()), |name| item.get_attr(name))?));
    Ok(items
        .try_iter()?
        .map(part)
        .collect::<Result<Vec<_>, Error>>()?
        .join(separator.unwrap_or_default()))
}
