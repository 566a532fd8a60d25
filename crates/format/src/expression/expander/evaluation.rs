//! Evaluates one expression of a template: explains its errors, tracks secrets through it, and
//! limits the size of its value.

use std::cell::Cell;

use indexmap::IndexMap;
use playbook_protocol::{MAX_DEPTH, MAX_NODES, Value};

use super::variables::insert_at;
use super::{Expander, Missing};
use crate::diagnostic::{Diagnostic, Span, shorten};
use crate::expression::bridge::{EvalError, Evaluated, Purpose};
use crate::expression::missing::{missing, not_data};
use crate::expression::references::{References, references};
use crate::expression::template::expression_span;
use crate::expression::world::{Unresolved, World};
use crate::expression::{bridge, secrecy, spelling};
use crate::yaml::Node;

const MAX_TEXT_BYTES: usize = 256 << 20;

impl Expander<'_> {
    /// Evaluates the expression `source` of `template`, and points any error at that expression.
    pub(super) fn expression(
        &mut self,
        source: &str,
        template: &Node,
        purpose: Purpose,
    ) -> Result<Node, Unresolved> {
        let had_secret = std::mem::take(&mut self.used_secret);
        let had_variable = std::mem::take(&mut self.used_variable);
        let mut value = self.evaluate_or_null(source, &template.span, purpose);
        if let Ok(value) = &mut value {
            value.span.is_sensitive |= self.used_secret || self.used_variable;
            if let Some(evaluated) = &mut self.evaluated {
                evaluated.insert(source.trim().into(), value.clone());
            }
        }
        self.has_met_secret |= self.used_secret;
        self.used_secret |= had_secret;
        self.used_variable |= had_variable;
        match value {
            Err(Unresolved::Error(mut error)) => {
                if error.span.as_ref() == Some(&template.span) {
                    error.span = Some(expression_span(template, source));
                }
                Err(if self.returns_errors || self.lenient {
                    Unresolved::Error(error)
                } else {
                    self.world.failed(*error)
                })
            }
            other => other,
        }
    }

    /// In `finally`, a result that was never produced is null, and so is an expression that fails
    /// without that result.
    fn evaluate_or_null(
        &mut self,
        source: &str,
        span: &Span,
        purpose: Purpose,
    ) -> Result<Node, Unresolved> {
        let references = references(source);
        let errors_are_null = references.paths.iter().any(|path| may_be_null(self.world, path));
        self.check_statuses(&references, span)?;
        match self.evaluate(source, &references, span, purpose, errors_are_null) {
            Err(Unresolved::Error(_) | Unresolved::Skipped(_)) if errors_are_null => {
                Ok(Node::from_value(span, &Value::Null))
            }
            value => value,
        }
    }

    /// Rejects a comparison with a status that does not exist, which would never change its
    /// outcome. An example is `status.fit != "failure"`.
    fn check_statuses(&self, references: &References, span: &Span) -> Result<(), Diagnostic> {
        let is_impossible = |text: &&String| !["ok", "failed", "skipped"].contains(&text.as_str());
        match references.statuses.iter().find(is_impossible) {
            Some(text) if !self.world.variable_names().iter().any(|name| name == "status") => {
                Err(Diagnostic::error(span, format!("a status is never `{text}`"))
                    .label("compare it with `ok`, `failed` or `skipped`"))
            }
            _ => Ok(()),
        }
    }

    fn evaluate(
        &mut self,
        source: &str,
        references: &References,
        span: &Span,
        purpose: Purpose,
        errors_are_null: bool,
    ) -> Result<Node, Unresolved> {
        let References { paths, is_path, handles_missing, .. } = references;
        let mut variables = IndexMap::new();
        // Every path is resolved, so that a mistake is found even beside an unknown value.
        let mut unknown = false;
        let mut skipped = None;
        for path in paths {
            match self.load_variable(path, &mut variables, span) {
                Err(Unresolved::Skipped(_)) if may_be_null(self.world, path) => {
                    insert_at(&path[..1], Node::new_map(span, []), &mut variables);
                }
                Err(Unresolved::Unknown) => unknown = true,
                Err(Unresolved::Skipped(id)) if *handles_missing => {
                    // `default` and `is defined` require all but the last key to exist.
                    insert_at(
                        &path[..(path.len() - 1).max(1)],
                        Node::new_map(span, []),
                        &mut variables,
                    );
                    skipped = Some(id);
                }
                other => other?,
            }
        }
        let cannot_evaluate = |why| {
            Diagnostic::error(span, format!("cannot evaluate `{}`: {why}", shorten(source, 80)))
        };
        if unknown {
            bridge::check_names(references).map_err(|error| cannot_evaluate(error.to_string()))?;
            return Err(Unresolved::Unknown);
        }
        let value_at = |path: &Vec<String>| {
            path[1..].iter().try_fold(variables.get(path[0].as_str())?, |node, key| node.child(key))
        };
        if let Some(error) = paths.iter().find_map(|path| not_data(path, &variables, span)) {
            return Err(error.into());
        }
        let mask = self.world.mask();
        let is_tainted = self.used_secret || secrecy::reads_secret(mask, references, value_at);
        let unread = Cell::new(None);
        let read = |query| {
            self.world.read(&query, span).map_err(|why| unread.set(Some((query, why)))).ok()
        };
        let evaluate =
            |purpose| bridge::evaluate(source, &variables, purpose, errors_are_null, &read, span);
        let value = match paths.first().filter(|_| *is_path).and_then(value_at) {
            Some(found) => Ok(found.clone()),
            None => evaluate(purpose).map(|Evaluated { value, warnings }| {
                for warning in warnings {
                    self.world.warn(warning, span);
                }
                let inputs = paths.iter().filter_map(value_at);
                let as_text = || Some(evaluate(Purpose::Spelling).ok()?.value);
                spelling::restore(value, inputs, references, span, as_text)
            }),
        };
        if let Some((query, why)) = unread.take() {
            self.missing = Some(Missing::File(query));
            bridge::check_names(references).map_err(|error| cannot_evaluate(error.to_string()))?;
            return Err(why);
        } else if let (Err(_), Some(id)) = (&value, skipped) {
            return Err(Unresolved::Skipped(id));
        }
        let mut value = value.map_err(|failed| {
            let absent = paths.iter().find(|path| value_at(path).is_none());
            self.missing = absent.and_then(|path| missing_variable(&path[0], &variables));
            match (failed, absent) {
                (EvalError::Other(why), None) if is_tainted => {
                    cannot_evaluate(secrecy::without_values(&why))
                }
                (EvalError::Other(why), None) => cannot_evaluate(why),
                (_, Some(path)) => missing(self.world, path, &variables, span),
                (_, None) => {
                    Diagnostic::error(span, format!("`{}` has no value", shorten(source, 80)))
                        .label("check its keys and indices, or add `| default(...)`")
                }
            }
        })?;
        if is_tainted {
            let has_short_part =
                secrecy::mask_computed(mask, &value, source, paths.iter().filter_map(value_at));
            value.span.is_private |= has_short_part;
            self.used_secret |= mask.holds_secret(&value);
        }
        let is_private = |path: &Vec<String>| {
            variables
                .get(path[0].as_str())
                .is_some_and(|root| secrecy::reaches_private(root, &path[1..]))
        };
        value.span.is_private |= self.world.has_private_values() && paths.iter().any(is_private);
        // A value of a sweep is expanded already, and has only its mark to show where it came from.
        self.used_variable |= paths.iter().any(|path| {
            let root = variables.get(path[0].as_str());
            root.is_some_and(|root| secrecy::reaches_sensitive(root, &path[1..]))
        });
        self.count_towards_limits(&value).ok_or_else(|| past_the_limits(span))?;
        Ok(value)
    }

    /// Counts `node` towards the limits, and returns `None` past one. A few values that repeat each
    /// other could otherwise fill the memory.
    fn count_towards_limits(&mut self, node: &Node) -> Option<()> {
        let summary = node.summary();
        self.nodes += summary.nodes as usize;
        self.text_bytes += summary.text_bytes as usize;
        let is_shallow = usize::from(summary.depth) <= MAX_DEPTH;
        (is_shallow && self.nodes <= MAX_NODES && self.text_bytes <= MAX_TEXT_BYTES).then_some(())
    }
}

/// The list of the command line's words counts as missing, since it only stands in for a variable
/// `args` that other steps may have.
fn missing_variable(name: &str, variables: &IndexMap<&str, Node>) -> Option<Missing> {
    let is_missing = variables.get(name).is_none_or(|value| name == "args" && value.is_list());
    is_missing.then(|| Missing::Variable(name.into()))
}

fn past_the_limits(span: &Span) -> Diagnostic {
    let limits = format!("{MAX_NODES} values, {} MiB or depth {MAX_DEPTH}", MAX_TEXT_BYTES >> 20);
    Diagnostic::error(span, format!("the values of expressions are past the limit of {limits}"))
}

/// Whether `path` leads into a result whose missing parts count as null.
fn may_be_null(world: &dyn World, path: &[String]) -> bool {
    matches!(path, [root, id, ..] if root == "steps" && world.missing_result_is_null(id))
}
