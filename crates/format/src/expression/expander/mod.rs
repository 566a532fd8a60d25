//! Replaces templates with their values. Templates may refer to each other in any order.

mod bindings;
mod evaluation;
mod large_values;
mod variables;

use std::collections::HashMap;

use indexmap::IndexMap;
use playbook_protocol::MAX_DEPTH;

pub use self::bindings::Bindings;
pub use self::large_values::LargeValues;
use super::bridge::Purpose;
use super::files::FileQuery;
use super::references::references;
use super::shell::ScriptPart;
use super::template::{Piece, pieces};
use super::world::{Unresolved, World};
use crate::diagnostic::Diagnostic;
use crate::mask::Mask;
use crate::yaml::{Entry, Kind, Node};

/// Expands templates against one `World`, and caches their values.
#[expect(clippy::struct_excessive_bools, reason = "the flags are independent")]
pub struct Expander<'a> {
    world: &'a dyn World,
    /// Whether a template that fails stays unexpanded, instead of being an error.
    pub lenient: bool,
    /// Set whenever a value is computed from a secret.
    pub used_secret: bool,
    /// Whether any expansion so far has used a secret. Unlike `used_secret`, nothing resets this.
    pub has_met_secret: bool,
    /// Set whenever a value is computed from an inherited environment variable.
    used_variable: bool,
    /// Set whenever a value is taken from the world's `Bindings`.
    used_binding: bool,
    /// If `Some`, records the value of each expression under its source text.
    pub evaluated: Option<IndexMap<String, Node>>,
    /// Whether errors go to the caller, which may ignore them, and not to `World::failed`.
    returns_errors: bool,
    /// Whether this expander works for `LargeValues`, which must not start another inside it.
    is_recording: bool,
    /// What the last error lacked.
    missing: Option<Missing>,
    /// The templates that have been expanded, keyed by the address of their text.
    cache: HashMap<usize, Expansion>,
    /// The templates that are being expanded, outermost first. A repeat is a cycle.
    stack: Vec<Node>,
    /// The number of nodes in all values so far.
    nodes: usize,
    /// The size of the text in all values so far.
    text_bytes: usize,
}

/// Something that an expression lacks, and that other steps may have.
pub enum Missing {
    Variable(String),
    File(FileQuery),
}

/// The cached value of a template.
struct Expansion {
    /// Keeps the template alive, so that no other template gets its address.
    _template: Node,
    value: Node,
    used_secret: bool,
}

/// Whether the expression `source` asks for its `value` to be several words.
fn is_words(source: &str, value: &Node) -> bool {
    value.is_list() && references(source).applied.iter().any(|(_, name)| name == "words")
}

/// The `value` of the expression `source` as a part of a text. Words are quoted as a shell reads
/// them, since the text may be a command.
fn as_text(source: &str, value: &Node) -> String {
    let words = is_words(source, value).then(|| shlex::try_join(value.texts()).ok()).flatten();
    words.unwrap_or_else(|| value.spelled().into())
}

impl<'a> Expander<'a> {
    pub fn new(world: &'a dyn World) -> Self {
        Self {
            world,
            lenient: false,
            used_secret: false,
            has_met_secret: false,
            used_variable: false,
            used_binding: false,
            evaluated: None,
            returns_errors: false,
            is_recording: false,
            missing: None,
            cache: HashMap::new(),
            stack: Vec::new(),
            nodes: 0,
            text_bytes: 0,
        }
    }

    /// Returns `node` with each template replaced by its value, if that value can be known yet.
    pub fn expand(&mut self, node: &Node) -> Result<Node, Unresolved> {
        if !node.has_templates() {
            return Ok(node.clone());
        }
        let kind = match &node.kind {
            Kind::Scalar(_) => {
                return match self.template(node) {
                    Err(Unresolved::Unknown) => Ok(node.clone()),
                    Err(Unresolved::Error(_) | Unresolved::Skipped(_)) if self.lenient => {
                        Ok(node.clone())
                    }
                    other => other,
                };
            }
            Kind::List(items) => {
                Kind::List(items.iter().map(|item| self.expand(item)).collect::<Result<_, _>>()?)
            }
            Kind::Map(entries) => Kind::Map(
                (entries.iter())
                    .map(|Entry { key, value }| {
                        Ok(Entry { key: key.clone(), value: self.expand(value)? })
                    })
                    .collect::<Result<_, Unresolved>>()?,
            ),
        };
        Ok(Node { span: node.span.clone(), kind })
    }

    pub fn mask(&self) -> &Mask {
        self.world.mask()
    }

    /// Expands a variable of a context.
    pub fn expand_entry(&mut self, entry: &Entry) -> Result<Entry, Unresolved> {
        Ok(Entry { key: entry.key.clone(), value: self.expand_variable(&entry.value)? })
    }

    /// Expands `entry`. Returns `None` if the entry lacks something that `may_be_missing`
    /// accepts.
    pub fn expand_unless_missing(
        &mut self,
        entry: &Entry,
        may_be_missing: impl Fn(&Missing) -> bool,
    ) -> Result<Option<Entry>, Unresolved> {
        self.returns_errors = true;
        self.missing = None;
        let tried = self.expand_entry(entry);
        self.returns_errors = false;
        match tried {
            Err(Unresolved::Error(_)) if self.missing.as_ref().is_some_and(may_be_missing) => {
                Ok(None)
            }
            Err(Unresolved::Error(_)) => self.expand_entry(entry).map(Some),
            other => other.map(Some),
        }
    }

    /// Evaluates a `when`. A condition that cannot be known yet stays a template.
    pub fn condition(&mut self, when: &Node) -> Result<Node, Unresolved> {
        let pieces = when.text().filter(|_| when.is_template()).and_then(pieces);
        let Some([Piece::Expression(source)]) = pieces.as_deref() else { return Ok(when.clone()) };
        match self.expression(source, when, Purpose::Condition) {
            Err(Unresolved::Unknown) => Ok(when.clone()),
            other => other,
        }
    }

    /// Splits a script's template into its code and the values of its expressions.
    pub fn words(&mut self, script: &Node) -> Result<Vec<ScriptPart>, Unresolved> {
        let mut words = Vec::new();
        for piece in pieces(script.text().unwrap_or_default()).unwrap_or_default() {
            let source = match piece {
                Piece::Expression(source) => source,
                Piece::Text(text) => {
                    words.push(ScriptPart::Code(text.into()));
                    continue;
                }
            };
            self.used_secret = false;
            words.push(match self.expression(source, script, Purpose::Value) {
                Ok(_) | Err(Unresolved::Unknown)
                    if self.used_secret && references(source).is_raw =>
                {
                    let error = Diagnostic::error(
                        &script.span,
                        "a secret cannot be `raw`: \
                        the script would show it in the list of processes",
                    );
                    return Err(error.label("remove `| raw`").into());
                }
                Ok(value) if references(source).is_raw => ScriptPart::Code(as_text(source, &value)),
                Ok(value) if is_words(source, &value) => ScriptPart::Words(
                    value.items().iter().map(|word| word.spelled().into()).collect(),
                ),
                Ok(value) => ScriptPart::Value(Some(value.spelled().into())),
                Err(Unresolved::Unknown) if references(source).is_raw => {
                    return Err(Unresolved::Unknown);
                }
                Err(Unresolved::Unknown) => ScriptPart::Value(None),
                Err(unresolved) => return Err(unresolved),
            });
        }
        Ok(words)
    }

    fn template(&mut self, template: &Node) -> Result<Node, Unresolved> {
        let bound = self.world.bindings().and_then(|bindings| bindings.get(template));
        self.used_binding |= bound.is_some();
        if let Some(Expansion { value, used_secret, .. }) =
            bound.or_else(|| self.cache.get(&template.address()))
        {
            self.used_secret |= used_secret;
            self.has_met_secret |= self.used_secret;
            self.used_variable |= value.span.is_sensitive;
            return Ok(value.clone());
        }
        self.enter(template)?;
        let outer = std::mem::take(&mut self.used_secret);
        let value = self.fill(template);
        self.stack.pop();
        let cached = match &value {
            Ok(value) => Some(value),
            Err(Unresolved::Unknown) => Some(template),
            Err(Unresolved::Error(_) | Unresolved::Skipped(_)) if self.lenient => Some(template),
            Err(_) => None,
        };
        if let Some(value) = cached {
            let expansion = Expansion {
                _template: template.clone(),
                value: value.clone(),
                used_secret: self.used_secret,
            };
            self.cache.insert(template.address(), expansion);
        }
        self.used_secret |= outer;
        value
    }

    /// Pushes `template` on the stack. Fails on a cycle, and past the depth limit.
    fn enter(&mut self, template: &Node) -> Result<(), Diagnostic> {
        if let Some(start) =
            self.stack.iter().position(|outer| outer.address() == template.address())
        {
            let mut error = Diagnostic::error(
                &template.span,
                "this value refers to itself, in a cycle",
            )
            .help(
                "a value cannot build on the one that it replaces: give one of them another name",
            );
            if let Some(last) = self.stack[start + 1..].last() {
                error = error.related(&last.span, "by way of this one");
            }
            return Err(error);
        }
        if self.stack.len() >= MAX_DEPTH {
            return Err(Diagnostic::error(
                &template.span,
                format!("values refer to each other past the limit of {MAX_DEPTH} in a row"),
            ));
        }
        self.stack.push(template.clone());
        Ok(())
    }

    /// Computes a template's value. A template that is a single expression may have any type, and
    /// any other is text.
    fn fill(&mut self, template: &Node) -> Result<Node, Unresolved> {
        let span = &template.span;
        let pieces = pieces(template.text().unwrap_or_default()).unwrap_or_default();
        if let [Piece::Expression(source)] = pieces[..] {
            let value = self.expression(source, template, Purpose::Value)?;
            return Ok(Node { span: span.clone().with_secrecy_of(&value.span), kind: value.kind });
        }
        let mut text = String::new();
        let mut unknown = false;
        let mut span = span.clone();
        for piece in pieces {
            match piece {
                Piece::Text(part) => text.push_str(part),
                Piece::Expression(source) => {
                    match self.expression(source, template, Purpose::Value) {
                        Err(Unresolved::Unknown) => unknown = true,
                        Err(unresolved) => return Err(unresolved),
                        Ok(value) => {
                            span = span.with_secrecy_of(&value.span);
                            text.push_str(&as_text(source, &value));
                        }
                    }
                }
            }
        }
        if unknown { Err(Unresolved::Unknown) } else { Ok(Node::new_text(&span, &text)) }
    }
}
