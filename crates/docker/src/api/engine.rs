//! Reaching the engine, and knowing what kind it is.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bollard::errors::Error;
use bollard::models::SystemVersion;
use bollard::{API_DEFAULT_VERSION, BollardRequest, ClientVersion, Docker};
use nix::errno::Errno;
use playbook_net::docker_config::CliConfig;
use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;
use tokio::sync::OnceCell;

use super::address::Address;
use super::dial::Dialer;
use super::replies::Info;
use super::transport::Transport;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
const HEARTBEAT: Duration = Duration::from_secs(10);

/// For the headers of any answer. A busy engine can take that long to create a container.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_mins(2);

/// Docker 20.10's.
const OLDEST: ClientVersion = ClientVersion { major_version: 1, minor_version: 41 };

#[derive(Clone)]
pub struct Engine {
    /// The run that has connected to the engine.
    pub(crate) run: RunContext,
    pub(super) docker: Docker,
    pub address: Arc<str>,
    /// Its major and minor version, if it is Podman.
    pub podman: Option<(usize, usize)>,
    info: Arc<OnceCell<Info>>,
    /// The version of the API that we speak with it.
    pub(super) version: ClientVersion,
    pub(super) transport: Arc<Transport>,
}

impl Engine {
    /// `host` is the playbook's, if it names one.
    pub async fn connect(host: Option<&str>, run: &RunContext) -> Result<Self, Failure> {
        let address = Address::find(host, run)
            .map_err(|error| Failure::system(format!("cannot tell where Docker is: {error:#}")))?;
        let url = &address.url;
        let (docker, transport, about) = greet(&address, run).await.map_err(|error| {
            let cause = error.root_cause();
            let errno = cause.downcast_ref().and_then(io::Error::raw_os_error).map(Errno::from_raw);
            let hint = if errno == Some(Errno::EACCES) && url.starts_with("unix") {
                "add your user to the `docker` group, or pass --no-docker to run the step here"
            } else {
                "start Docker, set DOCKER_HOST to where it runs, or pass --no-docker to run the step here"
            };
            Failure::system(format!("no Docker engine answers at {url}: {cause}")).hint(hint)
        })?;
        let version = agree(&about, run).map_err(|error| {
            Failure::system(format!("the engine at {url} cannot be used: {error}")).hint(
                "playbook needs an engine for Linux containers: Docker 20.10 or later, or Podman",
            )
        })?;
        let podman = about.components.iter().flatten().find(|part| part.name.contains("Podman"));
        Ok(Self {
            run: run.clone(),
            docker: docker.with_request_modifier(move |request| correct(request, version)),
            address: url.as_str().into(),
            podman: podman.map(|part| two_numbers(&part.version).unwrap_or_default()),
            info: Arc::default(),
            version,
            transport,
        })
    }

    /// For requests that are answered only once much has been copied.
    pub(super) fn patient(&self) -> Docker {
        self.docker.clone().with_timeout(Duration::from_hours(24))
    }

    /// Its requests have `query` in place of the one that bollard makes.
    pub(super) fn with_query(&self, query: String) -> Docker {
        let version = self.version;
        self.patient().with_request_modifier(move |mut request| {
            let whole = request.uri().to_string();
            if let Ok(uri) =
                format!("{}?{query}", whole.split('?').next().unwrap_or_default()).parse()
            {
                *request.uri_mut() = uri;
            }
            correct(request, version)
        })
    }

    /// Asked for only when needed, since it takes an engine tens of milliseconds.
    pub(super) async fn info(&self) -> Result<&Info, Failure> {
        self.info
            .get_or_try_init(|| self.get("/info", &[]))
            .await
            .map_err(cannot("describe itself"))
    }

    /// Whether it is Docker, and speaks at least the version `1.minor` of the API with us.
    pub(super) fn is_docker_since(&self, minor: usize) -> bool {
        self.podman.is_none()
            && self.version >= ClientVersion { major_version: 1, minor_version: minor }
    }

    /// Whether root in its containers is the user who started it.
    pub async fn is_rootless(&self) -> Result<bool, Failure> {
        Ok(self
            .info()
            .await?
            .security_options
            .iter()
            .any(|option| option.contains("name=rootless")))
    }

    /// Whether the network that it calls `host` is a namespace or a virtual machine of its own.
    pub async fn has_own_host_network(&self) -> Result<bool, Failure> {
        let is_desktop = self.info().await?.operating_system.contains("Docker Desktop");
        Ok(is_desktop || self.podman.is_none() && self.is_rootless().await?)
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

    /// Whether it is set to reach `registry` without valid TLS. Loopback has rules of its own.
    pub async fn is_insecure(&self, registry: &str) -> Result<bool, Failure> {
        let known = &self.info().await?.registry_config;
        if let Some(named) = known.named.get(registry) {
            return Ok(named.secure == Some(false));
        }
        let networks: Vec<ipnet::IpNet> =
            known.insecure_networks.iter().filter_map(|network| network.parse().ok()).collect();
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

    /// What the Docker CLI would give its containers and builds, from `proxies` of its configuration.
    pub fn proxy_variables(&self) -> Vec<(String, String)> {
        CliConfig::read(&self.run).unwrap_or_default().proxy_variables(&self.address)
    }

    /// Resolves once the engine has stopped answering, which a connection does not always show.
    pub async fn silence(&self) -> Failure {
        let mut missed = 0;
        while missed < 2 {
            tokio::time::sleep(HEARTBEAT).await;
            let answer = tokio::time::timeout(ANSWER_TIMEOUT, self.docker.ping()).await;
            missed = if matches!(answer, Ok(Ok(_))) { 0 } else { missed + 1 };
        }
        Failure::system(format!("the engine at {} has stopped answering", self.address))
            .hint("once it is back, `playbook clean` removes what is left")
    }
}

async fn greet(
    address: &Address,
    run: &RunContext,
) -> anyhow::Result<(Docker, Arc<Transport>, SystemVersion)> {
    let (url, seconds, version) = (&address.url, REQUEST_TIMEOUT.as_secs(), API_DEFAULT_VERSION);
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
    let about = tokio::time::timeout(ANSWER_TIMEOUT, docker.version()).await;
    Ok((docker, transport, about.ok().context("it accepts a connection, and then stays silent")??))
}

fn two_numbers(version: &str) -> Option<(usize, usize)> {
    let mut numbers = version.split('.').map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

/// The newest version of the API that both sides speak.
fn agree(about: &SystemVersion, run: &RunContext) -> anyhow::Result<ClientVersion> {
    let read = |text: Option<&str>| {
        text.and_then(two_numbers)
            .map(|(major_version, minor_version)| ClientVersion { major_version, minor_version })
    };
    let system = about.os.as_deref().unwrap_or("linux");
    ensure!(system == "linux", "it runs {system} containers");
    let newest = read(about.api_version.as_deref()).context("it gives no API version")?;
    ensure!(newest >= OLDEST, "its API version, {newest}, is too old");
    let pinned = read(run.var("DOCKER_API_VERSION").as_deref());
    let common = if newest < *API_DEFAULT_VERSION { newest } else { *API_DEFAULT_VERSION };
    // An engine that has dropped our version still knows all the fields that we send.
    let oldest = read(about.min_api_version.as_deref()).filter(|oldest| *oldest > common);
    Ok(pinned.or(oldest).unwrap_or(common))
}

/// Mends two faults of bollard 0.21. It drops the version from the path. And it sends credentials
/// in the wrong base64 alphabet, so that the engine ignores some passwords.
fn correct(mut request: BollardRequest, version: ClientVersion) -> BollardRequest {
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

/// The engine's own words, or else the deepest cause.
pub(super) fn reason(error: Error) -> String {
    match error {
        Error::DockerResponseServerError { message: text, .. }
        | Error::DockerStreamError { error: text } => text.trim().to_owned(),
        other => anyhow::Error::from(other).root_cause().to_string(),
    }
}

/// For `map_err`, where `doing` completes "Docker cannot ...".
pub(super) fn cannot(doing: &str) -> impl Fn(Error) -> Failure {
    move |error| Failure::system(format!("Docker cannot {doing}: {}", reason(error)))
}

pub(super) fn is_not_found(error: &Error) -> bool {
    matches!(error, Error::DockerResponseServerError { status_code: 404, .. })
}
