//! Parses and applies `--set a.b=VALUE` and `--set a.b:=YAML`.

use playbook_protocol::{Failure, Fault, MAX_DEPTH};

use super::typing;
use super::typing::WrongKind;
use crate::diagnostic::{Diagnostic, Diagnostics, Source, Span};
use crate::yaml::{Entry, Kind, Node, Scalar, Type};
use crate::{expression, yaml};

/// One `--set` argument.
pub struct Setting {
    /// The key, split at its dots. The path is never empty.
    pub path: Vec<String>,
    /// Whether the key starts with `+`, which adds the key even if nothing seems to read it.
    pub is_forced: bool,
    value: Node,
    /// Whether the value is bare: not quoted, a list or a mapping. A bare value takes the kind of
    /// the value that it replaces.
    is_bare: bool,
}

impl Setting {
    pub fn parse(argument: &str, problems: &mut Diagnostics) -> Option<Self> {
        let well_formed = |(key, _): &(&str, &str)| {
            let key = key.strip_suffix(':').unwrap_or(key);
            key.split('.').all(|part| !part.is_empty()) && key.split('.').count() <= MAX_DEPTH
        };
        let unforced = argument.strip_prefix('+');
        let Some((key, text)) = unforced.unwrap_or(argument).split_once('=').filter(well_formed)
        else {
            let failure =
                Failure::new(Fault::Usage, format!("`--set {argument}` is not KEY=VALUE"));
            problems.push(failure.hint("write it like `--set epochs=3` or `--set model.depth=50`"));
            return None;
        };
        if let Some(key) = key.strip_suffix(':') {
            let value = exact_value(key, text, problems)?;
            let path = key.split('.').map(str::to_owned).collect();
            return Some(Self { path, is_forced: unforced.is_some(), value, is_bare: false });
        }
        let source = Source::named(format!("--set {key}"), text);
        let is_between =
            |open, close| text.trim_start().starts_with(open) && text.trim_end().ends_with(close);
        let is_yaml = is_between('[', ']')
            || is_between('{', '}')
            || is_between('"', '"')
            || is_between('\'', '\'');
        let mut syntax_problems = Diagnostics::default();
        let parsed = is_yaml
            .then(|| yaml::parse(&source, &mut syntax_problems))
            .flatten()
            .filter(|_| syntax_problems.fault().is_none());
        let is_bare = parsed.is_none();
        let value = parsed.unwrap_or_else(|| {
            let kind = Kind::Scalar(Scalar { text: text.into(), ty: Type::of_plain(text) });
            Node { span: Span::new(&source, 1, 0, Span::REST_OF_LINE), kind }
        });
        let mut expression_problems = Diagnostics::default();
        let value = expression::mark(&value, &mut expression_problems);
        for problem in expression_problems.in_file_order() {
            problems.push(problem.clone().fault(Fault::Usage));
        }
        expression::refuse_secrets(&value, "--set", problems);
        let path = key.split('.').map(str::to_owned).collect();
        Some(Self { path, is_forced: unforced.is_some(), value, is_bare })
    }

    pub fn value(&self) -> &Node {
        &self.value
    }

    /// Returns the new value, converted to the kind of `old`.
    fn replacing(&self, old: Option<&Node>) -> Result<Node, Diagnostic> {
        let is_empty = self.value.span.source.text.is_empty();
        let typed = match old {
            _ if !self.is_bare => return Ok(self.value.clone()),
            // An empty value most often comes from a shell variable that is unset.
            Some(old) if is_empty && !old.is_null() => Node::new_text(&self.value.span, ""),
            _ => self.value.clone(),
        };
        let value = typing::convert_like(&typed, old)
            .map_err(|wanted| self.wrong_kind(&typed, &wanted, old))?;
        let is_text_wanted =
            old.is_some_and(|old| matches!(old.scalar_type(), Some(Type::Text | Type::Template)));
        if !is_text_wanted && value.text().is_some_and(|text| text.starts_with(['[', '{'])) {
            return Err(self.wrong_kind(&typed, &WrongKind::Unclosed, None));
        }
        Ok(value)
    }

    /// Returns the values that this setting selects for `axis`. A list selects several, unless the
    /// axis's items are lists themselves.
    pub(super) fn narrowing(&self, axis: &Node) -> Result<Node, Diagnostic> {
        narrowed(&self.value, axis, self.is_bare)
            .map_err(|wanted| self.wrong_kind(&self.value, &wanted, Some(axis)))
    }

    fn wrong_kind(&self, typed: &Node, wanted: &WrongKind, old: Option<&Node>) -> Diagnostic {
        let key = self.path.join(".");
        let error = Diagnostic::error(
            &typed.span,
            format!("`{key}` must be {wanted}, not {}", typed.describe()),
        );
        let error =
            error.fault(Fault::Usage).help(format!("to make it text, write --set \"{key}='...'\""));
        match old {
            Some(old) => error.related(&old.span, "it takes the kind of this value"),
            None => error,
        }
    }

    /// The top-level key that this setting changes.
    pub fn name(&self) -> &str {
        &self.path[0]
    }

    /// Returns the entry that replaces `current`.
    pub(super) fn apply(&self, current: Option<&Entry>) -> Result<Entry, Diagnostic> {
        self.entry(current, 0)
    }

    fn entry(&self, current: Option<&Entry>, depth: usize) -> Result<Entry, Diagnostic> {
        let value = self.changed(current.map(|entry| &entry.value), depth + 1)?;
        let mut key = match current {
            Some(entry) => entry.key.clone(),
            None => Node::new_text(&self.value.span, &self.path[depth]),
        };
        if depth + 1 == self.path.len() {
            key.span = self.value.span.clone();
        }
        Ok(Entry { key, value })
    }

    /// Returns `current` with the change made. The first `depth` parts of the path lead to
    /// `current`.
    fn changed(&self, current: Option<&Node>, depth: usize) -> Result<Node, Diagnostic> {
        let Some(part) = self.path.get(depth) else {
            return self.replacing(current);
        };
        let Some(current) = current.filter(|node| !node.is_null()) else {
            let kind = Kind::Map(vec![self.entry(None, depth)?].into());
            return Ok(Node { span: self.value.span.clone(), kind });
        };
        let index = part.parse::<usize>().ok().filter(|&index| index < current.items().len());
        let kind = if current.is_map() {
            let mut entries = current.entries().to_vec();
            match entries.iter_mut().find(|entry| entry.name() == part) {
                Some(entry) => *entry = self.entry(Some(entry), depth)?,
                None => entries.push(self.entry(None, depth)?),
            }
            Kind::Map(entries.into())
        } else if let Some(index) = index {
            let mut items = current.items().to_vec();
            items[index] = self.changed(Some(&items[index]), depth + 1)?;
            Kind::List(items.into())
        } else {
            let whole = self.path.join(".");
            let parent = self.path[..depth].join(".");
            let message = format!(
                "cannot set `{whole}`: `{parent}` is {}, with no `{part}` in it",
                current.describe()
            );
            return Err(Diagnostic::error(&current.span, message).fault(Fault::Usage).help(
                format!(
                    "replace all of it with `--set {parent}=VALUE`; a list's items count from 0"
                ),
            ));
        };
        Ok(Node { span: current.span.clone(), kind })
    }
}

/// Parses the value of `KEY:=YAML`, which keeps its own type and holds no expressions.
fn exact_value(key: &str, text: &str, problems: &mut Diagnostics) -> Option<Node> {
    let mut syntax_problems = Diagnostics::default();
    let value = yaml::parse(&Source::named(format!("--set {key}"), text), &mut syntax_problems);
    for problem in syntax_problems.in_file_order() {
        problems.push(problem.clone().fault(Fault::Usage));
    }
    value
}

/// Returns the list of values that `chosen` selects for `axis`. With `converts`, a scalar takes the
/// kind of the axis's items.
pub(super) fn narrowed(chosen: &Node, axis: &Node, converts: bool) -> Result<Node, WrongKind> {
    let items = axis.items();
    let is_several = chosen.is_list() && !items.is_empty() && !items.iter().any(Node::is_list);
    let values = if is_several { chosen.items() } else { std::slice::from_ref(chosen) };
    let convert = |value: &Node| {
        if converts || is_several || items.first().is_some_and(Node::has_row_key) {
            typing::convert_like_items(value, items)
        } else {
            Ok(value.clone())
        }
    };
    Ok(Node::new_list(&axis.span, values.iter().map(convert).collect::<Result<Vec<_>, _>>()?))
}
