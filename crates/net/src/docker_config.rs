//! The Docker CLI's configuration, which holds the engine's address and the registries'
//! credentials.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use playbook_system::bounded;
use playbook_system::folders;
use playbook_system::run_context::RunContext;
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// The parts of `config.json` that playbook reads.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct CliConfig {
    pub auths: HashMap<String, StoredAuth>,
    pub cred_helpers: HashMap<String, String>,
    pub creds_store: String,
    pub current_context: String,
    /// The proxy settings, by an engine's address or `default`.
    proxies: HashMap<String, HashMap<String, String>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct StoredAuth {
    /// `user:password` in base64.
    pub auth: String,
    pub username: String,
    pub password: String,
    pub identitytoken: String,
}

impl CliConfig {
    pub fn read(run: &RunContext) -> Result<Self> {
        Ok(read_json(Path::new("config.json"), run)?.unwrap_or_default())
    }

    /// Reads `DOCKER_AUTH_CONFIG`, in which GitLab's CI, among others, provides logins.
    pub fn from_variable(run: &RunContext) -> Result<Self> {
        match run.var("DOCKER_AUTH_CONFIG") {
            Some(text) if !text.trim().is_empty() => serde_json::from_str(&text).map_err(|error| {
                anyhow::anyhow!(
                    "DOCKER_AUTH_CONFIG is not valid JSON at {}:{}",
                    error.line(),
                    error.column()
                )
            }),
            _ => Ok(Self::default()),
        }
    }

    /// The names and values of the proxy variables for `engine`.
    pub fn proxy_variables(&self, engine: &str) -> Vec<(String, String)> {
        let proxies = self.proxies.get(engine).or(self.proxies.get("default"));
        let named = proxies
            .into_iter()
            .flatten()
            .filter_map(|(key, value)| Some((key.strip_suffix("Proxy")?, value)));
        let both_cases = |(kind, value): (&str, &String)| {
            [format!("{kind}_proxy"), format!("{}_PROXY", kind.to_uppercase())]
                .map(|name| (name, value.clone()))
        };
        named.filter(|(_, value)| !value.is_empty()).flat_map(both_cases).collect()
    }

    /// Reads `~/.dockercfg`, which holds only logins. As in the CLI, the file is skipped if
    /// `DOCKER_CONFIG` is set.
    pub fn read_legacy(run: &RunContext) -> Result<Self> {
        let home = folders::home(run).filter(|_| run.var_os("DOCKER_CONFIG").is_none());
        let auths = home.map(|home| read_json(&home.join(".dockercfg"), run)).transpose()?;
        Ok(Self { auths: auths.flatten().unwrap_or_default(), ..Self::default() })
    }
}

/// The folder of the Docker CLI's configuration.
pub fn folder(run: &RunContext) -> Option<PathBuf> {
    let given = run.var_os("DOCKER_CONFIG").filter(|folder| !folder.is_empty());
    given.map(PathBuf::from).or_else(|| Some(folders::home(run)?.join(".docker")))
}

/// Parses `file`, which is relative to the configuration folder. Returns `None` if the file is
/// missing, empty or forbidden to this user.
pub fn read_json<T: DeserializeOwned>(file: &Path, run: &RunContext) -> Result<Option<T>> {
    let Some(folder) = folder(run) else { return Ok(None) };
    let path = folder.join(file);
    match bounded::read_settings(&path) {
        Ok(text) if text.trim().is_empty() => Ok(None),
        // serde's own message may quote a value, and that may be a password.
        Ok(text) => serde_json::from_str(text.trim_start_matches('\u{FEFF}')).map_err(|error| {
            anyhow::anyhow!("{}:{}:{} is not valid", path.display(), error.line(), error.column())
        }),
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            Ok(None)
        }
        // Under `sudo -E` or `su`, HOME is often someone else's. The Docker CLI goes on, too.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            tracing::warn!("Going on without Docker's configuration: {error}");
            Ok(None)
        }
        Err(error) => Err(error.into()),
    }
}
