//! Parses a build file, and groups its steps into levels by their dependencies.

use std::fmt::Display;

use playbook_sdk::{Error, Result, Value, host};

use crate::flags::Flags;

const WITH_SECRETS: &str = "2016-03-14";
const VERSIONS: [&str; 2] = ["2016-02-13", WITH_SECRETS];
const KEYS: &str = "name dockerfile context target args no_cache artifacts \
    cleanup depends_on command after_build_command secrets";

pub struct Manifest<'a> {
    /// The steps by level. A step depends only on steps of earlier levels.
    pub levels: Vec<Vec<Step<'a>>>,
    pub supports_secrets: bool,
}

pub struct Step<'a> {
    pub key: String,
    pub image: String,
    pub keys: Value,
    pub line: usize,
    /// Whether another step depends on this step.
    pub is_intermediate: bool,
    file: &'a str,
}

impl<'a> Manifest<'a> {
    pub fn read(
        file: &'a str,
        text: &str,
        flags: &Flags,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let root = host::parse_yaml_as_text(&expand_variables(text, flags))?;
        let version = root["build"]["version"].as_str().unwrap_or_default();
        let written = &root["build"]["steps"];
        let wrong = |key, why: &str| Error::new(format!("{file}:{}: {why}", line_of(text, key, 0)));
        if !VERSIONS.contains(&version) {
            return Err(wrong("version", "`build` has no known `version`")
                .hint(format!("write `version: {WITH_SECRETS}`")));
        }
        let written = written
            .as_object()
            .ok_or_else(|| wrong("steps", "`build` has no mapping of `steps`"))?;
        let mut steps = Vec::<Step>::new();
        let mut line = line_of(text, "steps", 0);
        for (key, keys) in written {
            line = line_of(text, key, line);
            let mut step = Step {
                key: key.clone(),
                image: String::new(),
                keys: keys.clone(),
                line,
                is_intermediate: false,
                file,
            };
            step.image = step
                .text("name")?
                .ok_or_else(|| step.error("has no `name`", "name its image"))?
                .into();
            if steps.iter().any(|other| other.image == step.image) {
                return Err(step.error("has the `name` of another", "give each image its own"));
            }
            let names = keys.as_object().into_iter().flat_map(|keys| keys.keys());
            let unknown = names.filter(|name| KEYS.split(' ').all(|known| known != *name));
            warnings.extend(
                unknown.map(|name| {
                    step.message(format!("has `{name}`, which means nothing to Habitus"))
                }),
            );
            steps.push(step);
        }
        Ok(Self { levels: levels(steps, warnings)?, supports_secrets: version == WITH_SECRETS })
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step<'a>> {
        self.levels.iter().flatten()
    }
}

impl Step<'_> {
    /// Formats a message about the step, with its file and line. `what` continues the sentence.
    pub fn message(&self, what: impl Display) -> String {
        format!("{}:{}: the step `{}` {what}", self.file, self.line, self.key)
    }

    pub fn error(&self, what: impl Display, hint: &str) -> Error {
        Error::new(self.message(what)).hint(hint)
    }

    /// Returns the text at `key`, unless the key is missing or empty.
    pub fn text(&self, key: &str) -> Result<Option<&str>> {
        match &self.keys[key] {
            Value::Null => Ok(None),
            Value::String(text) => Ok(Some(text.as_str()).filter(|text| !text.is_empty())),
            _ => Err(self.error(format!("has a `{key}` that is no text"), "put it in quotes")),
        }
    }

    /// Returns the list of texts at `path`, which is a series of keys with `/` between them.
    pub fn texts(&self, path: &str) -> Result<Vec<&str>> {
        let wrong = || {
            self.error(
                format!("has a `{}` that is no list of texts", path.replace('/', ".")),
                "start each item with `- `",
            )
        };
        let can_index = |value: &'_ Value| value.is_null() || value.is_object();
        match path
            .split('/')
            .try_fold(&self.keys, |value, key| can_index(value).then(|| &value[key]))
        {
            Some(Value::Null) => Ok(Vec::new()),
            Some(Value::Array(items)) => {
                items.iter().map(|item| item.as_str().ok_or_else(wrong)).collect()
            }
            _ => Err(wrong()),
        }
    }

    pub fn entries(&self, key: &str) -> Result<Vec<(&String, &Value)>> {
        match &self.keys[key] {
            Value::Null => Ok(Vec::new()),
            Value::Object(entries) => Ok(entries.iter().collect()),
            _ => {
                Err(self
                    .error(format!("has `{key}` that are no mapping"), "write `NAME: VALUE` lines"))
            }
        }
    }
}

fn levels<'a>(mut steps: Vec<Step<'a>>, warnings: &mut Vec<String>) -> Result<Vec<Vec<Step<'a>>>> {
    let mut needs = Vec::new();
    for step in &steps {
        let find = |name: &str| {
            let by_name = || {
                steps.iter().position(|other| other.image == name).inspect(|_| {
                    warnings.push(step.message(format!(
                        "depends on `{name}`, which Habitus would want by its key"
                    )));
                })
            };
            let found = steps.iter().position(|other| other.key == name).or_else(by_name);
            found.ok_or_else(|| {
                step.error(
                    format!("depends on `{name}`, which is no step"),
                    "name a key under `steps`",
                )
            })
        };
        needs.push(step.texts("depends_on")?.into_iter().map(find).collect::<Result<Vec<_>>>()?);
    }
    for index in needs.iter().flatten() {
        steps[*index].is_intermediate = true;
    }
    let mut remaining: Vec<_> = steps.into_iter().map(Some).collect();
    let mut levels = Vec::new();
    while let Some(first) = remaining.iter().flatten().next() {
        let is_ready = |index: &usize| {
            remaining[*index].is_some()
                && needs[*index].iter().all(|need| remaining[*need].is_none())
        };
        let ready: Vec<_> = (0..remaining.len()).filter(is_ready).collect();
        if ready.is_empty() {
            return Err(first
                .error("waits for steps that wait for each other", "remove one of `depends_on`"));
        }
        levels.push(ready.into_iter().filter_map(|index| remaining[index].take()).collect());
    }
    Ok(levels)
}

/// Replaces each `_env(NAME)` by the variable's value. If any `--env` is given, the host's
/// variables are ignored.
fn expand_variables(mut text: &str, flags: &Flags) -> String {
    let given = flags.pairs("env");
    let mut filled = String::new();
    while let Some((before, rest)) = text.split_once("_env(") {
        let Some((name, after)) = rest.split_once(')').filter(|(name, _)| !name.contains('\n'))
        else {
            filled.extend([before, "_env("]);
            text = rest;
            continue;
        };
        let value = match given.iter().rfind(|(known, _)| *known == name) {
            None if given.is_empty() => std::env::var(name).unwrap_or_default(),
            found => found.map_or("", |(_, value)| value).into(),
        };
        filled.extend([before, &value]);
        text = after;
    }
    filled + text
}

/// Returns the first line past line `after` that starts with `key`, or else `after`. The host's
/// parser returns no line numbers.
fn line_of(text: &str, key: &str, after: usize) -> usize {
    let starts = |line: &str| {
        line.split_once(':').is_some_and(|(name, _)| name.trim().trim_matches(['"', '\'']) == key)
    };
    text.lines()
        .zip(1..)
        .skip(after)
        .find(|(line, _)| starts(line))
        .map_or(after.max(1), |(_, number)| number)
}
