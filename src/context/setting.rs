//! `--set a.b=VALUE`.

use playbook_wire::{Failure, Fault, MAX_DEPTH};

use crate::diagnostic::{Diagnostic, Diagnostics, Source};
use crate::expression;
use crate::yaml::{self, Entry, Kind, Node};

pub struct Setting {
    /// Never empty.
    path: Vec<String>,
    value: Node,
}

impl Setting {
    pub fn parse(argument: &str, problems: &mut Diagnostics) -> Option<Self> {
        let well_formed = |(key, _): &(&str, &str)| {
            key.split('.').all(|part| !part.is_empty()) && key.split('.').count() <= MAX_DEPTH
        };
        let Some((key, text)) = argument.split_once('=').filter(well_formed) else {
            let failure =
                Failure::new(Fault::Usage, format!("`--set {argument}` is not KEY=VALUE"));
            problems.push(failure.hint("write it like `--set epochs=3` or `--set model.depth=50`"));
            return None;
        };
        let source = Source::named(format!("--set {key}"), text);
        let mut own = Diagnostics::default();
        let value = yaml::parse(&source, &mut own).map(|value| {
            // YAML takes `#fff` for a comment, which no one means on a command line.
            let all_comment = value.is_null() && text.trim_start().starts_with('#');
            let value = if all_comment { Node::new_text(&value.span, text) } else { value };
            expression::mark(&value, &mut own)
        });
        for problem in own.in_file_order() {
            let fault = problem.fault.map(|_| Fault::Usage);
            let help = format!("the value is read as YAML: for text, write --set \"{key}='...'\"");
            problems.push(Diagnostic { fault, ..problem.clone() }.help(help));
        }
        let value = value?;
        expression::refuse_secrets(&value, "--set", problems);
        Some(Self { path: key.split('.').map(str::to_owned).collect(), value })
    }

    /// The top-level key that it changes.
    pub fn name(&self) -> &str {
        &self.path[0]
    }

    /// Its value, if it sets all of `name`.
    pub fn whole(&self, name: &str) -> Option<&Node> {
        (self.path == [name]).then_some(&self.value)
    }

    /// The entry that takes the place of `current`.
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

    /// `current`, which the first `depth` parts of the path lead to, with the change made.
    fn changed(&self, current: Option<&Node>, depth: usize) -> Result<Node, Diagnostic> {
        let Some(part) = self.path.get(depth) else {
            return Ok(self.value.clone());
        };
        let Some(current) = current.filter(|node| !node.is_null()) else {
            let kind = Kind::Map([self.entry(None, depth)?].into());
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
            let (whole, parent) = (self.path.join("."), self.path[..depth].join("."));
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
