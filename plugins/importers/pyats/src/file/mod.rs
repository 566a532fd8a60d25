//! Parses and validates a build file.

mod baked;
mod field;
mod inputs;
mod jobfiles;
mod pip;
mod record;
mod secrets;
pub mod snapshot;
mod variables;

use importer_common::yaml::{self, Dialect, Node, Place};
use playbook_sdk::{Result, Value};

pub use self::baked::Baked;
use self::field::Field;
use self::inputs::Inputs;
pub use self::inputs::{Input, Repository, Source};
use self::record::record;
pub use self::secrets::Secrets;
use self::variables::Expanded;
use crate::flags::Flags;
use crate::jobs::Rules;
use crate::text::Text;
use crate::url;

const KEYS: [&str; 12] = [
    "tag",
    "python",
    "platform",
    "env",
    "files",
    "packages",
    "pip-config",
    "repositories",
    "snapshot",
    "proxy",
    "cmds",
    "jobfiles",
];

const PROXIES: [&str; 10] = [
    "HTTP_PROXY",
    "http_proxy",
    "HTTPS_PROXY",
    "https_proxy",
    "FTP_PROXY",
    "ftp_proxy",
    "NO_PROXY",
    "no_proxy",
    "SOCKS_PROXY",
    "socks_proxy",
];

const DEFAULT_PYTHON: &str = "3.7.9";

pub struct BuildFile {
    pub tag: Option<String>,
    pub python: String,
    pub platform: Option<String>,
    pub baked: Baked,
    pub proxies: Vec<(String, Text)>,
    pub inputs: Vec<Input>,
    pub jobs: Rules,
    /// The image's copies of the build file and its snapshot, each after its file name.
    pub records: Vec<(&'static str, Value)>,
    pub secrets: Secrets,
    pub warnings: Vec<String>,
    root: Node,
}

impl BuildFile {
    pub fn read(root: Node, flags: &Flags, directory: &str) -> Result<Self> {
        let mut warnings = Vec::new();
        let top = Field::root(&root);
        top.allow_only(&KEYS)?;

        let mut inputs = Inputs::default();
        let mut records = vec![("build.yaml", record(&root))];
        if let Some(config) = top.get("pip-config") {
            inputs.add_pip_config(&config)?;
        }
        if let Some(name) = top.get("snapshot") {
            let root = snapshot::load(&name, directory)?;
            let snapshot = Field::root(&root);
            warnings.extend(ignored_key_warnings(&snapshot, &["repositories", "packages"])?);
            inputs.add_repositories(&snapshot)?;
            inputs.add_packages(&snapshot)?;
            records.push(("snapshot.yaml", record(&root)));
        }
        inputs.add_repositories(&top)?;
        top.items_of("files")?.iter().try_for_each(|item| inputs.add_file(item))?;
        inputs.add_packages(&top)?;
        let proxies = proxies(&top, &mut inputs.secrets)?;

        Ok(Self {
            tag: flags
                .tag
                .clone()
                .map_or_else(|| optional_text(&top, "tag"), |tag| Ok(Some(tag)))?,
            python: python(&top)?,
            platform: optional_text(&top, "platform")?,
            baked: Baked::read(&top, &inputs.secrets, flags, &mut warnings)?,
            jobs: jobfiles::read(&top, &mut warnings)?,
            inputs: inputs.list,
            secrets: inputs.secrets,
            proxies,
            records,
            warnings,
            root,
        })
    }

    /// Whether pip would connect to an index or a proxy on the host's loopback address.
    pub fn installs_from_loopback(&self) -> bool {
        let files = self.inputs.iter().filter_map(|input| match &input.source {
            Source::ForPip(text) => Some(&text.public),
            _ => None,
        });
        let proxies = self.proxies.iter().map(|(name, value)| (name, &value.public));
        let variables = proxies.chain(self.baked.env.iter().map(|(name, value)| (name, value)));
        let for_pip = variables.filter(|(name, _)| {
            name.starts_with("PIP_")
                || ["http_proxy", "https_proxy"].contains(&&*name.to_lowercase())
        });
        files.chain(for_pip.map(|(_, value)| value)).any(|text| url::names_loopback(text))
    }

    /// Returns the line of the first of `keys` that the file has, or else line 1.
    pub fn line_of(&self, keys: &[&str]) -> usize {
        keys.iter().find_map(|key| self.root.get(key)).map_or(1, |node| node.place.line)
    }
}

pub fn parse(text: &str, start: &Place) -> Result<Node> {
    let root = yaml::parse(text, start, Dialect::Python, &mut Vec::new())?;
    // An empty file has no place of its own.
    Ok(if root.place.file.is_empty() { Node { place: start.clone(), ..root } } else { root })
}

/// Returns the expanded text at `key`, unless the key is missing or empty.
fn optional_text(parent: &Field, key: &str) -> Result<Option<String>> {
    let expanded = parent.get(key).map(|field| Expanded::of(&field)).transpose()?;
    Ok(expanded.map(|expanded| expanded.text).filter(|text| !text.is_empty()))
}

/// Returns a warning for each key that is not `known`. The builder allows such keys, but ignores
/// them.
fn ignored_key_warnings(parent: &Field, known: &[&str]) -> Result<Vec<String>> {
    let warning = |entry: &Field| {
        let message =
            format!("`{}` has no effect: only {} are read", entry.key(), known.join(", "));
        entry.node.place.message(message)
    };
    Ok(parent.entries_except(known)?.iter().map(warning).collect())
}

fn python(top: &Field) -> Result<String> {
    let Some(field) = top.get("python") else { return Ok(DEFAULT_PYTHON.into()) };
    let version = Expanded::of(&field)?.text;
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if !version.split('.').all(is_number) {
        let message = format!("`{version}` is no version of Python");
        return Err(field.error(message, "write numbers and dots, such as 3.12"));
    }
    Ok(version)
}

fn proxies(top: &Field, secrets: &mut Secrets) -> Result<Vec<(String, Text)>> {
    let Some(proxy) = top.get("proxy") else { return Ok(Vec::new()) };
    proxy.allow_only(&PROXIES)?;
    proxy
        .entries()?
        .iter()
        .map(|entry| Ok((entry.key().into(), secrets.read_with_urls(entry)?)))
        .collect()
}
