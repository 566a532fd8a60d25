//! Gives templates their values. They may refer to each other in any order.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;
use playbook_protocol::{MAX_DEPTH, MAX_NODES, Value};

use super::bridge::{Failed, Purpose};
use super::missing::{missing, not_data};
use super::references::{References, references};
use super::shell::Word;
use super::template::{Piece, pieces, place};
use super::world::{ROOTS, Root, Unresolved, World};
use super::{bridge, secrecy, spelling};
use crate::diagnostic::{Diagnostic, Span, shorten};
use crate::yaml::{Entry, Kind, Node};

const MAX_TEXT_BYTES: usize = 256 << 20;

#[expect(clippy::struct_excessive_bools, reason = "they are independent")]
pub struct Expander<'a> {
    world: &'a dyn World,
    /// Whether a template that fails stays as it is, instead of being an error.
    pub lenient: bool,
    /// Set whenever a value is made of a secret.
    pub used_secret: bool,
    /// Set whenever a value is made of an inherited variable.
    used_variable: bool,
    /// While this is set, it gets the value of each expression, by its source.
    pub evaluated: Option<IndexMap<String, Node>>,
    /// Whether errors go to the caller, who may excuse them, and not to the world.
    is_trying: bool,
    /// The variable that the last error was for want of.
    lacked: Option<String>,
    /// By the address of a template's text: its value, and whether that holds a secret.
    known: HashMap<usize, (Node, Node, bool)>,
    /// The templates that are being worked on.
    open: Vec<Node>,
    nodes: usize,
    text_bytes: usize,
}

fn address(template: &Node) -> usize {
    template.text().map_or(0, |text| text.as_ptr() as usize)
}

impl<'a> Expander<'a> {
    pub fn new(world: &'a dyn World) -> Self {
        Self {
            world,
            lenient: false,
            used_secret: false,
            used_variable: false,
            evaluated: None,
            is_trying: false,
            lacked: None,
            known: HashMap::new(),
            open: Vec::new(),
            nodes: 0,
            text_bytes: 0,
        }
    }

    /// `node` with its templates replaced by their values, as far as those can be known.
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
                entries.iter().map(|entry| self.expand_entry(entry)).collect::<Result<_, _>>()?,
            ),
        };
        Ok(Node { span: node.span.clone(), kind })
    }

    pub fn expand_entry(&mut self, entry: &Entry) -> Result<Entry, Unresolved> {
        Ok(Entry { key: entry.key.clone(), value: self.expand(&entry.value)? })
    }

    /// `None` if it needs a variable that is absent, and `may_lack` allows that.
    pub fn expand_unless_lacking(
        &mut self,
        entry: &Entry,
        may_lack: impl Fn(&str) -> bool,
    ) -> Result<Option<Entry>, Unresolved> {
        (self.is_trying, self.lacked) = (true, None);
        let tried = self.expand_entry(entry);
        self.is_trying = false;
        match tried {
            Err(Unresolved::Error(_)) if self.lacked.as_deref().is_some_and(may_lack) => Ok(None),
            Err(Unresolved::Error(_)) => self.expand_entry(entry).map(Some),
            other => other.map(Some),
        }
    }

    /// The value that decides a `when`. One that cannot be known yet stays a template.
    pub fn condition(&mut self, when: &Node) -> Result<Node, Unresolved> {
        let pieces = when.text().filter(|_| when.is_template()).and_then(pieces);
        let Some([Piece::Expression(source)]) = pieces.as_deref() else { return Ok(when.clone()) };
        match self.expression(source, when, Purpose::Condition) {
            Err(Unresolved::Unknown) => Ok(when.clone()),
            known => known,
        }
    }

    /// A script's template as its code and its values.
    pub fn words(&mut self, script: &Node) -> Result<Vec<Word>, Unresolved> {
        let mut words = Vec::new();
        for piece in pieces(script.text().unwrap_or_default()).unwrap_or_default() {
            let source = match piece {
                Piece::Expression(source) => source,
                Piece::Text(text) => {
                    words.push(Word::Code(text.into()));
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
                Ok(value) if references(source).is_raw => Word::Code(value.spelled().into()),
                Ok(value) => Word::Value(Some(value.spelled().into())),
                Err(Unresolved::Unknown) if references(source).is_raw => {
                    return Err(Unresolved::Unknown);
                }
                Err(Unresolved::Unknown) => Word::Value(None),
                Err(halt) => return Err(halt),
            });
        }
        Ok(words)
    }

    fn template(&mut self, template: &Node) -> Result<Node, Unresolved> {
        if let Some((_, value, is_secret)) = self.known.get(&address(template)) {
            self.used_secret |= is_secret;
            self.used_variable |= value.span.is_sensitive;
            return Ok(value.clone());
        }
        self.enter(template)?;
        let outer = std::mem::take(&mut self.used_secret);
        let value = self.fill(template);
        self.open.pop();
        // The template is kept, so that its address is not given to another.
        let kept = match &value {
            Ok(value) => Some(value),
            Err(Unresolved::Unknown) => Some(template),
            Err(_) => Some(template)
                .filter(|_| self.lenient && !matches!(value, Err(Unresolved::Need(_)))),
        };
        self.known.extend(
            kept.map(|value| {
                (address(template), (template.clone(), value.clone(), self.used_secret))
            }),
        );
        self.used_secret |= outer;
        value
    }

    fn enter(&mut self, template: &Node) -> Result<(), Diagnostic> {
        if let Some(start) = self.open.iter().position(|open| address(open) == address(template)) {
            let mut error = Diagnostic::error(
                &template.span,
                "this value refers to itself, in a cycle",
            )
            .help(
                "a value cannot build on the one that it replaces: give one of them another name",
            );
            if let Some(last) = self.open[start + 1..].last() {
                error = error.related(&last.span, "by way of this one");
            }
            return Err(error);
        }
        if self.open.len() >= MAX_DEPTH {
            return Err(Diagnostic::error(
                &template.span,
                format!("values refer to each other past the limit of {MAX_DEPTH} in a row"),
            ));
        }
        self.open.push(template.clone());
        Ok(())
    }

    fn fill(&mut self, template: &Node) -> Result<Node, Unresolved> {
        let span = &template.span;
        let pieces = pieces(template.text().unwrap_or_default()).unwrap_or_default();
        if let [Piece::Expression(source)] = pieces[..] {
            let value = self.expression(source, template, Purpose::Value)?;
            return Ok(Node { span: span.clone().guarded_like(&value.span), kind: value.kind });
        }
        let (mut text, mut unknown, mut span) = (String::new(), false, span.clone());
        for piece in pieces {
            match piece {
                Piece::Text(part) => text.push_str(part),
                Piece::Expression(source) => {
                    match self.expression(source, template, Purpose::Value) {
                        Err(Unresolved::Unknown) => unknown = true,
                        Err(halt) => return Err(halt),
                        Ok(value) => {
                            span = span.guarded_like(&value.span);
                            text.push_str(&value.spelled());
                        }
                    }
                }
            }
        }
        if unknown { Err(Unresolved::Unknown) } else { Ok(Node::new_text(&span, &text)) }
    }

    fn expression(
        &mut self,
        source: &str,
        template: &Node,
        purpose: Purpose,
    ) -> Result<Node, Unresolved> {
        let had_secret = std::mem::take(&mut self.used_secret);
        let had_variable = std::mem::take(&mut self.used_variable);
        let mut value = self.evaluate_or_excuse(source, &template.span, purpose);
        if let Ok(value) = &mut value {
            value.span.is_sensitive |= self.used_secret || self.used_variable;
            if let Some(evaluated) = &mut self.evaluated {
                evaluated.insert(source.trim().into(), value.clone());
            }
        }
        self.used_secret |= had_secret;
        self.used_variable |= had_variable;
        match value {
            Err(Unresolved::Error(mut error)) => {
                if error.span.as_ref() == Some(&template.span) {
                    error.span = Some(place(template, source));
                }
                Err(if self.is_trying || self.lenient {
                    Unresolved::Error(error)
                } else {
                    self.world.failed(*error)
                })
            }
            other => other,
        }
    }

    /// In `finally`, a result that was never made is null, and so is what cannot do without it.
    fn evaluate_or_excuse(
        &mut self,
        source: &str,
        span: &Span,
        purpose: Purpose,
    ) -> Result<Node, Unresolved> {
        let references = references(source);
        let excuses = references.paths.iter().any(|path| is_excused(self.world, path));
        self.check_statuses(&references, span)?;
        match self.evaluate(source, &references, span, purpose, excuses) {
            Err(Unresolved::Error(_) | Unresolved::Skipped(_)) if excuses => {
                Ok(Node::from_value(span, &Value::Null))
            }
            value => value,
        }
    }

    /// A test such as `status.fit != "failure"` would hold whatever happened.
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
        excuses: bool,
    ) -> Result<Node, Unresolved> {
        let References { paths, is_path, is_guarded, .. } = references;
        let mut variables = IndexMap::new();
        // All are looked at, so that a mistake is found beside what is unknown.
        let (mut unknown, mut skipped) = (false, None);
        for path in paths {
            match self.bring(path, &mut variables, span) {
                Err(Unresolved::Skipped(_)) if is_excused(self.world, path) => {
                    insert_at(&path[..1], Node::new_map(span, []), &mut variables);
                }
                Err(Unresolved::Unknown) => unknown = true,
                Err(Unresolved::Skipped(id)) if *is_guarded => {
                    // `default` and `is defined` ask that all but the last key exist.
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
        let cannot = |why| {
            Diagnostic::error(span, format!("cannot evaluate `{}`: {why}", shorten(source, 80)))
        };
        if unknown {
            bridge::check_names(references).map_err(|error| cannot(error.to_string()))?;
            return Err(Unresolved::Unknown);
        }
        let at = |path: &Vec<String>| {
            path[1..].iter().try_fold(variables.get(path[0].as_str())?, |node, key| node.child(key))
        };
        if let Some(error) = paths.iter().find_map(|path| not_data(path, &variables, span)) {
            return Err(error.into());
        }
        // A result that holds a secret taints what is computed from it, but not its other values.
        let mask = self.world.mask();
        let mut results = paths.iter().filter(|path| path[0] == "steps").filter_map(at);
        let is_tainted = self.used_secret || results.any(|result| mask.holds_secret(result));
        let value = match paths.first().filter(|_| *is_path).and_then(at) {
            Some(found) => Ok(found.clone()),
            None => bridge::evaluate(source, &variables, purpose, excuses, span).map(
                |(value, warnings)| {
                    for warning in warnings {
                        self.world.warn(warning, span);
                    }
                    let as_text = || {
                        Some(
                            bridge::evaluate(source, &variables, Purpose::Spelling, excuses, span)
                                .ok()?
                                .0,
                        )
                    };
                    spelling::restore(value, paths.iter().filter_map(at), references, span, as_text)
                },
            ),
        };
        if let (Err(_), Some(id)) = (&value, skipped) {
            return Err(Unresolved::Skipped(id));
        }
        let mut value = value.map_err(|failed| {
            let absent = paths.iter().find(|path| at(path).is_none());
            self.lacked = absent
                .map(|path| path[0].clone())
                .filter(|name| !variables.contains_key(name.as_str()));
            match (failed, absent) {
                (Failed::Other(why), None) if is_tainted => cannot(secrecy::without_values(&why)),
                (Failed::Other(why), None) => cannot(why),
                (_, Some(path)) => missing(self.world, path, &variables, span),
                (_, None) => {
                    Diagnostic::error(span, format!("`{}` has no value", shorten(source, 80)))
                        .label("check its keys and indices, or add `| default(...)`")
                }
            }
        })?;
        if is_tainted {
            let has_short_part =
                secrecy::mask_computed(mask, &value, source, paths.iter().filter_map(at));
            value.span.is_private |= has_short_part;
            self.used_secret |= mask.holds_secret(&value);
        }
        let is_private = |path: &Vec<String>| {
            variables
                .get(path[0].as_str())
                .is_some_and(|root| secrecy::reaches_private(root, &path[1..]))
        };
        value.span.is_private |= self.world.has_private_values() && paths.iter().any(is_private);
        self.weigh(&value, 0).ok_or_else(|| {
            Diagnostic::error(
                span,
                format!(
                    "the values of expressions are past the limit of {MAX_NODES} values, \
                {} MiB or depth {MAX_DEPTH}",
                    MAX_TEXT_BYTES >> 20
                ),
            )
        })?;
        Ok(value)
    }

    /// Puts what `path` leads to into `variables`, expanded. The rest of that variable stays as it
    /// is, so that one key of a mapping can refer to another.
    fn bring<'p>(
        &mut self,
        path: &'p [String],
        variables: &mut IndexMap<&'p str, Node>,
        span: &Span,
    ) -> Result<(), Unresolved> {
        let name = path[0].as_str();
        let root = ROOTS.iter().find(|(root, _)| *root == name).map(|(_, root)| *root);
        // A variable of that name wins, unless it could not have the key that is asked for.
        let own = match (self.world.variable(name), root) {
            (Ok(Some(own)), Some(_)) if path.len() > 1 && own.scalar_type().is_some() => None,
            (Err(Unresolved::Unknown), Some(_)) if path.len() > 1 => None,
            (own, _) => own?,
        };
        let value = match (own, root) {
            (Some(own), _) => self.expand_at(variables.get(name).unwrap_or(&own), &path[1..])?,
            (None, Some(Root::Secrets)) if path.len() == 1 => {
                return Err(Diagnostic::error(span, "a step gets only the secrets that it names")
                    .label("write `secrets.NAME`")
                    .into());
            }
            (None, Some(root)) => {
                self.used_secret |= root == Root::Secrets;
                self.used_variable |= root == Root::Env;
                let mut entries =
                    variables.get(name).map_or(Vec::new(), |so_far| so_far.entries().to_vec());
                for key in path
                    .get(1)
                    .map_or_else(|| self.world.provided_names(root), |key| vec![key.clone()])
                {
                    let provided = self.world.provided(root, &key, span)?;
                    entries.retain(|entry| entry.name() != key);
                    entries.extend(provided.map(|value| Entry::named(&key, value)));
                }
                Node::new_map(span, entries)
            }
            (None, None) => return Ok(()),
        };
        variables.insert(name, value);
        Ok(())
    }

    fn expand_at(&mut self, node: &Node, path: &[String]) -> Result<Node, Unresolved> {
        let kind = match (path.split_first(), &node.kind) {
            (Some((key, rest)), Kind::Map(entries)) => {
                let mut entries = Arc::clone(entries);
                if let Some(index) = entries
                    .iter()
                    .position(|entry| entry.name() == key && entry.value.has_templates())
                {
                    Arc::make_mut(&mut entries)[index].value =
                        self.expand_at(&entries[index].value, rest)?;
                }
                Kind::Map(entries)
            }
            (Some((key, rest)), Kind::List(items)) => {
                let mut items = Arc::clone(items);
                if let Some(index) = key
                    .parse::<usize>()
                    .ok()
                    .filter(|index| items.get(*index).is_some_and(Node::has_templates))
                {
                    Arc::make_mut(&mut items)[index] = self.expand_at(&items[index], rest)?;
                }
                Kind::List(items)
            }
            _ => {
                return Some(self.expand(node)?)
                    .filter(|value| !value.has_templates())
                    .ok_or(Unresolved::Unknown);
            }
        };
        Ok(Node { span: node.span.clone(), kind })
    }

    /// `None` past a limit. A few values that repeat each other could fill any memory.
    fn weigh(&mut self, node: &Node, depth: usize) -> Option<()> {
        self.nodes += 1;
        self.text_bytes += node.text().map_or(0, str::len);
        (depth <= MAX_DEPTH && self.nodes <= MAX_NODES && self.text_bytes <= MAX_TEXT_BYTES)
            .then_some(())?;
        let mut children =
            node.items().iter().chain(node.entries().iter().map(|entry| &entry.value));
        children.try_for_each(|child| self.weigh(child, depth + 1))
    }
}

fn is_excused(world: &dyn World, path: &[String]) -> bool {
    matches!(path, [root, id, ..] if root == "steps" && world.excuses(id))
}

/// Merges `value` into `variables` at `path`, with the mappings on the way to it.
fn insert_at<'p>(path: &'p [String], value: Node, variables: &mut IndexMap<&'p str, Node>) {
    let empty = Node::new_map(&value.span, []);
    let nested = path[1..].iter().rfold(value, |inner, key| empty.with(key, inner));
    let root = variables.entry(&path[0]).or_insert(empty);
    *root = root.merged(&nested);
}
