//! Evaluates minijinja's syntax tree. minijinja's own interpreter orders any two values by their
//! types, so that every text is greater than every number, and offers no way to change an operator.

use std::cmp::Ordering;

use indexmap::IndexMap;
use minijinja::machinery::ast;
use minijinja::machinery::ast::{BinOpKind, CallArg, CallType, CompareOpKind, Expr, UnaryOpKind};
use minijinja::value::{Kwargs, ValueKind};
use minijinja::{Error, ErrorKind, State, Value};

use super::arithmetic::Operand;
use super::compare::{invalid, is_list, require, show};
use super::files::FileQuery;
use super::filters::ENVIRONMENT;
use super::number::Number;
use super::{arithmetic, compare, filters};

pub struct Interpreter<'a> {
    pub state: &'a State<'a, 'a>,
    pub variables: IndexMap<&'a str, Value>,
    /// Whether a subexpression that fails counts as null, so that the rest is still evaluated.
    pub errors_are_null: bool,
    pub read: &'a dyn Fn(FileQuery) -> Result<Value, Error>,
}

impl Interpreter<'_> {
    /// Whether `expression` is true. In a condition, `or` skips a text such as `false`. Elsewhere
    /// `or` keeps that text, as `mode or "on"` must.
    pub fn condition(&self, expression: &Expr) -> Result<bool, Error> {
        match expression {
            Expr::BinOp(both) if matches!(both.op, BinOpKind::ScOr) => {
                Ok(self.condition(&both.left)? || self.condition(&both.right)?)
            }
            Expr::BinOp(both) if matches!(both.op, BinOpKind::ScAnd) => {
                Ok(self.condition(&both.left)? && self.condition(&both.right)?)
            }
            other => Ok(compare::holds(&self.defined(other)?)),
        }
    }

    /// Evaluates `expression`. The value may be undefined, for `default` and `is defined` to see.
    pub fn value(&self, expression: &Expr) -> Result<Value, Error> {
        let value = self.unsigned(expression).and_then(|value| {
            (0..misplaced_signs(expression)).try_fold(value, |value, _| self.negated(&value))
        });
        if self.errors_are_null { Ok(value.unwrap_or_default()) } else { value }
    }

    /// Evaluates the container in `container.key` or `container[key]`, without a leading minus.
    fn container(&self, expression: &Expr) -> Result<Value, Error> {
        match expression {
            Expr::UnaryOp(unary) if matches!(unary.op, UnaryOpKind::Neg) => {
                self.container(&unary.expr)
            }
            other => self.unsigned(other),
        }
    }

    fn negated(&self, value: &Value) -> Result<Value, Error> {
        let operand = Operand::from(require(value)?.clone());
        arithmetic::apply(self.state, BinOpKind::Sub, &Value::from(0).into(), &operand)
            .map_err(|_| invalid(format!("`-` does not work on {}", show(value))))
    }

    /// Evaluates `expression` without the signs that `misplaced_signs` counts.
    fn unsigned(&self, expression: &Expr) -> Result<Value, Error> {
        let value = match expression {
            Expr::Var(variable) => self.variables.get(variable.id).cloned().unwrap_or_default(),
            Expr::Const(constant) => constant.value.clone(),
            Expr::GetAttr(get) => self.container(&get.expr)?.get_attr(get.name)?,
            Expr::GetItem(get) => {
                item(&self.container(&get.expr)?, &self.defined(&get.subscript_expr)?)?
            }
            Expr::Slice(slice) => self.slice(slice)?,
            Expr::UnaryOp(unary) => match unary.op {
                UnaryOpKind::Not => (!self.condition(&unary.expr)?).into(),
                UnaryOpKind::Neg => self.negated(&self.value(&unary.expr)?)?,
            },
            Expr::BinOp(binary) => self.binary(binary)?,
            Expr::Compare(chain) => self.chain(chain)?.into(),
            Expr::IfExpr(choice) => match &choice.false_expr {
                _ if self.condition(&choice.test_expr)? => self.value(&choice.true_expr)?,
                Some(otherwise) => self.value(otherwise)?,
                // Only minijinja can make the undefined value that counts as empty text.
                None => ENVIRONMENT.compile_expression("0 if false")?.eval(())?,
            },
            Expr::Filter(filter) => {
                let arguments = self.arguments(filter.expr.as_ref(), &filter.args)?;
                self.state.apply_filter(filter.name, &arguments)?
            }
            Expr::Test(test) if self.errors_are_null && test.name == "none" => {
                self.defined(&test.expr)?.is_none().into()
            }
            Expr::Test(test) => self
                .state
                .perform_test(test.name, &self.arguments(Some(&test.expr), &test.args)?)?
                .into(),
            Expr::Call(call) => self.call(call)?,
            Expr::List(list) => list
                .items
                .iter()
                .map(|item| self.value(item))
                .collect::<Result<Vec<_>, _>>()?
                .into(),
            Expr::Map(map) => {
                let entry = |(key, value)| Ok((self.defined(key)?, self.value(value)?));
                map.keys.iter().zip(&map.values).map(entry).collect::<Result<Value, Error>>()?
            }
        };
        if value.kind() == ValueKind::Invalid {
            require(&value)?;
        }
        Ok(value)
    }

    /// Like `value`, but an undefined value is an error, or null with `errors_are_null`.
    fn defined(&self, expression: &Expr) -> Result<Value, Error> {
        match self.value(expression)? {
            missing if self.errors_are_null && missing.is_undefined() => Ok(().into()),
            value => require(&value).cloned(),
        }
    }

    fn binary(&self, ast::BinOp { op, left, right }: &ast::BinOp) -> Result<Value, Error> {
        let comparison = match op {
            BinOpKind::ScAnd | BinOpKind::ScOr => {
                let first = self.defined(left)?;
                let decides = match op {
                    BinOpKind::ScAnd => !compare::holds(&first),
                    _ => first.is_true(),
                };
                return if decides { Ok(first) } else { self.value(right) };
            }
            BinOpKind::Concat => {
                let [left, right] =
                    [left, right].map(|side| match filters::text(&self.value(side)?) {
                        Err(_) if self.errors_are_null => Ok("null".into()),
                        text => text,
                    });
                return Ok((left? + &right?).into());
            }
            BinOpKind::Eq => CompareOpKind::Eq,
            BinOpKind::Ne => CompareOpKind::Ne,
            BinOpKind::Lt => CompareOpKind::Lt,
            BinOpKind::Lte => CompareOpKind::Lte,
            BinOpKind::Gt => CompareOpKind::Gt,
            BinOpKind::Gte => CompareOpKind::Gte,
            BinOpKind::In => CompareOpKind::In,
            _ => {
                return arithmetic::apply(
                    self.state,
                    *op,
                    &self.operand(left)?,
                    &self.operand(right)?,
                );
            }
        };
        Ok(passes(comparison, &self.defined(left)?, &self.defined(right)?)?.into())
    }

    fn operand(&self, expression: &Expr) -> Result<Operand, Error> {
        let value = self.defined(expression)?;
        Ok(Operand {
            is_quoted: matches!(expression, Expr::Const(_)) && value.as_str().is_some(),
            value,
        })
    }

    /// Evaluates a chained comparison, such as `0 < loss < 1`.
    fn chain(&self, chain: &ast::Compare) -> Result<bool, Error> {
        let mut left = self.defined(&chain.expr)?;
        for link in &chain.ops {
            let right = self.defined(&link.expr)?;
            if !passes(link.op, &left, &right)? {
                return Ok(false);
            }
            left = right;
        }
        Ok(true)
    }

    fn call(&self, call: &ast::Call) -> Result<Value, Error> {
        let mut arguments = self.arguments(None, &call.args)?;
        match call.identify_call() {
            CallType::Function(name) => {
                if let Some(query) = FileQuery::of_call(name, &arguments)? {
                    return (self.read)(query);
                } else if name == "range" {
                    arguments = arguments.iter().map(as_index).collect();
                }
                let unknown =
                    || Error::new(ErrorKind::UnknownFunction, format!("{name} is unknown"));
                self.state.lookup(name).ok_or_else(unknown)?.call(self.state, &arguments)
            }
            CallType::Method(object, name) => {
                self.defined(object)?.call_method(self.state, name, &arguments)
            }
            CallType::Object(_) => Err(invalid("only a function can be called")),
        }
    }

    /// Evaluates `first`, then the positional arguments, and last the named arguments as one value.
    fn arguments(&self, first: Option<&Expr>, rest: &[CallArg]) -> Result<Vec<Value>, Error> {
        let mut values = Vec::from_iter(first.map(|first| self.value(first)).transpose()?);
        let mut named = Vec::new();
        for argument in rest {
            match argument {
                CallArg::Pos(argument) => values.push(self.value(argument)?),
                CallArg::PosSplat(list) => values.extend(self.defined(list)?.try_iter()?),
                CallArg::Kwarg(name, argument) => {
                    named.push(((*name).to_owned(), self.defined(argument)?));
                }
                CallArg::KwargSplat(mapping) => {
                    let mapping = self.defined(mapping)?;
                    for name in mapping.try_iter()? {
                        named.push((name.to_string(), mapping.get_item(&name)?));
                    }
                }
            }
        }
        if !named.is_empty() {
            values.push(Kwargs::from_iter(named).into());
        }
        Ok(values)
    }

    /// Slices a text or a list, as Python does.
    fn slice(&self, slice: &ast::Slice) -> Result<Value, Error> {
        let bound = |bound: &Option<Expr>| match bound
            .as_ref()
            .map(|bound| self.defined(bound))
            .transpose()?
        {
            Some(value) if !value.is_none() => i64::try_from(as_index(&value)).map(Some),
            _ => Ok(None),
        };
        let whole = self.defined(&slice.expr)?;
        let start = bound(&slice.start)?;
        let end = bound(&slice.stop)?;
        let step = bound(&slice.step)?;
        match (whole.as_str(), step.unwrap_or(1)) {
            (_, 0) => Err(invalid("the step of a slice cannot be 0")),
            (Some(text), step) => {
                Ok(String::from_iter(slice_items(text.chars().collect(), start, end, step)).into())
            }
            (None, step) if is_list(&whole) => {
                Ok(slice_items(compare::items(&whole), start, end, step).into())
            }
            _ => Err(invalid(format!("{} cannot be sliced", show(&whole)))),
        }
    }
}

/// Counts the minus signs that belong before a whole path. minijinja parses `-a.b` as `(-a).b`.
fn misplaced_signs(expression: &Expr) -> usize {
    let mut container = match expression {
        Expr::GetAttr(get) => &get.expr,
        Expr::GetItem(get) => &get.expr,
        _ => return 0,
    };
    let mut signs = 0;
    while let Expr::UnaryOp(unary) = container
        && matches!(unary.op, UnaryOpKind::Neg)
    {
        signs += 1;
        container = &unary.expr;
    }
    signs + misplaced_signs(container)
}

fn passes(comparison: CompareOpKind, left: &Value, right: &Value) -> Result<bool, Error> {
    let ordered =
        |accepts: fn(Ordering) -> bool| Ok(compare::order(left, right)?.is_some_and(accepts));
    match comparison {
        CompareOpKind::Eq => Ok(compare::equal(left, right)),
        CompareOpKind::Ne => Ok(!compare::equal(left, right)),
        CompareOpKind::Lt => ordered(Ordering::is_lt),
        CompareOpKind::Lte => ordered(Ordering::is_le),
        CompareOpKind::Gt => ordered(Ordering::is_gt),
        CompareOpKind::Gte => ordered(Ordering::is_ge),
        CompareOpKind::In => compare::contains(right, left),
        CompareOpKind::NotIn => compare::contains(right, left).map(|found| !found),
    }
}

/// Converts a text that spells a whole number to that number. Any other value stays as it is.
fn as_index(value: &Value) -> Value {
    Number::of(value)
        .filter(Number::is_whole)
        .map_or_else(|| value.clone(), |whole| whole.to_value())
}

fn item(container: &Value, key: &Value) -> Result<Value, Error> {
    container.get_item(&if is_list(container) { as_index(key) } else { key.clone() })
}

fn slice_items<T>(mut items: Vec<T>, start: Option<i64>, end: Option<i64>, step: i64) -> Vec<T> {
    let length = items.len();
    // A negative step counts from the end, so the list is reversed and the bounds are mirrored.
    let position = |bound: i64| {
        let bound = if step < 0 { !bound } else { bound };
        let distance = usize::try_from(bound.unsigned_abs()).unwrap_or(usize::MAX);
        if bound < 0 { length.saturating_sub(distance) } else { distance }
    };
    if step < 0 {
        items.reverse();
    }
    items.truncate(end.map_or(length, position));
    let stride = usize::try_from(step.unsigned_abs()).unwrap_or(usize::MAX);
    items.into_iter().skip(start.map_or(0, position)).step_by(stride).collect()
}
