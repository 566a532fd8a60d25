//! Maps each line of a template's output back to its line in the template, for messages.

use std::borrow::Cow;
use std::io;

use importer_common::yaml::{self, Dialect, Kind, Node, Place};
use playbook_sdk::{Error, Result};

/// A writer that collects a template's output. minijinja writes literal text as slices of the
/// source, so a slice's address gives its line. The output of an expression or of an included file
/// is attributed to the last line that was reached.
pub struct Rendered<'a> {
    source: &'a str,
    /// The offsets of the line breaks in `source`.
    breaks: Vec<usize>,
    bytes: Vec<u8>,
    /// The line of `source` that each line of `bytes` comes from.
    origins: Vec<usize>,
    /// The line of `source` that was written last.
    reached: usize,
    is_line_blank: bool,
}

impl<'a> Rendered<'a> {
    pub fn of(source: &'a str) -> Self {
        let breaks = source.match_indices('\n').map(|(offset, _)| offset).collect();
        Self {
            source,
            breaks,
            bytes: Vec::new(),
            origins: vec![1],
            reached: 1,
            is_line_blank: true,
        }
    }

    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.bytes)
    }

    /// Parses the output as YAML. Nodes and errors get the line numbers of the template.
    pub fn parse(&self, start: &Place, warnings: &mut Vec<String>) -> Result<Node> {
        let parsed = yaml::parse(&self.text(), start, Dialect::Python, warnings);
        let mut root = parsed.map_err(|error| self.relocated(error, start))?;
        if matches!(root.kind, Kind::Null) {
            root.place = start.clone();
        }
        self.relocate(&mut root);
        Ok(root)
    }

    fn origin(&self, line: usize) -> usize {
        self.origins.get(line.saturating_sub(1)).copied().unwrap_or(self.reached)
    }

    fn relocate(&self, node: &mut Node) {
        node.place.line = self.origin(node.place.line);
        match &mut node.kind {
            Kind::List(items) => items.iter_mut().for_each(|item| self.relocate(item)),
            Kind::Map(entries) => entries.iter_mut().for_each(|(_, value)| self.relocate(value)),
            Kind::Null | Kind::Scalar { .. } => {}
        }
    }

    fn relocated(&self, error: Error, start: &Place) -> Error {
        match yaml::line_and_reason(&error, start) {
            Some((line, why)) => Place { line: self.origin(line), ..start.clone() }
                .error(why, "mend the YAML; `--print-generated-files` shows it as Jinja leaves it"),
            None => error,
        }
    }
}

impl io::Write for Rendered<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let offset = bytes.as_ptr().addr().checked_sub(self.source.as_ptr().addr());
        let offset = offset.filter(|offset| *offset < self.source.len());
        if let Some(offset) = offset {
            self.reached = self.breaks.partition_point(|line_break| *line_break < offset) + 1;
        }
        for byte in bytes {
            if *byte == b'\n' {
                self.reached += usize::from(offset.is_some());
                self.origins.push(self.reached);
                self.is_line_blank = true;
            } else if self.is_line_blank && !byte.is_ascii_whitespace() {
                self.origins.pop();
                self.origins.push(self.reached);
                self.is_line_blank = false;
            }
        }
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
