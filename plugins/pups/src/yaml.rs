//! YAML as Ruby reads it: with the types of 1.1, and the last of two equal keys. The host's parser
//! would give neither those nor lines.

use std::collections::HashMap;
use std::fmt::Display;
use std::rc::Rc;

use playbook_sdk::{Error, Result, Value};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

const MAX_DEPTH: usize = 100;

/// Where a text is.
#[derive(Clone, Default)]
pub struct Place {
    pub file: Rc<str>,
    pub line: usize,
    /// For a template, the line of the main file that names it.
    pub named_at: Option<usize>,
}

#[derive(Clone, Default)]
pub struct Node {
    pub place: Place,
    pub kind: Kind,
}

#[derive(Clone, Default)]
pub enum Kind {
    #[default]
    Null,
    /// Its spelling, and its value.
    Scalar(String, Value),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Place {
    pub fn says(&self, message: impl Display) -> String {
        format!("{}:{}: {message}", self.file, self.line)
    }

    pub fn error(&self, message: impl Display, hint: &str) -> Error {
        Error::new(self.says(message)).hint(hint)
    }
}

impl Node {
    /// `None` for null too.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let (_, value) = self.entries().iter().find(|(name, _)| name == key)?;
        (!matches!(value.kind, Kind::Null)).then_some(value)
    }

    pub fn entries(&self) -> &[(String, Self)] {
        if let Kind::Map(entries) = &self.kind { entries } else { &[] }
    }

    pub fn map(&self, key: &str) -> Result<&[(String, Self)]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(Self { kind: Kind::Map(entries), .. }) => Ok(entries),
            Some(other) => Err(other
                .place
                .error(format!("`{key}` is no mapping"), "write `NAME: VALUE` lines")),
        }
    }

    pub fn list(&self, key: &str) -> Result<&[Self]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(Self { kind: Kind::List(items), .. }) => Ok(items),
            Some(other) => {
                Err(other.place.error(format!("`{key}` is no list"), "start each item with `- `"))
            }
        }
    }

    /// As it is written.
    pub fn spelling(&self, key: &str) -> Result<Option<&str>> {
        self.get(key).map(|value| value.spelled(key)).transpose()
    }

    pub fn spelled(&self, what: &str) -> Result<&str> {
        match &self.kind {
            Kind::Scalar(text, _) => Ok(text),
            _ => Err(self.place.error(format!("`{what}` is no text"), "put it in quotes")),
        }
    }

    pub fn required(&self, key: &str) -> Result<&str> {
        self.spelling(key)?.ok_or_else(|| self.place.error(format!("`{key}` is missing"), "add it"))
    }

    /// To Ruby, all is true but false and null.
    pub fn holds(&self, key: &str) -> bool {
        self.get(key)
            .is_some_and(|value| !matches!(value.kind, Kind::Scalar(_, Value::Bool(false))))
    }

    /// As Ruby's `to_s`.
    pub fn text(&self) -> String {
        match &self.kind {
            Kind::Null => String::new(),
            Kind::Scalar(_, Value::String(text)) => text.clone(),
            _ => self.inspect(),
        }
    }

    fn inspect(&self) -> String {
        let join = |parts: Vec<String>| parts.join(", ");
        let pair =
            |(key, value): &(String, Self)| format!("{}=>{}", Value::from(&**key), value.inspect());
        match &self.kind {
            Kind::Null => "nil".into(),
            Kind::Scalar(_, value) => value.to_string(),
            Kind::List(items) => format!("[{}]", join(items.iter().map(Self::inspect).collect())),
            Kind::Map(entries) => format!("{{{}}}", join(entries.iter().map(pair).collect())),
        }
    }

    /// Without the keys that are null, which a merge passes over.
    pub fn data(&self) -> Value {
        match &self.kind {
            Kind::Null => Value::Null,
            Kind::Scalar(_, value) => value.clone(),
            Kind::List(items) => items.iter().map(Self::data).collect(),
            Kind::Map(entries) => {
                let set = entries.iter().filter(|(_, value)| !matches!(value.kind, Kind::Null));
                set.map(|(key, value)| (key.clone(), value.data())).collect()
            }
        }
    }

    /// Lays a later document over this one. Lists are joined.
    pub fn merge(&mut self, later: Self) {
        match (&mut self.kind, later.kind) {
            (_, Kind::Null) => {}
            (Kind::List(own), Kind::List(more)) => own.extend(more),
            (Kind::Map(own), Kind::Map(more)) => {
                for (key, value) in more {
                    match own.iter_mut().find(|(name, _)| *name == key) {
                        Some((_, old)) => old.merge(value),
                        None => own.push((key, value)),
                    }
                }
            }
            (_, kind) => *self = Self { place: later.place, kind },
        }
    }
}

/// Replaces the value of `key` where it stands, or adds it.
pub fn set<T>(entries: &mut Vec<(String, T)>, key: &str, value: T) {
    match entries.iter_mut().find(|(name, _)| name == key) {
        Some((_, old)) => *old = value,
        None => entries.push((key.into(), value)),
    }
}

/// `start` is where `text` starts.
pub fn parse(text: &str, start: &Place, warnings: &mut Vec<String>) -> Result<Node> {
    let parser = Parser::new_from_str(text.trim_start_matches('\u{feff}'));
    let mut reader = Reader { parser, start, anchors: HashMap::new(), warnings };
    let first = reader.node(0)?.unwrap_or_default();
    if let Some(second) = reader.node(0)?.filter(|second| !matches!(second.kind, Kind::Null)) {
        warnings.push(second.place.says("pups reads only a file's first document"));
    }
    Ok(first)
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    start: &'a Place,
    anchors: HashMap<usize, Node>,
    warnings: &'a mut Vec<String>,
}

impl Reader<'_> {
    /// `None` at the end of a list, a mapping or the text.
    fn node(&mut self, depth: usize) -> Result<Option<Node>> {
        let start = self.start;
        let at = |line: usize| Place { line: start.line + line.saturating_sub(1), ..start.clone() };
        let Some(next) = self.parser.next() else { return Ok(None) };
        let (event, span) =
            next.map_err(|error| at(error.marker().line()).error(error.info(), "mend the YAML"))?;
        let place = at(span.start.line());
        if depth > MAX_DEPTH {
            return Err(place.error(format!("this is over {MAX_DEPTH} levels deep"), "flatten it"));
        }
        let (anchor, kind) = match event {
            Event::SequenceEnd | Event::MappingEnd | Event::StreamEnd => return Ok(None),
            Event::Alias(anchor) => {
                (0, self.anchors.get(&anchor).cloned().unwrap_or_default().kind)
            }
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => {
                (anchor, self.plain(&text, &place))
            }
            Event::Scalar(text, _, anchor, _) => {
                (anchor, Kind::Scalar(text.to_string(), text.into()))
            }
            Event::SequenceStart(anchor, _) => {
                let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                (anchor, Kind::List(items.collect::<Result<_>>()?))
            }
            Event::MappingStart(anchor, _) => (anchor, Kind::Map(self.entries(depth + 1)?)),
            _ => return self.node(depth),
        };
        let node = Node { place, kind };
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<(String, Node)>> {
        let mut entries = Vec::new();
        while let Some(key) = self.node(depth)? {
            let (name, value) = (key.text(), self.node(depth)?.unwrap_or_default());
            let merged: Vec<_> = match &value.kind {
                Kind::Map(more) if name == "<<" => more.clone(),
                Kind::List(maps) if name == "<<" => {
                    maps.iter().rev().flat_map(Node::entries).cloned().collect()
                }
                _ => vec![(name, Node { place: key.place, ..value })],
            };
            for (name, value) in merged {
                set(&mut entries, &name, value);
            }
        }
        Ok(entries)
    }

    fn plain(&mut self, text: &str, place: &Place) -> Kind {
        let value = match text.to_lowercase().as_str() {
            "" | "~" | "null" => return Kind::Null,
            "yes" | "true" | "on" => true.into(),
            "no" | "false" | "off" => false.into(),
            _ => number(text).unwrap_or_else(|| text.into()),
        };
        if value.is_number() && text.contains(':') {
            self.warnings.push(
                place.says(format!("to pups, `{text}` is the number {value}; put it in quotes")),
            );
        }
        Kind::Scalar(text.into(), value)
    }
}

fn number(text: &str) -> Option<Value> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let body = text.strip_prefix(['-', '+']).unwrap_or(text);
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if !body.starts_with(|first: char| first.is_ascii_digit() || first == '.')
        || body.ends_with([',', '_'])
    {
        return None;
    }
    let body = body.replace(['_', ','], "");
    let whole = |digits: &str, base| {
        Some((sign * i64::try_from(u64::from_str_radix(digits, base).ok()?).ok()?).into())
    };
    let parts: Vec<_> = body.split(':').collect();
    if let [hours, rest @ ..] = &parts[..]
        && (1..=2).contains(&rest.len())
    {
        let is_sixtieth = |part: &&str| {
            is_digits(part) && part.len() <= 2 && part.parse().is_ok_and(|n: u8| n < 60)
        };
        let seconds: i64 = rest
            .iter()
            .zip([60, 1])
            .filter_map(|(part, unit)| Some(part.parse::<i64>().ok()? * unit))
            .sum();
        let hours = i64::from(hours.parse::<u32>().ok()?);
        return rest.iter().all(is_sixtieth).then(|| (sign * hours * 3600 + seconds).into());
    }
    match (body.strip_prefix("0x"), body.strip_prefix("0b"), body.split_once('.')) {
        (Some(digits), ..) => whole(digits, 16),
        (_, Some(digits), _) => whole(digits, 2),
        (.., None) => whole(&body, if body.starts_with('0') { 8 } else { 10 }),
        // An exponent needs its sign.
        (.., Some((_, rest))) if rest.contains(['e', 'E']) && !rest.contains(['+', '-']) => None,
        _ => text
            .replace(['_', ','], "")
            .parse::<f64>()
            .ok()
            .filter(|number| number.is_finite())
            .map(Into::into),
    }
}
