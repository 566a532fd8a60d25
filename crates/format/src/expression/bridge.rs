//! Between our trees and minijinja's values. A list or mapping crosses as a reference, so that an
//! expression pays only for what it looks at.

use std::fmt;
use std::sync::Arc;

use indexmap::IndexMap;
use minijinja::machinery::parse_expr;
use minijinja::value::{Enumerator, Object, ObjectRepr, ValueKind};
use minijinja::{Error, ErrorKind, Value};
use playbook_protocol::{MAX_DEPTH, MAX_NODES, Value as Data};

use super::compare;
use super::compare::{invalid, require};
use super::filters::ENVIRONMENT;
use super::interpreter::Interpreter;
use super::number::Number;
use super::references::References;
use super::tally::Tally;
use crate::diagnostic::Span;
use crate::yaml::{Entry, Kind, Node};

/// minijinja's parser recurses once for each operator.
const MAX_SOURCE: usize = 4 << 10;

/// What an expression is evaluated for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Value,
    /// Each scalar comes in as it is spelled, so that the spelling of the value can be told.
    Spelling,
    /// The value is whether the expression holds.
    Condition,
}

pub enum Failed {
    /// Something that it needs has no value.
    Undefined,
    Other(String),
}

/// What is wrong with an expression whatever its variables hold.
#[derive(Debug, thiserror::Error)]
pub enum CheckError {
    #[error("it is over the limit of {MAX_SOURCE} bytes")]
    TooLong,
    #[error("{}", describe(.0))]
    Syntax(#[source] minijinja::Error),
    #[error("there is no filter `{0}`")]
    UnknownFilter(String),
    #[error("there is no test `{0}`")]
    UnknownTest(String),
}

pub fn check_syntax(source: &str) -> Result<(), CheckError> {
    if source.len() > MAX_SOURCE {
        return Err(CheckError::TooLong);
    }
    parse_expr(source).map(drop).map_err(CheckError::Syntax)
}

/// minijinja looks a filter or test up only as it applies it, which may be hours into the run.
pub fn check_names(references: &References) -> Result<(), CheckError> {
    for (sign, name) in &references.applied {
        let trial = format!("trial {sign} {name}");
        let tried = ENVIRONMENT
            .compile_expression(&trial)
            .and_then(|trial| trial.eval(minijinja::context! { trial => () }));
        match tried.map_err(|error| error.kind()) {
            Err(ErrorKind::UnknownFilter) => return Err(CheckError::UnknownFilter(name.clone())),
            Err(ErrorKind::UnknownTest) => return Err(CheckError::UnknownTest(name.clone())),
            _ => {}
        }
    }
    Ok(())
}

/// The value, and the warnings that came up on the way. `excuses` is as in `Interpreter`.
pub fn evaluate(
    source: &str,
    variables: &IndexMap<&str, Node>,
    purpose: Purpose,
    excuses: bool,
    span: &Span,
) -> Result<(Node, Vec<String>), Failed> {
    let as_text = purpose == Purpose::Spelling;
    let variables = variables.iter().map(|(name, node)| (*name, value(node, as_text))).collect();
    let state = ENVIRONMENT.empty_state();
    let interpreter = Interpreter { state: &state, variables, excuses };
    let expression = parse_expr(source)?;
    let evaluated = match purpose {
        Purpose::Condition => interpreter.condition(&expression)?.into(),
        _ => interpreter.value(&expression)?,
    };
    Ok((node(&evaluated, span, 0, &mut 0)?, Tally::of(&state).take_warnings()))
}

/// Whether a value counts as true. A template, which is not known yet, may hold.
pub fn holds(condition: &Node) -> bool {
    compare::holds(&value(condition, false))
}

/// The value of `key` in a mapping as it was written, which tells `3.1` from `3.10`.
pub fn spelled(mapping: &Value, key: &Value) -> String {
    let written =
        mapping.downcast_object_ref().and_then(|Tree(tree, _)| tree.child(&key.to_string()));
    written.map_or_else(
        || mapping.get_item(key).unwrap_or_default().to_string(),
        |node| node.spelled().into(),
    )
}

impl From<Error> for Failed {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::UndefinedError => Self::Undefined,
            _ => Self::Other(describe(&error)),
        }
    }
}

fn describe(error: &Error) -> String {
    match (error.kind(), error.detail()) {
        (ErrorKind::SyntaxError | ErrorKind::InvalidOperation, Some(detail)) => detail.into(),
        (kind, Some(detail)) => format!("{kind} ({detail})"),
        (kind, None) => kind.to_string(),
    }
}

fn value(node: &Node, as_text: bool) -> Value {
    let Kind::Scalar(scalar) = &node.kind else {
        return Value::from_object(Tree(node.clone(), as_text));
    };
    match scalar.value() {
        Data::NotData(why) => invalid(format!("a part of a result is not data: {why}")).into(),
        _ if as_text => Arc::clone(&scalar.text).into(),
        Data::Null => ().into(),
        Data::Bool(flag) => flag.into(),
        Data::Int(number) => number.into(),
        Data::BigInt(digits) => {
            Number::parse(&digits).map(|number| number.to_value()).unwrap_or_default()
        }
        Data::Float(number) => number.into(),
        _ => Arc::clone(&scalar.text).into(),
    }
}

fn node(value: &Value, span: &Span, depth: usize, nodes: &mut usize) -> Result<Node, Failed> {
    *nodes += 1;
    if depth > MAX_DEPTH || *nodes > MAX_NODES {
        return Err(Failed::Other(format!(
            "its value is past the limit of depth {MAX_DEPTH} or of {MAX_NODES} values"
        )));
    }
    if let Some(Tree(tree, _)) = value.downcast_object_ref() {
        return Ok(tree.clone());
    }
    let mut inner = |value: &Value| node(value, span, depth + 1, nodes);
    let items = || value.try_iter();
    let scalar = match require(value)?.kind() {
        ValueKind::Seq | ValueKind::Iterable => {
            return Ok(Node::new_list(
                span,
                items()?.map(|item| inner(&item)).collect::<Result<Vec<_>, _>>()?,
            ));
        }
        ValueKind::Map => {
            let entry = |key: Value| match (
                inner(&key)?,
                inner(&value.get_item(&key).unwrap_or_default())?,
            ) {
                (key, _) if key.scalar_type().is_none() => {
                    Err(Failed::Other("a key must be a scalar".into()))
                }
                (key, value) => Ok(Entry { key, value }),
            };
            return Ok(Node::new_map(span, items()?.map(entry).collect::<Result<Vec<_>, _>>()?));
        }
        ValueKind::None => Data::Null,
        ValueKind::Bool => Data::Bool(value.is_true()),
        ValueKind::Number if value.is_integer() => Data::integer(&value.to_string()),
        ValueKind::Number => Data::Float(value.clone().try_into().unwrap_or(f64::NAN)),
        ValueKind::String => Data::Text(value.to_string()),
        _ => return Err(Failed::Other(format!("its value, {value}, is not data"))),
    };
    Ok(Node::from_value(span, &scalar))
}

struct Tree(Node, bool);

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.spelled())
    }
}

impl Object for Tree {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        if self.0.is_map() { ObjectRepr::Map } else { ObjectRepr::Seq }
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let found = match (&self.0.kind, key.as_str()) {
            (Kind::List(items), _) => items.get(key.as_usize()?),
            (_, Some(name)) => self.0.child(name),
            _ => self
                .0
                .entries()
                .iter()
                .find(|entry| value(&entry.key, false) == *key)
                .map(|entry| &entry.value),
        };
        Some(value(found?, self.1))
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        match &self.0.kind {
            Kind::Map(entries) => {
                Enumerator::Values(entries.iter().map(|entry| value(&entry.key, false)).collect())
            }
            _ => Enumerator::Seq(self.0.items().len()),
        }
    }
}
