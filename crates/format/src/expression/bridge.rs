//! Converts between YAML nodes and minijinja's values. A list or mapping is passed by reference, so
//! an expression pays only for the parts that it reads.

use std::fmt;
use std::sync::Arc;

use indexmap::IndexMap;
use minijinja::machinery::parse_expr;
use minijinja::value::{Enumerator, Object, ObjectRepr, ValueKind};
use minijinja::{Error, ErrorKind, Value};
use playbook_protocol::{MAX_DEPTH, MAX_NODES, Value as Data};

use super::compare;
use super::compare::{invalid, require};
use super::evaluation_state::EvaluationState;
use super::files::FileQuery;
use super::filters::ENVIRONMENT;
use super::interpreter::Interpreter;
use super::number::Number;
use super::references::References;
use crate::diagnostic::Span;
use crate::yaml::{Entry, Kind, Node};

/// The longest expression, in bytes. minijinja's parser recurses once for each operator.
const MAX_SOURCE_BYTES: usize = 4 << 10;

/// What an expression is evaluated for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Value,
    /// Each scalar enters as the text that was written, to find how the value should be spelled.
    Spelling,
    /// The value is whether the expression holds.
    Condition,
}

/// The value of an expression, and the warnings that its evaluation raised.
pub struct Evaluated {
    pub value: Node,
    pub warnings: Vec<String>,
}

/// Why an expression could not be evaluated.
pub enum EvalError {
    /// The expression needs a value that is absent.
    Undefined,
    Other(String),
}

/// What is wrong with an expression whatever its variables hold.
#[derive(Debug, thiserror::Error)]
pub enum CheckError {
    #[error("it is over the limit of {MAX_SOURCE_BYTES} bytes")]
    TooLong,
    #[error("{}", describe(.0))]
    Syntax(#[source] minijinja::Error),
    #[error("there is no filter `{0}`")]
    UnknownFilter(String),
    #[error("there is no test `{0}`")]
    UnknownTest(String),
}

pub fn check_syntax(source: &str) -> Result<(), CheckError> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(CheckError::TooLong);
    }
    parse_expr(source).map(drop).map_err(CheckError::Syntax)
}

/// Checks that each filter and test exists. minijinja looks one up only when applying it, which may
/// be hours into the run.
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

/// Evaluates `source`. See `Interpreter` for `errors_are_null`. `read` answers the calls of `table`
/// and `glob`, and keeps the reason if it has no answer.
pub fn evaluate(
    source: &str,
    variables: &IndexMap<&str, Node>,
    purpose: Purpose,
    errors_are_null: bool,
    read: &dyn Fn(FileQuery) -> Option<Node>,
    span: &Span,
) -> Result<Evaluated, EvalError> {
    let as_text = purpose == Purpose::Spelling;
    let variables = variables.iter().map(|(name, node)| (*name, to_value(node, as_text))).collect();
    let state = ENVIRONMENT.empty_state();
    let read = |query| {
        read(query).map(|node| to_value(&node, as_text)).ok_or_else(|| invalid("a file is unread"))
    };
    let interpreter = Interpreter { state: &state, variables, errors_are_null, read: &read };
    let expression = parse_expr(source)?;
    let evaluated = match purpose {
        Purpose::Condition => interpreter.condition(&expression)?.into(),
        _ => interpreter.value(&expression)?,
    };
    Ok(Evaluated {
        value: to_node(&evaluated, span, 0, &mut 0)?,
        warnings: EvaluationState::of(&state).take_warnings(),
    })
}

/// Whether a value counts as true. A template is not known yet, so it may be true.
pub fn holds(condition: &Node) -> bool {
    compare::holds(&to_value(condition, false))
}

/// The value of `key` in a mapping as it was written, so that `3.1` differs from `3.10`.
pub fn spelled(mapping: &Value, key: &Value) -> String {
    let written = mapping
        .downcast_object_ref()
        .and_then(|object: &NodeObject| object.node.child(&key.to_string()));
    written.map_or_else(
        || mapping.get_item(key).unwrap_or_default().to_string(),
        |node| node.spelled().into(),
    )
}

impl From<Error> for EvalError {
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

fn to_value(node: &Node, as_text: bool) -> Value {
    let Kind::Scalar(scalar) = &node.kind else {
        return Value::from_object(NodeObject { node: node.clone(), as_text });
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

fn to_node(value: &Value, span: &Span, depth: usize, nodes: &mut usize) -> Result<Node, EvalError> {
    *nodes += 1;
    if depth > MAX_DEPTH || *nodes > MAX_NODES {
        return Err(EvalError::Other(format!(
            "its value is past the limit of depth {MAX_DEPTH} or of {MAX_NODES} values"
        )));
    }
    if let Some(NodeObject { node, .. }) = value.downcast_object_ref() {
        return Ok(node.clone());
    }
    let mut inner = |value: &Value| to_node(value, span, depth + 1, nodes);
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
                    Err(EvalError::Other("a key must be a scalar".into()))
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
        _ => return Err(EvalError::Other(format!("its value, {value}, is not data"))),
    };
    Ok(Node::from_value(span, &scalar))
}

/// A list or mapping as a minijinja object.
struct NodeObject {
    node: Node,
    /// Whether scalars are read as the text that was written.
    as_text: bool,
}

impl fmt::Debug for NodeObject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.node.spelled())
    }
}

impl Object for NodeObject {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        if self.node.is_map() { ObjectRepr::Map } else { ObjectRepr::Seq }
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let found = match (&self.node.kind, key.as_str()) {
            (Kind::List(items), _) => items.get(key.as_usize()?),
            (_, Some(name)) => self.node.child(name),
            _ => self
                .node
                .entries()
                .iter()
                .find(|entry| to_value(&entry.key, false) == *key)
                .map(|entry| &entry.value),
        };
        Some(to_value(found?, self.as_text))
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        match &self.node.kind {
            Kind::Map(entries) => Enumerator::Values(
                entries.iter().map(|entry| to_value(&entry.key, false)).collect(),
            ),
            _ => Enumerator::Seq(self.node.items().len()),
        }
    }
}
