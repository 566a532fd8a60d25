//! Connects to an engine, agrees on an API version, and detects the engine's features.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bollard::errors::Error;
use bollard::models::SystemVersion;
use bollard::{API_DEFAULT_VERSION, BollardRequest, ClientVersion, Docker};
use nix::errno::Errno;
use playbook_net::docker_config::CliConfig;
use playbook_protocol::{Cpus, Failure, Resources};
use playbook_system::run_context::RunContext;
use tokio::sync::OnceCell;

use super::address::Address;
use super::dial::Dialer;
use super::replies::Info;
use super::transport::Transport;

const PING_TIMEOUT: Duration = Duration::from_secs(20);
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(10);

/// How long to wait for the headers of any response. A busy engine can take this long to create a
/// container.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_mins(2);

/// The oldest supported API version, which is Docker 20.10's.
const OLDEST_API_VERSION: ClientVersion = ClientVersion { major_version: 1, minor_version: 41 };

/// A client of one Docker or Podman daemon. Clones share their connections.
#[derive(Clone)]
pub struct Engine {
    /// The run that has connected to the engine.
    pub(crate) run: RunContext,
    pub(super) docker: Docker,
    pub address: Arc<str>,
    /// Podman's major and minor version, or `None` if the engine is not Podman.
    pub podman: Option<(usize, usize)>,
    info: Arc<OnceCell<Info>>,
    /// The API version that playbook uses with this engine.
    pub(super) version: ClientVersion,
    pub(super) transport: Arc<Transport>,
}

impl Engine {
    /// Connects to the engine at `host`, or without `host` to the engine that the Docker CLI would
    /// use.
    pub async fn connect(host: Option<&str>, run: &RunContext) -> Result<Self, Failure> {
        let address = Address::find(host, run)
            .map_err(|error| Failure::system(format!("cannot tell where Docker is: {error:#}")))?;
        let url = &address.url;
        let (docker, transport, engine_version) =
            open_client(&address, run).await.map_err(|error| {
                let cause = error.root_cause();
                let errno =
                    cause.downcast_ref().and_then(io::Error::raw_os_error).map(Errno::from_raw);
                let hint = if errno == Some(Errno::EACCES) && url.starts_with("unix") {
                    "add your user to the `docker` group, or pass --no-docker to run the step here"
                } else {
                    "start Docker, set DOCKER_HOST to where it runs, \
                or pass --no-docker to run the step here"
                };
                Failure::system(format!("no Docker engine answers at {url}: {cause}")).hint(hint)
            })?;
        let version = negotiate_version(&engine_version, run).map_err(|error| {
            Failure::system(format!("the engine at {url} cannot be used: {error}")).hint(
                "playbook needs an engine for Linux containers: Docker 20.10 or later, or Podman",
            )
        })?;
        let podman =
            engine_version.components.iter().flatten().find(|part| part.name.contains("Podman"));
        Ok(Self {
            run: run.clone(),
            docker: docker.with_request_modifier(move |request| fix_request(request, version)),
            address: url.as_str().into(),
            podman: podman.map(|part| major_and_minor(&part.version).unwrap_or_default()),
            info: Arc::default(),
            version,
            transport,
        })
    }

    /// Returns a client for requests that the engine answers only after copying much data.
    pub(super) fn with_long_timeout(&self) -> Docker {
        self.docker.clone().with_timeout(Duration::from_hours(24))
    }

    /// Returns a client whose requests have `query` in place of the query that bollard builds.
    pub(super) fn with_query(&self, query: String) -> Docker {
        let version = self.version;
        self.with_long_timeout().with_request_modifier(move |mut request| {
            let whole = request.uri().to_string();
            if let Ok(uri) =
                format!("{}?{query}", whole.split('?').next().unwrap_or_default()).parse()
            {
                *request.uri_mut() = uri;
            }
            fix_request(request, version)
        })
    }

    /// Returns the engine's `/info`. The request is made on first use, since it takes tens of
    /// milliseconds.
    pub(super) async fn info(&self) -> Result<&Info, Failure> {
        self.info
            .get_or_try_init(|| self.get("/info", &[]))
            .await
            .map_err(cannot("describe itself"))
    }

    /// Whether the engine is Docker, and the agreed API version is at least `1.minor`.
    pub(super) fn is_docker_since(&self, minor: usize) -> bool {
        self.podman.is_none()
            && self.version >= ClientVersion { major_version: 1, minor_version: minor }
    }

    /// Whether root in the engine's containers is the user who started the engine.
    pub async fn is_rootless(&self) -> Result<bool, Failure> {
        Ok(self
            .info()
            .await?
            .security_options
            .iter()
            .any(|option| option.contains("name=rootless")))
    }

    /// Whether the engine's `host` network is a separate namespace or a virtual machine's network.
    pub async fn has_own_host_network(&self) -> Result<bool, Failure> {
        let is_desktop = self.info().await?.operating_system.contains("Docker Desktop");
        Ok(is_desktop || self.podman.is_none() && self.is_rootless().await?)
    }

    /// The cores and memory of the engine's machine.
    pub async fn capacity(&self) -> Result<Resources, Failure> {
        let info = self.info().await?;
        Ok(Resources { cpus: Cpus::whole(info.cpus), memory: info.mem_total })
    }

    /// Lowers a CPU limit to one that the engine accepts. Docker refuses a limit above its number
    /// of cores, and any limit if its control groups have no CPU controller.
    pub async fn accepted_cpu_limit(&self, nano_cpus: u64) -> Result<Option<u64>, Failure> {
        let info = self.info().await?;
        Ok(info.cpu_cfs_quota.then(|| nano_cpus.min(Cpus::whole(info.cpus).nanos())))
    }

    pub(super) async fn has_containerd_store(&self) -> Result<bool, Failure> {
        Ok(self
            .info()
            .await?
            .driver_status
            .iter()
            .flatten()
            .any(|word| word.starts_with("io.containerd.snapshotter")))
    }

    /// Whether the engine is configured to reach `registry` without valid TLS. Loopback addresses
    /// do not count, since they have rules of their own.
    pub async fn is_insecure(&self, registry: &str) -> Result<bool, Failure> {
        let registries = &self.info().await?.registry_config;
        if let Some(named) = registries.named.get(registry) {
            return Ok(named.secure == Some(false));
        }
        let networks: Vec<ipnet::IpNet> = registries
            .insecure_networks
            .iter()
            .filter_map(|network| network.parse().ok())
            .collect();
        let with_port =
            if registry.contains(':') { registry.into() } else { format!("{registry}:443") };
        let mut addresses = tokio::net::lookup_host(with_port)
            .await
            .into_iter()
            .flatten()
            .map(|address| address.ip());
        Ok(addresses.any(|address| {
            !address.is_loopback() && networks.iter().any(|network| network.contains(&address))
        }))
    }

    /// Returns the proxy variables that the Docker CLI would give containers and builds, from
    /// `proxies` in the CLI's configuration.
    pub fn proxy_variables(&self) -> Vec<(String, String)> {
        CliConfig::read(&self.run).unwrap_or_default().proxy_variables(&self.address)
    }

    /// Resolves once the engine misses two heartbeats in a row. An open connection does not always
    /// show that an engine has hung.
    pub async fn wait_until_unresponsive(&self) -> Failure {
        let mut missed = 0;
        while missed < 2 {
            tokio::time::sleep(HEARTBEAT_INTERVAL).await;
            let reply = tokio::time::timeout(PING_TIMEOUT, self.docker.ping()).await;
            missed = if matches!(reply, Ok(Ok(_))) { 0 } else { missed + 1 };
        }
        Failure::system(format!("the engine at {} has stopped answering", self.address))
            .hint("once it is back, `playbook clean` removes what is left")
    }
}

async fn open_client(
    address: &Address,
    run: &RunContext,
) -> anyhow::Result<(Docker, Arc<Transport>, SystemVersion)> {
    let url = &address.url;
    let seconds = REQUEST_TIMEOUT.as_secs();
    let version = API_DEFAULT_VERSION;
    let transport = Transport::new(Dialer::new(address, run)?);
    let docker = match &transport.dialer {
        Dialer::Unix(_) => match Docker::connect_with_unix(url, seconds, version) {
            Err(Error::SocketNotFoundError(_)) => bail!("there is no such socket"),
            other => other?,
        },
        Dialer::Tcp { host, port, tls: None } => {
            Docker::connect_with_http(&format!("tcp://{host}:{port}"), seconds, version)?
        }
        _ => transport.for_bollard(seconds, version)?,
    };
    let engine_version = tokio::time::timeout(PING_TIMEOUT, docker.version()).await;
    Ok((
        docker,
        transport,
        engine_version.ok().context("it accepts a connection, and then stays silent")??,
    ))
}

fn major_and_minor(version: &str) -> Option<(usize, usize)> {
    let mut numbers = version.split('.').map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

/// Returns the newest API version that both sides support.
fn negotiate_version(
    engine_version: &SystemVersion,
    run: &RunContext,
) -> anyhow::Result<ClientVersion> {
    let read = |text: Option<&str>| {
        text.and_then(major_and_minor)
            .map(|(major_version, minor_version)| ClientVersion { major_version, minor_version })
    };
    let system = engine_version.os.as_deref().unwrap_or("linux");
    ensure!(system == "linux", "it runs {system} containers");
    let newest = read(engine_version.api_version.as_deref()).context("it gives no API version")?;
    ensure!(newest >= OLDEST_API_VERSION, "its API version, {newest}, is too old");
    let pinned = read(run.var("DOCKER_API_VERSION").as_deref());
    let common = if newest < *API_DEFAULT_VERSION { newest } else { *API_DEFAULT_VERSION };
    // An engine that has dropped bollard's version still knows all the fields that are sent.
    let oldest = read(engine_version.min_api_version.as_deref()).filter(|oldest| *oldest > common);
    Ok(pinned.or(oldest).unwrap_or(common))
}

/// Works around two bugs of bollard 0.21, which drops the API version from the path, and encodes
/// credentials in the wrong base64 alphabet, so that the engine ignores some passwords.
fn fix_request(mut request: BollardRequest, version: ClientVersion) -> BollardRequest {
    let uri = request.uri();
    if let (Some(scheme), Some(host), Some(path)) =
        (uri.scheme(), uri.authority(), uri.path_and_query())
        && !path.as_str().starts_with("/v1.")
        && let Ok(versioned) = format!("{scheme}://{host}/v{version}{path}").parse()
    {
        *request.uri_mut() = versioned;
    }
    for name in ["X-Registry-Auth", "X-Registry-Config"] {
        if let Some(header) = request.headers_mut().get_mut(name)
            && let Ok(text) = header.to_str()
            && let Ok(url_safe) = text.replace('+', "-").replace('/', "_").parse()
        {
            *header = url_safe;
        }
    }
    request
}

/// Returns the engine's error message, or else the root cause of `error`.
pub(super) fn reason(error: Error) -> String {
    match error {
        Error::DockerResponseServerError { message: text, .. }
        | Error::DockerStreamError { error: text } => text.trim().to_owned(),
        other => anyhow::Error::from(other).root_cause().to_string(),
    }
}

/// Returns a function for `map_err`. `action` completes "Docker cannot ...".
pub(super) fn cannot(action: &str) -> impl Fn(Error) -> Failure {
    move |error| Failure::system(format!("Docker cannot {action}: {}", reason(error)))
}

pub(super) fn is_not_found(error: &Error) -> bool {
    matches!(error, Error::DockerResponseServerError { status_code: 404, .. })
}
