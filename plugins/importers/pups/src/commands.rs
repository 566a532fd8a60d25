//! Translates the commands `exec`, `file`, `replace` and `merge` to the steps of a playbook.

use importer_common::yaml::{Kind, Node, Place};
use playbook_sdk::{Result, Value, json};

use crate::config::Params;
use crate::order::Item;
use crate::ruby::Ruby;
use crate::{replace, shell};

/// The keys of each command, besides `hook` and `tag`.
const KEYS: [(&str, &[&str]); 4] = [
    ("exec", &["cmd", "cd", "stdin", "background", "stop_signal", "raise_on_fail"]),
    ("file", &["path", "contents", "chmod", "chown"]),
    ("replace", &["filename", "from", "to", "global", "direction"]),
    ("merge", &[]),
];

/// The playbook's steps so far, and the line that each comes from.
pub struct Steps<'a> {
    params: &'a Params,
    pub warnings: &'a mut Vec<String>,
    pub translated: Vec<Value>,
    pub lines: Vec<usize>,
}

impl<'a> Steps<'a> {
    pub fn new(params: &'a Params, warnings: &'a mut Vec<String>) -> Self {
        Self { params, warnings, translated: Vec::new(), lines: Vec::new() }
    }

    pub fn add(&mut self, Item { node, tag, .. }: &Item) -> Result<()> {
        let hint = "write `exec`, `file`, `replace` or `merge`";
        if node.entries().is_empty() {
            return Err(node.place.error("this item is no command", hint));
        }
        let first = self.translated.len();
        for (kind, command) in node.entries() {
            let Some((_, keys)) = KEYS.iter().find(|(known, _)| known == kind) else {
                return Err(command.place.error(format!("there is no command `{kind}`"), hint));
            };
            for (key, value) in command.entries() {
                if !keys.iter().chain(&["hook", "tag"]).any(|known| known == key) {
                    self.warnings
                        .push(value.place.message(format!("`{key}` means nothing to `{kind}`")));
                }
            }
            match kind.as_str() {
                "exec" => self.exec(command)?,
                "file" => self.file(command)?,
                "replace" => self.push(&command.place, replace::step(command, self.params)?),
                _ => self.merge(command)?,
            }
        }
        for step in self.translated[first..].iter_mut().filter(|_| tag.is_some()) {
            step["tags"] = json!([tag]);
        }
        Ok(())
    }

    fn push(&mut self, place: &Place, step: Value) {
        self.translated.push(step);
        self.lines.push(place.named_at.unwrap_or(place.line));
    }

    fn exec(&mut self, command: &Node) -> Result<()> {
        let is_text =
            |node: &Node| matches!(node.kind, Kind::Scalar { value: Value::String(_), .. });
        let scripts = match command.get("cmd") {
            Some(Node { kind: Kind::List(scripts), .. }) => &scripts[..],
            script => std::slice::from_ref(script.unwrap_or(command)),
        };
        let filled = |key| {
            Ok::<_, playbook_sdk::Error>(command.spelling(key)?.map(|text| self.params.fill(text)))
        };
        let folder = filled("cd")?;
        let input = filled("stdin")?;
        let in_background = command.is_truthy("background");
        let ignores_failure = command.entries().iter().any(|(key, _)| key == "raise_on_fail")
            && !command.is_truthy("raise_on_fail");
        let mut previous = None;
        for (index, script) in scripts.iter().enumerate() {
            if !is_text(script) {
                self.warnings.push(
                    script
                        .place
                        .message("this `exec` is no text, so it does nothing; put it in quotes"),
                );
                continue;
            }
            let text = self.params.fill(&script.text());
            let mut step =
                shell::step(&text, folder.as_deref(), input.as_deref().filter(|_| !in_background));
            if in_background {
                if let Some(check) = shell::program_check(&step).filter(|_| !ignores_failure) {
                    self.push(&script.place, check);
                }
                step["background"] =
                    json!({"stop_signal": command.spelling("stop_signal")?.unwrap_or("TERM")});
            } else if ignores_failure {
                // The first failure ends the list.
                if let Some(id) = previous.take() {
                    step["when"] = format!("status.{id} == 'ok'").into();
                }
                if index + 1 < scripts.len() {
                    step["id"] = previous
                        .insert(format!("exec_{}", self.translated.len() + 1))
                        .clone()
                        .into();
                }
            }
            if in_background || ignores_failure {
                step["on_failure"] = "continue".into();
            }
            self.push(&script.place, step);
        }
        Ok(())
    }

    fn file(&mut self, command: &Node) -> Result<()> {
        let path = self.params.fill(command.required("path")?);
        let contents = self.params.fill(command.spelling("contents")?.unwrap_or_default());
        let mut step = json!({"action": "sys_file", "path": path, "contents": contents});
        let mut mode = command.spelling("chmod")?;
        if let Some(octal) =
            mode.take_if(|mode| u32::from_str_radix(mode, 8).is_ok() && !mode.starts_with('+'))
        {
            step["mode"] = octal.into();
        }
        self.push(&command.place, step);
        for (program, how) in [("chmod", mode), ("chown", command.spelling("chown")?)] {
            if let Some(how) = how {
                let (flags, how): (Vec<_>, Vec<_>) =
                    how.split_whitespace().partition(|word| *word == "-R");
                let words = [&[program][..], &flags, &["--"], &how, &[&path]].concat();
                self.push(&command.place, json!({"run": words, "on_failure": "continue"}));
            }
        }
        Ok(())
    }

    fn merge(&mut self, command: &Node) -> Result<()> {
        let wrong = |why: String| {
            command.place.error(why, "write `merge: FILE $PARAM`, with a mapping under `params`")
        };
        let parts = command.spelled("merge")?.trim().rsplit_once(char::is_whitespace);
        let (path, name) = parts
            .and_then(|(path, name)| Some((path.trim_end(), name.strip_prefix('$')?)))
            .ok_or_else(|| wrong("this `merge` names no file and param".into()))?;
        let data = self
            .params
            .mapping(name)
            .ok_or_else(|| wrong(format!("the param `{name}` is no mapping")))?;
        let path = self.params.fill(path);
        if let Some(unknown) = first_param(&path) {
            let why = format!("there is no param `{unknown}`, which this `merge` has in its path");
            return Err(command.place.error(why, "declare it under `params`"));
        }
        self.push(
            &command.place,
            json!({"action": "sys_merge", "path": path, "data": data.data()}),
        );
        Ok(())
    }
}

/// Returns the name of the first `$name` in `path` that no param has replaced.
fn first_param(path: &str) -> Option<&str> {
    let is_outside_a_name = |c: char| !c.is_alphanumeric() && c != '_';
    path.split('$')
        .skip(1)
        .filter_map(|rest| rest.split(is_outside_a_name).next())
        .find(|name| !name.is_empty())
}
