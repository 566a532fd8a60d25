//! Loads a file of pups, and resolves its templates, variables and params.

use std::path::Path;

use importer_common::yaml::{self, Kind, Node, Place, set};
use playbook_sdk::Result;

use crate::flags::Flags;
use crate::ruby::Ruby;

/// The text between two documents on stdin. The misspelling is that of pups.
const SEPARATOR: &str = "_FILE_SEPERATOR_";
const STDIN: &str = "<stdin>";
const TEMPLATE_VARIABLE: &str = "env_template_";

/// The top-level keys of pups, followed by the keys of Discourse's launcher.
const KEYS: [&str; 16] = [
    "params",
    "env",
    "env_template",
    "labels",
    "run",
    "hooks",
    "expose",
    "volumes",
    "links",
    "templates",
    "hack",
    "base_image",
    "run_image",
    "update_pups",
    "docker_args",
    "boot_command",
];

/// Names with their values, in order.
pub type Pairs = Vec<(String, String)>;

pub struct Config {
    pub root: Node,
    /// The variables that the file itself sets.
    pub own_env: Pairs,
    /// The variables of `own_env`, and the inherited variables that `env_template` changes.
    pub env: Pairs,
    pub labels: Pairs,
    pub params: Params,
}

/// The values that `$name` stands for in a command.
pub struct Params {
    /// The text of each param, in the order of substitution.
    texts: Pairs,
    declared: Vec<(String, Node)>,
}

impl Config {
    pub fn read(path: &str, text: &str, flags: &Flags, warnings: &mut Vec<String>) -> Result<Self> {
        let mut root = documents(path, text, warnings)?;
        if let Kind::Map(entries) = &mut root.kind {
            entries.retain(|(key, _)| !flags.ignore.contains(key));
        }
        // On stdin, the launcher has already included the templates.
        let is_launched = path != STDIN && root.get("templates").is_some();
        if is_launched {
            root = with_templates(path, root, flags, warnings)?;
        }
        for (key, value) in root.entries().iter().filter(|(key, _)| !KEYS.contains(&key.as_str())) {
            warnings.push(value.place.message(format!("`{key}` means nothing to pups")));
        }
        let mut own_env = texts(root.map("env")?);
        let mut labels = texts(root.map("labels")?);
        if is_launched {
            if own_env.iter().all(|(name, _)| name != "LANG") {
                own_env.insert(0, ("LANG".into(), "en_US.UTF-8".into()));
            }
            let name = Path::new(path).file_stem().unwrap_or_default().to_string_lossy();
            fill(own_env.iter_mut().chain(&mut labels), "config", &name);
        }

        let inherited: Pairs = std::env::vars().collect();
        let mut all = inherited.clone();
        let mut template = texts(root.map("env_template")?);
        for (name, value) in &own_env {
            set(&mut all, name, value.clone());
        }
        for (name, value) in all.iter().filter(|(name, _)| name.contains(TEMPLATE_VARIABLE)) {
            set(&mut template, &name.replace(TEMPLATE_VARIABLE, ""), value.clone());
        }
        for (name, value) in &template {
            fill(all.iter_mut().chain(&mut own_env).chain(&mut labels), name, value);
        }
        let mut env = own_env.clone();
        for (name, value) in all.iter().filter(|pair| !inherited.contains(pair)) {
            set(&mut env, name, value.clone());
        }
        let params = Params::new(root.map("params")?, flags, all, warnings);
        Ok(Self { root, own_env, env, labels, params })
    }
}

impl Params {
    fn new(
        declared: &[(String, Node)],
        flags: &Flags,
        mut variables: Pairs,
        warnings: &mut Vec<String>,
    ) -> Self {
        let mut texts = texts(declared);
        let mut declared = declared.to_vec();
        for given in &flags.params {
            match given.split_once('=') {
                Some((name, value)) => {
                    set(&mut texts, name, value.into());
                    declared.retain(|(known, _)| known != name);
                }
                None => warnings
                    .push(format!("`{given}` of --params is not `KEY=VALUE`, and is left out")),
            }
        }
        // Longer names go first, so that `$$ENV_A` does not replace the start of `$$ENV_AB`.
        variables.sort_by_key(|(name, _)| std::cmp::Reverse(name.len()));
        texts.extend(variables.into_iter().map(|(name, value)| (format!("$ENV_{name}"), value)));
        Self { texts, declared }
    }

    /// Replaces the `$name` of each param in turn, even at the start of a longer word, as pups
    /// does.
    pub fn fill(&self, text: &str) -> String {
        self.texts.iter().fold(text.into(), |text, (name, value)| {
            if text.contains('$') { text.replace(&format!("${name}"), value) } else { text }
        })
    }

    pub fn mapping(&self, name: &str) -> Option<&Node> {
        let (_, value) = self.declared.iter().find(|(known, _)| known == name)?;
        matches!(value.kind, Kind::Map(_)).then_some(value)
    }
}

fn texts(entries: &[(String, Node)]) -> Pairs {
    entries.iter().map(|(name, value)| (name.clone(), value.text())).collect()
}

/// Replaces `{{name}}` by `value` in the value of each pair.
fn fill<'a>(pairs: impl Iterator<Item = &'a mut (String, String)>, name: &str, value: &str) {
    for (_, text) in pairs {
        *text = text.replace(&format!("{{{{{name}}}}}"), value);
    }
}

/// Parses the file, or merges the documents that stdin holds.
fn documents(path: &str, text: &str, warnings: &mut Vec<String>) -> Result<Node> {
    let mut place = Place { file: path.into(), line: 1, named_at: None };
    let mut root = Node::default();
    for piece in text.splitn(if path == STDIN { usize::MAX } else { 1 }, SEPARATOR) {
        let start = if path == STDIN { piece.trim_start() } else { piece };
        place.line += piece[..piece.len() - start.len()].matches('\n').count();
        root.merge(document(
            if path == STDIN { start.trim_end() } else { start },
            &place,
            warnings,
        )?);
        place.line += start.matches('\n').count();
    }
    Ok(root)
}

fn document(text: &str, place: &Place, warnings: &mut Vec<String>) -> Result<Node> {
    let root = yaml::parse(text, place, yaml::Dialect::Ruby, warnings)?;
    match root.kind {
        Kind::Null | Kind::Map(_) => Ok(root),
        _ => Err(root.place.error("this is no mapping", "a file of pups has keys such as `run`")),
    }
}

/// Merges the `templates` of `main` and then `main` itself, as the launcher does.
fn with_templates(
    path: &str,
    main: Node,
    flags: &Flags,
    warnings: &mut Vec<String>,
) -> Result<Node> {
    let mut root = Node::default();
    for item in main.list("templates")? {
        let name = item.spelled("templates")?;
        let beside = Path::new(path).with_file_name("").join(name);
        let text = std::fs::read_to_string(name).or_else(|_| std::fs::read_to_string(beside));
        let text = text.map_err(|error| {
            item.place.error(
                format!("cannot read the template {name}: {error}"),
                "its path starts from the working directory or the file's folder, and stays inside",
            )
        })?;
        let place = Place { file: name.into(), line: 1, named_at: Some(item.place.line) };
        root.merge(document(&text, &place, warnings)?);
    }
    root.merge(main);
    if let Kind::Map(entries) = &mut root.kind {
        entries.retain(|(key, _)| !flags.ignore.contains(key));
    }
    Ok(root)
}
