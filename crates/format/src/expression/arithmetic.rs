//! `+`, `-`, `*` and their like, for numbers, texts that spell numbers, other texts and lists.

use minijinja::machinery::ast::BinOpKind;
use minijinja::value::ValueKind;
use minijinja::{Error, State, Value};

use super::compare::{formatted_number, invalid, is_list, items, show};
use super::evaluation_state::{EvaluationState, size};
use super::number::{Number, is_formatted};

/// One side of an operator.
pub struct Operand {
    pub value: Value,
    /// Whether the operand is a quoted literal, which counts as text even if it spells a number.
    pub is_quoted: bool,
}

impl Operand {
    fn number(&self) -> Option<Number> {
        match self.value.kind() {
            ValueKind::Bool => Number::of(&u8::from(self.value.is_true()).into()),
            _ => Number::of(&self.value).filter(|_| !self.is_quoted),
        }
    }

    fn formatted_number(&self) -> Option<&str> {
        self.value.as_str().filter(|text| !self.is_quoted && is_formatted(text))
    }
}

impl From<Value> for Operand {
    fn from(value: Value) -> Self {
        Self { value, is_quoted: false }
    }
}

pub fn apply(
    state: &State,
    operator: BinOpKind,
    left: &Operand,
    right: &Operand,
) -> Result<Value, Error> {
    let texts = left.value.as_str().zip(right.value.as_str());
    let first = &left.value;
    let second = &right.value;
    // `+` would join such texts, and `*` would repeat them.
    let is_numeric = |side: &Operand| side.formatted_number().is_some() || side.number().is_some();
    if let Some(text) = left.formatted_number().or(right.formatted_number())
        && is_numeric(left)
        && is_numeric(right)
    {
        return Err(formatted_number(text));
    }
    match (operator, left.number(), right.number()) {
        (BinOpKind::Add, Some(_), Some(_)) if texts.is_some() => Err(invalid(format!(
            "`+` could add or join {} and {}; write `~` to join them, or put `| float` or `| int` after one",
            show(first),
            show(second)
        ))),
        (_, Some(left), Some(right)) => calculate(operator, &left, &right),
        (BinOpKind::Add, ..) if texts.is_some() => Ok(format!("{first}{second}").into()),
        (BinOpKind::Add, ..) if is_list(first) && is_list(second) => {
            Ok([items(first), items(second)].concat().into())
        }
        (BinOpKind::Mul, None, Some(times)) => repeat(state, first, &times),
        (BinOpKind::Mul, Some(times), None) => repeat(state, second, &times),
        _ => Err(invalid(format!(
            "`{}` does not work on {} and {}",
            sign(operator),
            show(first),
            show(second)
        ))),
    }
}

pub fn calculate(operator: BinOpKind, left: &Number, right: &Number) -> Result<Value, Error> {
    let a = left.float();
    let b = right.float();
    if b == 0.0 && matches!(operator, BinOpKind::Div | BinOpKind::FloorDiv | BinOpKind::Rem) {
        return Err(invalid("it divides by zero"));
    }
    let is_fraction =
        matches!(operator, BinOpKind::Div) || matches!(operator, BinOpKind::Pow) && b < 0.0;
    if left.is_whole() && right.is_whole() && !is_fraction {
        let whole = left.integer().zip(right.integer()).and_then(|(a, b)| match operator {
            BinOpKind::Add => a.checked_add(b),
            BinOpKind::Sub => a.checked_sub(b),
            BinOpKind::Mul => a.checked_mul(b),
            BinOpKind::FloorDiv => a.checked_div_euclid(b),
            BinOpKind::Rem => a.checked_rem_euclid(b),
            _ => a.checked_pow(b.try_into().ok()?),
        });
        let whole = whole
            .ok_or_else(|| invalid(format!("`{}` passes the limit of 127 bits", sign(operator))))?;
        return Ok(i64::try_from(whole).map_or_else(|_| whole.into(), Value::from));
    }
    Ok(Value::from(match operator {
        BinOpKind::Add => a + b,
        BinOpKind::Sub => a - b,
        BinOpKind::Mul => a * b,
        BinOpKind::Div => a / b,
        BinOpKind::FloorDiv => a.div_euclid(b),
        BinOpKind::Rem => a.rem_euclid(b),
        _ => a.powf(b),
    }))
}

fn repeat(state: &State, value: &Value, times: &Number) -> Result<Value, Error> {
    let times = times.integer().and_then(|times| usize::try_from(times).ok());
    match (times, value.as_str()) {
        (Some(times), Some(text)) => {
            EvaluationState::of(state).spend(times, text.len())?;
            Ok(text.repeat(times).into())
        }
        (Some(times), None) if is_list(value) => {
            EvaluationState::of(state).spend(times, size(value))?;
            Ok(std::iter::repeat_n(items(value), times).flatten().collect())
        }
        (None, _) if is_list(value) || value.as_str().is_some() => {
            Err(invalid(format!("`*` repeats {} only a whole number of times", show(value))))
        }
        _ => Err(invalid(format!("`*` does not work on {}", show(value)))),
    }
}

fn sign(operator: BinOpKind) -> &'static str {
    match operator {
        BinOpKind::Add => "+",
        BinOpKind::Sub => "-",
        BinOpKind::Mul => "*",
        BinOpKind::Div => "/",
        BinOpKind::FloorDiv => "//",
        BinOpKind::Rem => "%",
        _ => "**",
    }
}
