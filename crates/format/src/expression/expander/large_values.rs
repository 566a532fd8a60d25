//! Lets the tasks of a run share the value of a large variable that holds expressions. The value
//! stands while each lookup that led to it still gets the same answer.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use indexmap::IndexMap;

use super::{Bindings, Expander};
use crate::diagnostic::{Diagnostic, Span};
use crate::expression::{FileQuery, Root, Unresolved, World};
use crate::mask::Mask;
use crate::yaml::{Entry, Kind, Node};

/// Past this many variables, most are those of a single task, and all are forgotten.
const MAX_VARIABLES: usize = 1024;

/// The variables that have expanded to a large value, by the address of the variable as written.
#[derive(Default)]
pub struct LargeValues(RefCell<HashMap<usize, LargeVariable>>);

struct LargeVariable {
    /// Keeps the variable alive, so that no other node gets its address.
    _written: Node,
    last: Option<Rc<Recording>>,
}

/// One expansion of a variable, with all that it has looked up.
struct Recording {
    answers: Vec<(Lookup, Option<Node>)>,
    value: Node,
    used_variable: bool,
    /// A value that is computed from a secret is masked, so a new secret calls for a new expansion.
    secrets: usize,
}

#[derive(PartialEq, Eq, Hash)]
enum Lookup {
    Variable(String),
    Provided(Root, String),
    File(FileQuery),
}

impl Expander<'_> {
    /// Like `expand`, for the value of a variable.
    pub(super) fn expand_variable(&mut self, written: &Node) -> Result<Node, Unresolved> {
        let is_evaluated = written.has_templates()
            && self.world.bindings().is_none_or(|bindings| !bindings.covers(written));
        let Some(shared) = self.world.large_values().filter(|_| is_evaluated) else {
            return self.expand(written);
        };
        let known = shared.0.borrow().get(&written.address()).map(|known| known.last.clone());
        let recording = match known {
            Some(Some(last)) if last.still_holds(self.world, &written.span) => Some(last),
            Some(_) if !self.is_recording => self.record(written).map(Rc::new),
            _ => None,
        };
        let value = match &recording {
            Some(recording) => {
                self.used_variable |= recording.used_variable;
                recording.value.clone()
            }
            None => self.expand(written)?,
        };
        if value.is_large() && !value.has_templates() && !self.is_recording {
            let mut shared = shared.0.borrow_mut();
            if shared.len() >= MAX_VARIABLES {
                shared.clear();
            }
            let variable = LargeVariable { _written: written.clone(), last: recording };
            shared.insert(written.address(), variable);
        }
        Ok(value)
    }

    /// Expands `written` with an empty cache, so that every lookup is seen. Returns `None` if there
    /// is no value that other tasks may share. The usual expansion then reports any error.
    fn record(&self, written: &Node) -> Option<Recording> {
        let secrets = self.world.mask().pattern_count();
        let recorder =
            Recorder { world: self.world, answers: RefCell::default(), is_whole: Cell::new(true) };
        let mut expander = Expander::new(&recorder);
        expander.is_recording = true;
        expander.stack.clone_from(&self.stack);
        let value = expander.expand(written).ok()?;
        let Expander { used_secret, used_variable, used_binding, .. } = expander;
        let is_shareable =
            recorder.is_whole.get() && !used_secret && !used_binding && !value.has_templates();
        let answers = recorder.answers.take().into_iter().collect();
        is_shareable.then_some(Recording { answers, value, used_variable, secrets })
    }
}

impl Recording {
    fn still_holds(&self, world: &dyn World, span: &Span) -> bool {
        let has_same_answer = |(lookup, old): &(Lookup, Option<Node>)| {
            let new = match lookup {
                Lookup::Variable(name) => world.variable(name),
                Lookup::Provided(root, key) => world.provided(*root, key, span),
                Lookup::File(query) => world.read(query, span).map(Some),
            };
            match (old, new) {
                (Some(old), Ok(Some(new))) => is_same(old, &new),
                (old, new) => old.is_none() && matches!(new, Ok(None)),
            }
        };
        self.secrets == world.mask().pattern_count() && self.answers.iter().all(has_same_answer)
    }
}

/// Whether no expression can tell the two nodes apart. Large nodes must share their contents.
fn is_same(old: &Node, new: &Node) -> bool {
    let secrecy =
        |node: &Node| (node.span.is_private, node.span.is_sensitive, node.span.is_key_column);
    let same_entry = |(old, new): (&Entry, &Entry)| {
        is_same(&old.key, &new.key) && is_same(&old.value, &new.value)
    };
    secrecy(old) == secrecy(new)
        && old.scalar_type() == new.scalar_type()
        && match (&old.kind, &new.kind) {
            _ if old.is_large() => old.address() == new.address(),
            (Kind::Scalar(old), Kind::Scalar(new)) => old.text == new.text,
            (Kind::List(old), Kind::List(new)) => {
                old.len() == new.len() && old.iter().zip(new.iter()).all(|(a, b)| is_same(a, b))
            }
            (Kind::Map(old), Kind::Map(new)) => {
                old.len() == new.len() && old.iter().zip(new.iter()).all(same_entry)
            }
            _ => false,
        }
}

/// A world that notes each answer of another.
struct Recorder<'a> {
    world: &'a dyn World,
    answers: RefCell<IndexMap<Lookup, Option<Node>>>,
    /// Whether `answers` holds all that the expansion depends on.
    is_whole: Cell<bool>,
}

impl Recorder<'_> {
    fn note(
        &self,
        lookup: Lookup,
        answer: Result<Option<Node>, Unresolved>,
    ) -> Result<Option<Node>, Unresolved> {
        match &answer {
            Ok(node) => drop(self.answers.borrow_mut().insert(lookup, node.clone())),
            Err(_) => self.is_whole.set(false),
        }
        answer
    }
}

impl World for Recorder<'_> {
    fn variable(&self, name: &str) -> Result<Option<Node>, Unresolved> {
        self.note(Lookup::Variable(name.into()), self.world.variable(name))
    }

    fn variable_names(&self) -> Vec<String> {
        self.is_whole.set(false);
        self.world.variable_names()
    }

    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        self.note(Lookup::Provided(root, key.into()), self.world.provided(root, key, span))
    }

    fn provided_names(&self, root: Root) -> Vec<String> {
        self.is_whole.set(false);
        self.world.provided_names(root)
    }

    fn read(&self, query: &FileQuery, span: &Span) -> Result<Node, Unresolved> {
        let answer = self.world.read(query, span).map(Some);
        self.note(Lookup::File(query.clone()), answer)?.ok_or(Unresolved::Unknown)
    }

    fn failed(&self, error: Diagnostic) -> Unresolved {
        error.into()
    }

    fn bindings(&self) -> Option<&Bindings> {
        self.world.bindings()
    }

    fn mask(&self) -> &Mask {
        self.world.mask()
    }

    fn has_private_values(&self) -> bool {
        self.world.has_private_values()
    }

    fn missing_result_is_null(&self, id: &str) -> bool {
        let is_null = self.world.missing_result_is_null(id);
        self.is_whole.set(self.is_whole.get() && !is_null);
        is_null
    }

    fn warn(&self, warning: String, span: &Span) {
        self.world.warn(warning, span);
    }

    fn large_values(&self) -> Option<&LargeValues> {
        self.world.large_values()
    }
}
