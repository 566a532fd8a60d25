//! Reads the PEP 723 header of a Python file, with the settings that `uv add --script` writes.

use std::collections::HashMap;
use std::path::Path;

use playbook_format::expression::Unresolved;
use playbook_format::lookalike::{Lookalike, is_blank};
use toml::{Table, Value};

use super::reader::{Reader, spelled};
use super::requirements::Origin;

const START: &str = "# /// script";
const END: &str = "# ///";

const MAX_BYTES: usize = 1 << 20;

/// The keys of `tool.uv` that are options of uv's resolver, under the same names.
const RESOLVER_KEYS: [&str; 4] = ["exclude-newer", "index-strategy", "prerelease", "resolution"];

pub fn has_header(text: &str) -> bool {
    text.contains("///") && text.lines().any(is_start)
}

/// Whether `line` is meant to start a header, whatever its spaces are.
fn is_start(line: &str) -> bool {
    let visible = |text: &str| text.replace(is_blank, "");
    line.starts_with('#') && visible(line) == visible(START)
}

/// The header in `text`, which is empty if there is none. An error completes "the header".
///
/// The PEP has a malformed header ignored. The step would then run with whatever packages are
/// installed, so it is an error here.
fn header(text: &str) -> Result<Table, String> {
    let mut lines = text.lines().map(str::trim_end).zip(1..).peekable();
    let Some((first, start)) = lines.find(|(line, _)| is_start(line)) else {
        return Ok(Table::new());
    };
    let wrong_line = |line: &str, number: usize, why: &str| match Lookalike::in_code(line).next() {
        Some((_, found)) => format!("has {} on line {number}", found.name()),
        None => format!("{why}, on line {number}"),
    };
    if first != START {
        return Err(wrong_line(first, start, "needs one space on each side of `///`"));
    }
    let is_comment = |(line, _): &(&str, usize)| *line == "#" || line.starts_with("# ");
    let block: Vec<_> =
        std::iter::from_fn(|| lines.next_if(is_comment)).map(|(line, _)| line).collect();
    let Some(end) = block.iter().rposition(|line| *line == END) else {
        let line = lines.peek().map_or("", |(line, _)| *line);
        let why = format!("breaks off before its `{END}`: `#` and a space are missing");
        return Err(wrong_line(line, start + block.len() + 1, &why));
    };
    let mut rest = block[end..].iter().copied().chain(lines.map(|(line, _)| line));
    if block[..end].contains(&START)
        || rest.any(|line| line == START) && rest.any(|line| line == END)
    {
        return Err("is there twice".into());
    }
    let content: Vec<_> =
        block[..end].iter().map(|line| line.get(2..).unwrap_or_default()).collect();
    let toml = content.join("\n");
    if toml.len() > MAX_BYTES {
        return Err(format!("is over the limit of {} MiB", MAX_BYTES >> 20));
    }
    toml.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| toml.get(..span.start)).unwrap_or_default();
        let index = before.matches('\n').count();
        let why = format!("is not valid TOML: {}", error.message().trim_end());
        wrong_line(content.get(index).unwrap_or(&""), start + index + 1, &why)
    })
}

/// The texts of a list, or `None` for any other value. A key that is left out has no texts.
fn texts(value: Option<&Value>) -> Option<Vec<&str>> {
    value.map_or(Some(Vec::new()), |list| list.as_array()?.iter().map(Value::as_str).collect())
}

fn plain_name(name: &str) -> String {
    name.to_lowercase().replace(['_', '.'], "-")
}

impl Reader<'_> {
    pub(super) fn add_script(&mut self, path: &Path) -> Result<(), Unresolved> {
        let text = (self.read)(path)?;
        let added = header(&text.source.text)
            .and_then(|table| self.add_header(&table, path.parent().unwrap_or(path)));
        let requirements = added.map_err(|why| {
            let message = format!("the `{START}` header of {} {why}", path.display());
            self.error(message, "correct the header, or give the step a `python` of its own")
        })?;
        self.add_requirements(&requirements.join("\n"), Origin::default())
    }

    /// Adds the header's settings, and returns its requirements. An error completes "the header".
    fn add_header(&mut self, header: &Table, folder: &Path) -> Result<Vec<String>, String> {
        let known = ["dependencies", "requires-python", "tool"];
        if let Some(key) = header.keys().find(|key| !known.contains(&key.as_str())) {
            return Err(format!("has the unknown key `{key}`"));
        }
        if let Some(range) = header.get("requires-python") {
            self.recipe.python =
                Some(range.as_str().ok_or("must have a text as `requires-python`")?.into());
        }
        let uv = header.get("tool").and_then(|tool| tool.get("uv")?.as_table());
        for (key, value) in uv.into_iter().flatten() {
            self.add_setting(key, value, folder).ok_or_else(|| {
                format!("has a `tool.uv.{key}` that playbook cannot pass on to uv")
            })?;
        }
        let sources = uv.and_then(|uv| uv.get("sources")?.as_table());
        let sources = sources.into_iter().flatten();
        let sources: HashMap<_, _> =
            sources.map(|(name, source)| (plain_name(name), source)).collect();
        let with_source = |requirement: &str| {
            let end = requirement.find(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
            let name = &requirement[..end.unwrap_or(requirement.len())];
            match sources.get(&plain_name(name)) {
                None => Ok(requirement.into()),
                Some(source) => from_source(requirement, name, source, folder).ok_or_else(|| {
                    format!("has a source for `{name}` that playbook cannot pass on to uv")
                }),
            }
        };
        let dependencies = texts(header.get("dependencies"));
        dependencies
            .ok_or("must have a list of texts as `dependencies`")?
            .into_iter()
            .map(with_source)
            .collect()
    }

    fn add_setting(&mut self, key: &str, value: &Value, folder: &Path) -> Option<()> {
        let recipe = &mut self.recipe;
        match key {
            "sources" => {}
            "no-index" => recipe.options.extend(value.as_bool()?.then(|| "--no-index".into())),
            "index-url" => recipe.options.push(format!("--index-url {}", value.as_str()?)),
            "extra-index-url" => {
                recipe
                    .options
                    .extend(texts(Some(value))?.iter().map(|url| format!("--{key} {url}")));
            }
            "constraint-dependencies" => {
                recipe.constraints.extend(texts(Some(value))?.into_iter().map(String::from));
            }
            "find-links" => {
                texts(Some(value))?
                    .into_iter()
                    .for_each(|place| self.add_find_links(place, folder));
            }
            "index" => {
                for index in value.as_array()? {
                    let url = index.get("url")?.as_str()?;
                    let is_default = index.get("default").and_then(Value::as_bool) == Some(true);
                    if index.get("format").and_then(Value::as_str) == Some("flat") {
                        self.add_find_links(url, folder);
                    } else {
                        let option = if is_default { "--index-url" } else { "--extra-index-url" };
                        self.recipe.options.push(format!("{option} {url}"));
                    }
                }
            }
            _ if RESOLVER_KEYS.contains(&key) => {
                recipe.resolver_arguments.push(format!("--{key}={}", value.as_str()?));
            }
            _ => return None,
        }
        Some(())
    }
}

/// Spells `requirement`, of the package `name`, as one that takes the package from `source`.
fn from_source(requirement: &str, name: &str, source: &Value, folder: &Path) -> Option<String> {
    let text = |key| source.get(key).and_then(Value::as_str);
    let rest = requirement[name.len()..].trim_start();
    let extras = rest.find(']').filter(|_| rest.starts_with('[')).map_or("", |end| &rest[..=end]);
    let marker = rest.find(';').map(|at| format!(" {}", &rest[at..])).unwrap_or_default();
    let inner = text("subdirectory").map(|it| format!("#subdirectory={it}")).unwrap_or_default();
    if source.get("marker").is_some() {
        return None;
    } else if let Some(path) = text("path") {
        let is_editable = source.get("editable").and_then(Value::as_bool) == Some(true);
        let option = if is_editable { "-e " } else { "" };
        return Some(format!("{option}{}{extras}{marker}", spelled(&folder.join(path))));
    } else if let Some(git) = text("git") {
        let revision = ["rev", "tag", "branch"].into_iter().find_map(text);
        let revision = revision.map(|it| format!("@{it}")).unwrap_or_default();
        return Some(format!("{name}{extras} @ git+{git}{revision}{inner}{marker}"));
    }
    let direct = text("url").map(|url| format!("{name}{extras} @ {url}{inner}{marker}"));
    direct.or(text("index").map(|_| requirement.into()))
}
