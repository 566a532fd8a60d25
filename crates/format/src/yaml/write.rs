//! Writes a tree as text that reads the same under YAML 1.1 and 1.2.

use std::borrow::Cow;
use std::fmt::Write as _;
use std::sync::Arc;

use playbook_protocol::Value;

use super::{Entry, Kind, Node, Scalar, Type, syntax};
use crate::diagnostic::{Source, Span, shorten};
use crate::mask::{MASK, Mask};

/// The longest key that is written as `key:`. Longer keys need the explicit `? key` form.
const MAX_SIMPLE_KEY: usize = 1000;

/// Writes one mapping as block-style YAML.
pub struct Writer {
    text: String,
    /// Whether each value gets its `file:line` as a comment.
    origins: bool,
    lines_left: usize,
    longest_text: Option<usize>,
    is_truncated: bool,
    original: Option<Original>,
    mask: Option<Mask>,
    hides_private: bool,
}

/// A file that is being rewritten, and whose plain scalars stay as they are.
struct Original {
    source: Arc<Source>,
    lines: Vec<Vec<char>>,
}

impl Writer {
    pub fn new(origins: bool) -> Self {
        Self {
            text: String::new(),
            origins,
            lines_left: usize::MAX,
            longest_text: None,
            is_truncated: false,
            original: None,
            mask: None,
            hides_private: false,
        }
    }

    /// Stops after `lines`, and gives each text one line of at most `width` characters.
    #[must_use]
    pub fn shortened(mut self, lines: usize, width: usize) -> Self {
        self.lines_left = lines;
        self.longest_text = Some(width);
        self
    }

    /// Masks secrets. Only the lines that are written are searched, so a shortened tree costs little.
    #[must_use]
    pub fn masking(mut self, mask: &Mask) -> Self {
        self.mask = mask.is_active().then(|| mask.snapshot());
        self
    }

    /// Writes `***` in place of each private value.
    #[must_use]
    pub fn hiding_private(mut self) -> Self {
        self.hides_private = true;
        self
    }

    /// What is written for `node`. The children of a list or a mapping get their own turn.
    fn shown<'n>(&self, node: &'n Node) -> Cow<'n, Node> {
        if self.hides_private && node.span.is_private {
            return Cow::Owned(Node::new_text(&node.span, MASK));
        }
        self.masked(node)
    }

    fn masked<'n>(&self, node: &'n Node) -> Cow<'n, Node> {
        match (&self.mask, &node.kind) {
            (Some(mask), Kind::Scalar(_)) => Cow::Owned(mask.node(node)),
            _ => Cow::Borrowed(node),
        }
    }

    /// Keeps the plain scalars of `source` as they are spelled, since the program that reads the
    /// file may take `yes` or `0755` differently from playbook.
    #[must_use]
    pub fn preserving_spellings(mut self, source: &Arc<Source>) -> Self {
        let lines = source.text.split('\n').map(|line| line.chars().collect()).collect();
        self.original = Some(Original { source: Arc::clone(source), lines });
        self
    }

    /// The text of `node`, if it stands in the original file with no quotes.
    fn original_spelling(&self, node: &Node) -> Option<String> {
        let original = self.original.as_ref()?;
        if !Arc::ptr_eq(&original.source, &node.span.source) {
            return None;
        }
        let text = node.text()?;
        let line = original.lines.get(node.span.line().checked_sub(1)?)?;
        let rest = line.get(node.span.column()..)?;
        let is_plain = !text.is_empty()
            && !text.starts_with(['"', '\'', '|', '>', '&', '!'])
            && rest.starts_with(&text.chars().collect::<Vec<_>>());
        is_plain.then(|| text.into())
    }

    /// Writes the mapping of `entries`. Returns the text, and whether any lines were left out.
    pub fn mapping<'a>(mut self, entries: impl Iterator<Item = &'a Entry>) -> (String, bool) {
        self.entries(entries, 0, false);
        if self.text.is_empty() {
            self.text.push_str("{}\n");
        }
        (self.text, self.is_truncated)
    }

    /// With `inline`, the first entry goes on the line of a `- ` that is already written.
    fn entries<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry>,
        indent: usize,
        mut inline: bool,
    ) {
        for entry in entries {
            if !std::mem::take(&mut inline) && !self.start_line(indent) {
                return;
            }
            let key = self.masked(&entry.key);
            let key = match &key.kind {
                Kind::Scalar(scalar) => {
                    self.original_spelling(&key).unwrap_or_else(|| self.scalar(scalar, None))
                }
                _ => continue,
            };
            if key.len() > MAX_SIMPLE_KEY {
                let _ = write!(self.text, "? {key}\n{:indent$}:", "");
            } else {
                let _ = write!(self.text, "{key}:");
            }
            let value = self.shown(&entry.value);
            match &value.kind {
                Kind::Map(inner) if !inner.is_empty() => {
                    self.end_line(&entry.key.span);
                    self.entries(inner.iter(), indent + 2, false);
                }
                Kind::List(items) if !items.is_empty() => {
                    self.end_line(&entry.key.span);
                    self.items(items, indent, false);
                }
                _ => self.leaf(&value, indent),
            }
        }
    }

    fn items(&mut self, items: &[Node], indent: usize, mut inline: bool) {
        for item in items {
            if !std::mem::take(&mut inline) && !self.start_line(indent) {
                return;
            }
            self.text.push('-');
            let item = self.shown(item);
            match &item.kind {
                Kind::Map(entries) if !entries.is_empty() => {
                    self.text.push(' ');
                    self.entries(entries.iter(), indent + 2, true);
                }
                Kind::List(inner) if !inner.is_empty() => {
                    self.text.push(' ');
                    self.items(inner, indent + 2, true);
                }
                _ => self.leaf(&item, indent),
            }
        }
    }

    fn leaf(&mut self, node: &Node, indent: usize) {
        let text = match &node.kind {
            Kind::Scalar(scalar) => {
                self.original_spelling(node).unwrap_or_else(|| self.scalar(scalar, Some(indent)))
            }
            Kind::List(_) => "[]".into(),
            Kind::Map(_) => "{}".into(),
        };
        // A block's comment belongs on its first line.
        let (first, block) = text.split_once('\n').unwrap_or((&text, ""));
        let _ = write!(self.text, " {first}");
        self.end_line(&node.span);
        self.text.push_str(block);
    }

    fn start_line(&mut self, indent: usize) -> bool {
        self.is_truncated |= self.lines_left == 0;
        if !self.is_truncated {
            self.lines_left -= 1;
            self.text.extend(std::iter::repeat_n(' ', indent));
        }
        !self.is_truncated
    }

    fn end_line(&mut self, origin: &Span) {
        if self.origins {
            let _ = write!(self.text, "  # {}", origin.to_string().replace(char::is_control, " "));
        }
        self.text.push('\n');
    }

    /// Formats a scalar. A text of several lines may become a block only if `indent` is given.
    fn scalar(&self, scalar: &Scalar, indent: Option<usize>) -> String {
        match (scalar.ty, self.longest_text) {
            (Type::Text | Type::Template, Some(width)) => match shorten(&scalar.text, width) {
                short if short.ends_with('…') => text(&short, None),
                _ => text(&scalar.text, None),
            },
            (Type::Text | Type::Template, None) => text(&scalar.text, indent),
            _ => match scalar.value() {
                Value::Bool(flag) => flag.to_string(),
                Value::Int(number) => number.to_string(),
                Value::BigInt(digits) => digits,
                Value::Float(number) => float(&scalar.text, number),
                _ => "null".into(),
            },
        }
    }
}

/// Formats a float. YAML 1.1 requires a dot in every float, and a sign in every exponent.
fn float(spelling: &str, number: f64) -> String {
    let digits = spelling.strip_prefix('-').unwrap_or(spelling);
    let simple = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if digits.split_once('.').is_some_and(|(whole, part)| simple(whole) && simple(part)) {
        return spelling.into();
    }
    let shortest = format!("{number:?}");
    match shortest.split_once('e') {
        _ if number.is_nan() => ".nan".into(),
        _ if number.is_infinite() => shortest.replace("inf", ".inf"),
        Some((mantissa, exponent)) => {
            let dot = if mantissa.contains('.') { "" } else { ".0" };
            let sign = if exponent.starts_with('-') { "" } else { "+" };
            format!("{mantissa}{dot}e{sign}{exponent}")
        }
        None => shortest,
    }
}

fn text(text: &str, indent: Option<usize>) -> String {
    let seems_mistyped = !text.is_ascii() && syntax::lookalike(text).is_some();
    if seems_mistyped
        || reads_as_another_type(text)
        || text.contains(|c| c != '\n' && needs_escape(c))
    {
        return double_quoted(text);
    }
    // Most texts are words and paths, for which serde_yaml's set-up would be the whole cost.
    let ordinary = |c: char| c.is_ascii_alphanumeric() || "_./-".contains(c);
    if text.starts_with(|c: char| c.is_ascii_alphabetic()) && text.chars().all(ordinary) {
        return text.into();
    }
    let yaml = serde_yaml::to_string(text).unwrap_or_default();
    match (yaml.split_once('\n'), indent) {
        (Some((line, "")), _) => line.into(),
        (Some((header @ ("|" | "|-"), block)), Some(indent)) => {
            let mut indented = format!("{header}\n");
            for line in block.lines() {
                let indent = if line.is_empty() { 0 } else { indent };
                let _ = writeln!(indented, "{:indent$}{line}", "");
            }
            indented
        }
        _ => double_quoted(text),
    }
}

/// Formats `value` on one line, so that it can stand inside `[]` or `{}`.
pub fn flow_text(value: &str) -> String {
    if value.contains([',', '[', ']', '{', '}', '?']) {
        double_quoted(value)
    } else {
        text(value, None)
    }
}

/// Whether `text` needs quotes to stay text under YAML 1.1 or 1.2. YAML 1.1 adds booleans, base 60,
/// dates and digits with underscores.
fn reads_as_another_type(text: &str) -> bool {
    const WORDS: [&str; 8] = ["y", "n", "yes", "no", "on", "off", "<<", "="];
    let numeric = |c: char| c.is_ascii_hexdigit() || "+-_.: oxtTZ".contains(c);
    Type::of_plain(text) != Type::Text
        || WORDS.iter().any(|word| word.eq_ignore_ascii_case(text))
        || text.trim_start_matches(['+', '-', '.']).starts_with(|c: char| c.is_ascii_digit())
            && text.chars().all(numeric)
}

fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}')
}

fn double_quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' | '\n' | '\t' => quoted.extend(c.escape_default()),
            c if needs_escape(c) => {
                let _ = write!(quoted, "\\u{:04X}", u32::from(c));
            }
            c => quoted.push(c),
        }
    }
    quoted + "\""
}
