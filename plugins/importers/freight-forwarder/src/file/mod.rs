//! Parses and validates `freight-forwarder.yml`.

mod cascade;
mod endpoint;
mod layout;
pub mod names;
mod registry;
mod service_keys;

use std::path::{Path, PathBuf};

use importer_common::yaml::{self, Dialect, Kind, Node, Place};
use playbook_sdk::Result;

pub use self::cascade::Cascade;
pub use self::endpoint::Endpoint;
pub use self::registry::{Registries, Registry};

const ROOT_KEYS: [&str; 5] = ["team", "project", "repository", "environments", "registries"];

/// A validated file: every key is known, and every value has the right type.
pub struct File {
    pub team: String,
    pub project: String,
    pub registries: Registries,
    /// The file's folder, from which its relative paths start.
    pub folder: PathBuf,
    services: Vec<(String, Node)>,
    environments: Node,
}

impl File {
    pub fn read(path: &str, text: &str, warnings: &mut Vec<String>) -> Result<Self> {
        let start = Place { file: path.into(), line: 1, named_at: None };
        let mut root = yaml::parse(text, &start, Dialect::Python, warnings)?;
        let is_json = Path::new(path).extension().is_some_and(|extension| extension == "json");
        names::respell_keys(&mut root, if is_json { names::snake_case } else { str::to_lowercase });
        root.place = start;
        let team = name_part(&root, "team")?;
        let project = name_part(&root, "project")?;
        root.required("repository")?;
        let missing = || root.place.error("`environments` is missing", "add it");
        let mut services = Vec::new();
        for (name, node) in root.entries().iter().filter(|(key, _)| !ROOT_KEYS.contains(&&**key)) {
            if matches!(node.kind, Kind::Null) {
                warnings
                    .push(node.place.message(format!("`{name}` is empty, so it is no service")));
            } else {
                check_service(name, node, &services)?;
                services.push((name.clone(), node.clone()));
            }
        }
        let file = Self {
            team: team.into(),
            project: project.into(),
            registries: Registries::read(&root)?,
            folder: Path::new(path).parent().unwrap_or(Path::new("")).into(),
            services,
            environments: root.get("environments").ok_or_else(missing)?.clone(),
        };
        file.check_environments()?;
        Ok(file)
    }

    fn is_service(&self, name: &str) -> bool {
        names::find(&self.services, name).is_some()
    }
}

/// Returns the text at `key`, and validates it for use in the names of containers and images.
fn name_part<'a>(root: &'a Node, key: &str) -> Result<&'a str> {
    let text = root.required(key)?;
    let is_letter = |letter: char| letter.is_ascii_alphanumeric();
    if text.starts_with(is_letter) && text.chars().all(|one| is_letter(one) || "_.-".contains(one))
    {
        return Ok(text);
    }
    let message = format!("the {key} `{text}` cannot be part of a container's name");
    Err(root.get(key).unwrap_or(root).place.error(message, "use letters, digits, `_`, `.` and `-`"))
}

fn check_service(name: &str, node: &Node, earlier: &[(String, Node)]) -> Result<()> {
    if node.get("image").or(node.get("build")).is_none() {
        let message = format!("`{name}` is taken for a service, but has no `image` or `build`");
        let fix =
            names::did_you_mean(name, ROOT_KEYS).unwrap_or_else(|| "give it one of them".into());
        return Err(node.place.error(message, &fix));
    }
    if let Some((other, _)) = names::find(earlier, name) {
        let message = format!("`{name}` and `{other}` are one name: `-` and `_` count as the same");
        return Err(node.place.error(message, "rename one"));
    }
    service_keys::check(name, node)
}
