//! Reads the keys that add to the build context: `repositories`, `files`, `packages` and
//! `pip-config`.

use importer_common::yaml::Kind;
use playbook_sdk::Result;

use super::field::Field;
use super::pip;
use super::secrets::Secrets;
use crate::context::{Origin, workspace_path};
use crate::text::Text;
use crate::{INSTALLATION, url};

const REPOSITORY_KEYS: [&str; 6] =
    ["url", "commit_id", "credentials", "ssh_key", "requirements_file", "GIT_SSL_NO_VERIFY"];

/// A file or folder of the build context.
pub struct Input {
    pub line: usize,
    /// The input's path in the build context.
    pub to: String,
    pub source: Source,
}

pub enum Source {
    Repository(Box<Repository>),
    /// The path or URL of an item of `files`.
    File(Text),
    /// The contents of a file for pip.
    ForPip(Text),
}

pub struct Credentials {
    pub username: Text,
    pub password: Text,
}

pub struct Repository {
    pub url: Text,
    pub commit_id: Option<String>,
    pub login: Option<Credentials>,
    pub ssh_key: Option<Text>,
    pub skips_tls_check: bool,
    /// The path in the build context for a copy of the repository's `requirements.txt`.
    pub requirements: Option<String>,
}

/// The inputs so far, in the order in which they are fetched and installed.
#[derive(Default)]
pub struct Inputs {
    pub list: Vec<Input>,
    pub secrets: Secrets,
    /// How many requirements files have been numbered so far.
    requirements: usize,
}

impl Inputs {
    pub fn add_pip_config(&mut self, config: &Field) -> Result<()> {
        let text = pip::configuration(config, &mut self.secrets)?;
        self.add(config, "pip.conf", Source::ForPip(text))
    }

    pub fn add_packages(&mut self, parent: &Field) -> Result<()> {
        let Some(packages) = parent.get("packages") else { return Ok(()) };
        let text = pip::requirements(&packages, &mut self.secrets)?;
        let to = self.next_requirements();
        self.add(&packages, &to, Source::ForPip(text))
    }

    pub fn add_repositories(&mut self, parent: &Field) -> Result<()> {
        for entry in parent.entries_of("repositories")? {
            let repository = self.repository(&entry)?;
            self.add(&entry, entry.key(), Source::Repository(Box::new(repository)))?;
        }
        Ok(())
    }

    fn repository(&mut self, entry: &Field) -> Result<Repository> {
        entry.allow_only(&REPOSITORY_KEYS)?;
        let commit_id = super::optional_text(entry, "commit_id")?;
        if commit_id.as_ref().is_some_and(|id| id.starts_with('-')) {
            let field = entry.required("commit_id")?;
            return Err(field.error("`commit_id` is a flag", "name a commit, branch or tag"));
        }
        let secrets = &mut self.secrets;
        let login = entry.get("credentials").map(|credentials| -> Result<_> {
            credentials.allow_only(&["username", "password"])?;
            let username = secrets.read_credential(&credentials.required("username")?)?;
            let password = secrets.read_credential(&credentials.required("password")?)?;
            Ok(Credentials { username, password })
        });
        Ok(Repository {
            login: login.transpose()?,
            url: secrets.read_with_urls(&entry.required("url")?)?,
            ssh_key: entry.get("ssh_key").map(|key| secrets.read_credential(&key)).transpose()?,
            skips_tls_check: entry.flag("GIT_SSL_NO_VERIFY")?,
            requirements: entry.flag("requirements_file")?.then(|| self.next_requirements()),
            commit_id,
        })
    }

    pub fn add_file(&mut self, item: &Field) -> Result<()> {
        let is_renamed = matches!(item.node.kind, Kind::Map(_));
        let source = match &(if is_renamed { item.entries()? } else { vec![item.clone()] })[..] {
            [source] => source.clone(),
            _ => {
                return Err(item.error("an item of `files` names one file", "start each with `- `"));
            }
        };
        let from = self.secrets.read_with_urls(&source)?;
        let path = match Origin::of(&from.public).map_err(|error| item.locate(error))? {
            Origin::Local => &from.public,
            _ => &from.public[url::Url::of(&from.public).path],
        };
        let own_name = path.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        if !is_renamed && ["", ".", ".."].contains(&own_name) {
            return Err(item.error("this has no name to be copied under", "write `- NAME: SOURCE`"));
        }
        let to = if is_renamed { source.key() } else { own_name }.to_owned();
        self.add(item, &to, Source::File(from))
    }

    fn add(&mut self, field: &Field, to: &str, source: Source) -> Result<()> {
        let to = workspace_path(to).map_err(|error| field.locate(error))?;
        if let Some(other) = self.list.iter().find(|other| other.to == to) {
            let message = format!("`{to}` is taken by line {}", other.line);
            return Err(field.error(message, "give one of them another name"));
        }
        self.list.push(Input { line: field.line(), to, source });
        Ok(())
    }

    fn next_requirements(&mut self) -> String {
        self.requirements += 1;
        format!("{INSTALLATION}/requirements/{}-requirements.txt", self.requirements)
    }
}
