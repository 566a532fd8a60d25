//! Builds a tree of nodes from the parser's events, and resolves aliases and `<<` merges.

use std::collections::HashMap;

use playbook_sdk::{Result, Value};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use super::{Dialect, Kind, Node, Place};

const MAX_DEPTH: usize = 100;

/// The limit on nodes, with aliases expanded. A larger tree would not fit in a plugin's memory.
const MAX_NODES: usize = 500_000;

pub fn read(
    text: &str,
    start: &Place,
    dialect: Dialect,
    warnings: &mut Vec<String>,
) -> Result<Node> {
    let parser = Parser::new_from_str(text.trim_start_matches('\u{feff}'));
    let mut reader = Reader { parser, start, dialect, anchors: HashMap::new(), nodes: 0, warnings };
    let first = reader.node(0)?.unwrap_or_default();
    if let Some(second) = reader.node(0)?.filter(|second| !matches!(second.kind, Kind::Null)) {
        if dialect == Dialect::Python {
            return Err(second
                .place
                .error("this is a second document", "remove the `---` before it"));
        }
        warnings.push(second.place.message("only a file's first document is read"));
    }
    Ok(first)
}

/// The value that an anchor names.
struct Anchored {
    kind: Kind,
    /// How many nodes each alias of the anchor adds to the tree.
    nodes: usize,
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    start: &'a Place,
    dialect: Dialect,
    anchors: HashMap<usize, Anchored>,
    nodes: usize,
    warnings: &'a mut Vec<String>,
}

impl Reader<'_> {
    /// Reads the next node. Returns `None` at the end of a list, a mapping or the text.
    fn node(&mut self, depth: usize) -> Result<Option<Node>> {
        let start = self.start;
        let at = |line: usize| Place { line: start.line + line.saturating_sub(1), ..start.clone() };
        let Some(next) = self.parser.next() else { return Ok(None) };
        let (event, span) =
            next.map_err(|error| at(error.marker().line()).error(error.info(), "mend the YAML"))?;
        let place = at(span.start.line());
        let before = self.nodes;
        let aliased =
            if let Event::Alias(anchor) = &event { self.anchors.get(anchor) } else { None };
        self.nodes += aliased.map_or(1, |target| target.nodes);
        if depth > MAX_DEPTH {
            return Err(place.error(format!("this is over {MAX_DEPTH} levels deep"), "flatten it"));
        } else if self.nodes > MAX_NODES {
            let message = format!("with its aliases, the file holds over {MAX_NODES} values");
            return Err(place.error(message, "repeat less"));
        }
        let (anchor, kind) = match event {
            Event::SequenceEnd | Event::MappingEnd | Event::StreamEnd => return Ok(None),
            Event::Alias(_) => (0, aliased.map(|target| target.kind.clone()).unwrap_or_default()),
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => {
                reject_no_break_space(&text, &place)?;
                (anchor, self.plain(&text, &place))
            }
            Event::Scalar(text, _, anchor, _) => {
                (anchor, Kind::Scalar { spelling: text.to_string(), value: text.into() })
            }
            Event::SequenceStart(anchor, _) => {
                let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                (anchor, Kind::List(items.collect::<Result<_>>()?))
            }
            Event::MappingStart(anchor, _) => (anchor, Kind::Map(self.entries(depth + 1)?)),
            _ => return self.node(depth),
        };
        if anchor != 0 {
            self.anchors
                .insert(anchor, Anchored { kind: kind.clone(), nodes: self.nodes - before });
        }
        Ok(Some(Node { place, kind }))
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<(String, Node)>> {
        let mut entries = Vec::<(String, Node)>::new();
        let mut positions = HashMap::new();
        while let Some(key) = self.node(depth)? {
            let name = self.name(&key)?;
            let value = self.node(depth)?.unwrap_or_default();
            // In Ruby, a `<<` merge also overrides the keys that come before it.
            let replaces = name != "<<" || self.dialect == Dialect::Ruby;
            let given: Vec<_> = match &value.kind {
                Kind::Map(more) if name == "<<" => more.clone(),
                Kind::List(maps) if name == "<<" && replaces => {
                    maps.iter().rev().flat_map(Node::entries).cloned().collect()
                }
                Kind::List(maps) if name == "<<" => {
                    maps.iter().flat_map(Node::entries).cloned().collect()
                }
                _ => vec![(name, Node { place: key.place, ..value })],
            };
            for (name, value) in given {
                let position = *positions.entry(name.clone()).or_insert(entries.len());
                match entries.get_mut(position) {
                    Some((_, old)) if replaces => *old = value,
                    Some(_) => {}
                    None => entries.push((name, value)),
                }
            }
        }
        Ok(entries)
    }

    fn name(&self, key: &Node) -> Result<String> {
        match &key.kind {
            Kind::Null => Ok(String::new()),
            Kind::Scalar { value, .. } if self.dialect == Dialect::Ruby && !value.is_string() => {
                Ok(value.to_string())
            }
            Kind::Scalar { spelling: text, .. } => Ok(text.clone()),
            _ => Err(key.place.error("this key is no text", "put it in quotes")),
        }
    }

    fn plain(&mut self, text: &str, place: &Place) -> Kind {
        let value = self.dialect.value(text);
        // Only Ruby needs the warning: importers of Python tools use the spelling where they want
        // text.
        if value.is_number() && text.contains(':') && self.dialect == Dialect::Ruby {
            let warning = format!("to Ruby, `{text}` is the number {value}; put it in quotes");
            self.warnings.push(place.message(warning));
        }
        if value == Value::Null {
            Kind::Null
        } else {
            Kind::Scalar { spelling: text.into(), value }
        }
    }
}

/// Rejects `key:` followed by a no-break space. YAML reads the line as one scalar, so the key would
/// be lost silently.
fn reject_no_break_space(text: &str, place: &Place) -> Result<()> {
    let Some((key, _)) = text.split_once(":\u{a0}") else { return Ok(()) };
    if key.contains(char::is_whitespace) {
        return Ok(());
    }
    let why = format!("`{key}:` is followed by a no-break space, which YAML takes for text");
    Err(place.error(why, "type a plain space in its place"))
}
