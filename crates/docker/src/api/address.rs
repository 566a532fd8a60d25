//! Finds the engine's address, in the Docker CLI's order of precedence.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use playbook_format::paths::expand_home;
use playbook_net::docker_config;
use playbook_net::docker_config::CliConfig;
use playbook_net::engine_address::without_options;
use playbook_protocol::Digest;
use playbook_system::run_context::RunContext;

const DEFAULT_SOCKET: &str = "/var/run/docker.sock";

/// An engine's URL, with its TLS options if it is reached over TLS.
pub struct Address {
    pub url: String,
    pub tls: Option<TlsOptions>,
}

/// How an engine is reached over TLS.
pub struct TlsOptions {
    /// The folder that holds `ca.pem`, `cert.pem` and `key.pem`.
    pub folder: Option<PathBuf>,
    /// Whether the engine's certificate is verified.
    pub verifies: bool,
}

fn variable(run: &RunContext, name: &str) -> Option<String> {
    run.var(name).filter(|value| !value.is_empty())
}

impl Address {
    /// Resolves the address. `host` comes from the playbook, and overrides the environment and the
    /// Docker CLI's context.
    pub fn find(host: Option<&str>, run: &RunContext) -> Result<Self> {
        if let Some(url) = host.map(Into::into).or_else(|| variable(run, "DOCKER_HOST")) {
            return Self::from_url(url, run);
        }
        let context = match variable(run, "DOCKER_CONTEXT") {
            Some(context) => context,
            None => CliConfig::read(run)?.current_context,
        };
        if matches!(context.as_str(), "" | "default") {
            return Ok(Self { url: format!("unix://{}", local_socket(run).display()), tls: None });
        }
        let digest = Digest::of(context.as_bytes());
        let url = docker_config::read_json::<serde_json::Value>(
            Path::new(&format!("contexts/meta/{digest}/meta.json")),
            run,
        )?
        .and_then(|meta| Some(meta.pointer("/Endpoints/docker/Host")?.as_str()?.to_owned()))
        .with_context(|| format!("there is no Docker context called `{context}`"))?;
        let certificates = docker_config::folder(run)
            .map(|folder| folder.join(format!("contexts/tls/{digest}/docker")));
        Ok(Self { url, tls: certificates.filter(|folder| folder.exists()).map(TlsOptions::of) })
    }

    fn from_url(url: String, run: &RunContext) -> Result<Self> {
        let url = if url.contains("://") { url } else { format!("tcp://{url}") };
        let engine = without_options(&url);
        if let Some(options) = url[engine.len()..].strip_prefix('?') {
            return Ok(Self { url: engine.into(), tls: Some(TlsOptions::from_options(options)?) });
        }
        let wants_tls = ["DOCKER_TLS_VERIFY", "DOCKER_TLS"]
            .into_iter()
            .any(|name| variable(run, name).is_some());
        let uses_tls = url.starts_with("https://") || wants_tls && url.starts_with("tcp://");
        let folder = || {
            variable(run, "DOCKER_CERT_PATH")
                .map(Into::into)
                .or_else(|| docker_config::folder(run))
                .unwrap_or_default()
        };
        Ok(Self { tls: uses_tls.then(folder).map(TlsOptions::of), url })
    }
}

impl TlsOptions {
    fn of(folder: PathBuf) -> Self {
        Self { folder: Some(folder), verifies: true }
    }

    fn from_options(options: &str) -> Result<Self> {
        let mut tls = Self { folder: None, verifies: true };
        for (name, value) in url::form_urlencoded::parse(options.as_bytes()) {
            match (&*name, value.parse()) {
                ("certs", _) => tls.folder = Some(expand_home(&value)),
                ("verify", Ok(verifies)) => tls.verifies = verifies,
                _ => bail!(
                    "an address takes `certs=FOLDER` and `verify=false`, and not `{name}={value}`"
                ),
            }
        }
        Ok(tls)
    }
}

/// Returns Docker's socket, or else the first existing socket of a rootless Docker or of Podman.
fn local_socket(run: &RunContext) -> PathBuf {
    let runtime_dir = variable(run, "XDG_RUNTIME_DIR").map(PathBuf::from);
    let rootless = runtime_dir
        .iter()
        .flat_map(|folder| ["docker.sock", "podman/podman.sock"].map(|name| folder.join(name)));
    let mut candidates = [DEFAULT_SOCKET.into()]
        .into_iter()
        .chain(rootless)
        .chain(["/run/podman/podman.sock".into()]);
    candidates.find(|socket| socket.exists()).unwrap_or_else(|| DEFAULT_SOCKET.into())
}
