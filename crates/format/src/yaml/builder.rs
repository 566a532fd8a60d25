//! Builds a tree from the parser's events: resolves anchors, tags and `<<`, and enforces the
//! limits.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;
use playbook_protocol::{MAX_DEPTH, MAX_NODES};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput, Tag};

use super::{Entry, KEEP_DATA_OUT, Key, Kind, Node, Scalar, Type, surrogates, syntax};
use crate::diagnostic::{Diagnostic, Diagnostics, Source, Span};

/// The limit on all text in a tree. Aliases of one long text are few nodes, but could fill the
/// memory.
const MAX_TEXT_BYTES: usize = 256 << 20;

/// Parses the only document in `source`. An empty source is null.
pub fn parse(source: &Arc<Source>, problems: &mut Diagnostics) -> Option<Node> {
    build(source, false, problems)
}

/// Parses a document that a person has typed, and reports the characters that only look like YAML's
/// syntax. A program's output goes to `parse`, since a program writes such text without quotes.
pub fn parse_typed(source: &Arc<Source>, problems: &mut Diagnostics) -> Option<Node> {
    build(source, true, problems)
}

fn build(source: &Arc<Source>, is_typed: bool, problems: &mut Diagnostics) -> Option<Node> {
    let text = surrogates::join(&source.text);
    let mut builder = Builder {
        parser: Parser::new_from_str(&text),
        source,
        is_typed,
        problems,
        anchors: HashMap::new(),
        total: TreeSize::default(),
    };
    let document = builder.document();
    problems.ok(document)
}

type Parsed<T> = Result<T, Diagnostic>;

/// The size of a node with its aliases expanded.
#[derive(Clone, Copy, Default)]
struct TreeSize {
    nodes: usize,
    bytes: usize,
    /// The depth of the deepest node: for an anchor, counted from the anchor.
    depth: usize,
}

struct Builder<'a> {
    parser: Parser<'a, StrInput<'a>>,
    source: &'a Arc<Source>,
    is_typed: bool,
    problems: &'a mut Diagnostics,
    anchors: HashMap<usize, (Node, TreeSize)>,
    total: TreeSize,
}

impl<'a> Builder<'a> {
    fn document(&mut self) -> Parsed<Node> {
        let mut root: Option<Node> = None;
        let mut start = Span::new(self.source, 1, 0, 0);
        loop {
            match self.next()? {
                (Event::StreamEnd, _) => break,
                (Event::DocumentStart(_), span) => start = span,
                (Event::StreamStart | Event::DocumentEnd | Event::Nothing, _) => {}
                // A stray `---` opens a document with nothing in it.
                (Event::Scalar(text, ScalarStyle::Plain, 0, None), _) if text.is_empty() => {}
                _ if root.is_some() => {
                    return Err(Diagnostic::error(&start, "a second YAML document starts here")
                        .label("remove this line, or move the rest to a file of its own"));
                }
                (event, span) => root = Some(self.node(event, span, 0)?),
            }
        }
        Ok(root.unwrap_or_else(|| Node {
            span: Span::new(self.source, 1, 0, 0),
            kind: Kind::Scalar(Scalar { text: "".into(), ty: Type::Null }),
        }))
    }

    fn next(&mut self) -> Parsed<(Event<'a>, Span)> {
        let (event, span) = match self.parser.next_event() {
            Some(Ok(next)) => next,
            Some(Err(error)) => return Err(syntax::explain(self.source, &error)),
            None => (Event::StreamEnd, saphyr_parser::Span::default()),
        };
        let start = span.start;
        let end = span.end;
        let one_line = start.line() == end.line() && start.col() < end.col();
        let width = match event {
            Event::MappingStart(..) | Event::SequenceStart(..) => Span::REST_OF_LINE,
            _ if one_line => end.col() - start.col(),
            _ => Span::REST_OF_LINE,
        };
        Ok((event, Span::new(self.source, start.line(), start.col(), width)))
    }

    fn node(&mut self, event: Event, span: Span, depth: usize) -> Parsed<Node> {
        if let Event::Alias(anchor) = event {
            return self.alias(anchor, &span, depth);
        }
        let before = self.total;
        self.total.depth = 0;
        let bytes = match &event {
            Event::Scalar(text, ..) => text.len(),
            _ => 0,
        };
        self.add_size(TreeSize { nodes: 1, bytes, depth }, &span)?;

        let (kind, anchor) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                if style == ScalarStyle::Plain && !text.is_ascii() {
                    self.check_plain(&text, &span);
                }
                let ty = self.scalar_type(&text, style, tag.as_deref(), &span);
                let text = text.as_ref().into();
                (Kind::Scalar(Scalar { text, ty }), anchor)
            }
            Event::SequenceStart(anchor, tag) => {
                self.expect_tag(tag.as_deref(), "seq", &span);
                (self.list(depth + 1)?, anchor)
            }
            Event::MappingStart(anchor, tag) => {
                self.expect_tag(tag.as_deref(), "map", &span);
                (self.mapping(depth + 1)?, anchor)
            }
            _ => return Err(Diagnostic::error(&span, "a value is missing here")),
        };
        let node = Node { span, kind };
        if anchor != 0 {
            let size = TreeSize {
                nodes: self.total.nodes - before.nodes,
                bytes: self.total.bytes - before.bytes,
                depth: self.total.depth - depth,
            };
            self.anchors.insert(anchor, (node.clone(), size));
        }
        self.total.depth = self.total.depth.max(before.depth);
        Ok(node)
    }

    fn check_plain(&mut self, text: &str, span: &Span) {
        if let Some(error) = syntax::no_break_space(text, span) {
            self.problems.push(error);
        } else if let Some(found) = syntax::lookalike(text).filter(|_| self.is_typed) {
            let message = format!("YAML takes {} here for part of the text", found.name());
            let error = Diagnostic::error(span, message).label(found.fix());
            self.problems.push(error.help("if it is meant, put the text in straight quotes"));
        }
    }

    fn alias(&mut self, anchor: usize, span: &Span, depth: usize) -> Parsed<Node> {
        let Some((node, mut size)) = self.anchors.get(&anchor).cloned() else {
            return Err(Diagnostic::error(span, "this alias is inside the value it refers to")
                .label("a value cannot contain itself"));
        };
        size.depth += depth;
        self.add_size(size, span)?;
        Ok(node)
    }

    fn add_size(&mut self, by: TreeSize, span: &Span) -> Parsed<()> {
        self.total.nodes += by.nodes;
        self.total.bytes += by.bytes;
        self.total.depth = self.total.depth.max(by.depth);
        let limit = if by.depth > MAX_DEPTH {
            return Err(syntax::too_deep(span));
        } else if self.total.nodes > MAX_NODES {
            format!("{} million nodes", MAX_NODES / 1_000_000)
        } else if self.total.bytes > MAX_TEXT_BYTES {
            format!("{} MiB of text", MAX_TEXT_BYTES >> 20)
        } else {
            return Ok(());
        };
        let message = format!("with its aliases written out, the file passes the limit of {limit}");
        Err(Diagnostic::error(span, message).help(KEEP_DATA_OUT))
    }

    fn list(&mut self, depth: usize) -> Parsed<Kind> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Kind::List(items.into())),
                (event, span) => items.push(self.node(event, span, depth)?),
            }
        }
    }

    fn mapping(&mut self, depth: usize) -> Parsed<Kind> {
        // The flag marks an entry that came from `<<`, which an explicit entry may replace.
        let mut entries: IndexMap<Key, (Entry, bool)> = IndexMap::new();
        loop {
            let (event, span) = self.next()?;
            let merge = match &event {
                Event::MappingEnd => break,
                Event::Scalar(text, ScalarStyle::Plain, _, None) => text == "<<",
                _ => false,
            };
            let key = self.node(event, span, depth)?;
            let (event, span) = self.next()?;
            let absent =
                matches!(&event, Event::Scalar(text, ScalarStyle::Plain, ..) if text.is_empty());
            let span = if absent { key.span.clone() } else { span };
            let entry = Entry { value: self.node(event, span, depth)?, key };
            if merge {
                for merged in self.merged_entries(&entry) {
                    entries.entry(merged.identity()).or_insert((merged, true));
                }
            } else if entry.key.scalar_type().is_none() {
                self.problems.push(syntax::complex_key(&entry.key));
            } else if let Some((first, false)) = entries.get(&entry.identity()) {
                self.problems.push(
                    Diagnostic::error(&entry.key.span, format!("duplicate key `{}`", entry.name()))
                        .label("remove or rename one of the two")
                        .related(&first.key.span, "first set here"),
                );
            } else {
                entries.insert(entry.identity(), (entry, false));
            }
        }
        let entries = entries.into_values().map(|(entry, _)| entry);
        Ok(Kind::Map(entries.collect()))
    }

    /// Returns the entries that a `<<` brings in. Of two entries with one key, the earlier wins.
    fn merged_entries(&mut self, merge: &Entry) -> Vec<Entry> {
        let sources = merge.value.one_or_many();
        if let Some(other) = sources.iter().find(|source| !source.is_map()) {
            let message = format!("`<<` merges mappings, not {}", other.describe());
            let error = Diagnostic::error(&merge.key.span, message);
            self.problems.push(error.label("write `<<: *anchor` or `<<: [*one, *two]`"));
        }
        sources.iter().flat_map(Node::entries).cloned().collect()
    }

    fn scalar_type(
        &mut self,
        text: &str,
        style: ScalarStyle,
        tag: Option<&Tag>,
        span: &Span,
    ) -> Type {
        let Some(tag) = tag else {
            return match style {
                ScalarStyle::Plain => Type::of_plain(text),
                _ => Type::Text,
            };
        };
        let plain = Type::of_plain(text);
        match (core_name(tag), plain) {
            (Some("str"), _) => Type::Text,
            (Some("null"), Type::Null) | (Some("bool"), Type::Bool) | (Some("int"), Type::Int) => {
                plain
            }
            (Some("float"), Type::Float) => Type::Float,
            (Some("float"), Type::Int) if text.parse::<f64>().is_ok() => Type::Float,
            (Some(name @ ("null" | "bool" | "int" | "float")), _) => {
                let error = Diagnostic::error(span, format!("`{text}` is not a valid `!!{name}`"));
                self.problems.push(error.label("remove the tag, or change the value"));
                Type::Text
            }
            _ => {
                self.problems.push(syntax::unknown_tag(tag, span));
                Type::Text
            }
        }
    }

    fn expect_tag(&mut self, tag: Option<&Tag>, expected: &str, span: &Span) {
        if let Some(tag) = tag.filter(|tag| core_name(tag) != Some(expected)) {
            self.problems.push(syntax::unknown_tag(tag, span));
        }
    }
}

/// The name of a core tag, such as `str` for `!!str`, however the tag is spelled.
fn core_name(tag: &Tag) -> Option<&str> {
    if tag.is_yaml_core_schema() {
        Some(&tag.suffix)
    } else {
        tag.suffix.strip_prefix("tag:yaml.org,2002:")
    }
}
