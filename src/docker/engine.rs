//! Reaching the engine.

use std::time::Duration;

use anyhow::Context;
use bollard::errors::Error;
use bollard::{BollardRequest, ClientVersion, Docker};
use playbook_wire::Failure;

use super::cli_config;

const FIRST_ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Engine {
    pub(super) docker: Docker,
}

impl Engine {
    pub async fn connect() -> Result<Self, Failure> {
        let address = cli_config::engine_address()
            .map_err(|error| Failure::system(format!("cannot tell where Docker is: {error:#}")))?;
        let docker = negotiate(&address).await.map_err(|error| {
            let cause = error.root_cause().to_string();
            let hint = if cause.contains("Permission denied") {
                "add your user to the `docker` group, or pass --no-docker to run the step here"
            } else {
                "start Docker, set DOCKER_HOST to where it runs, or pass --no-docker to run the step here"
            };
            Failure::system(format!("no Docker engine answers at {address}: {cause}")).hint(hint)
        })?;
        let version = docker.client_version();
        Ok(Self { docker: docker.with_request_modifier(move |request| correct(request, version)) })
    }
}

async fn negotiate(address: &str) -> anyhow::Result<Docker> {
    let docker = match Docker::connect_with_host(address) {
        Err(Error::SocketNotFoundError(_)) => anyhow::bail!("there is no such socket"),
        other => other?,
    };
    let negotiated = tokio::time::timeout(FIRST_ANSWER_TIMEOUT, docker.negotiate_version()).await;
    Ok(negotiated.ok().context("it accepts a connection, and then stays silent")??)
}

/// Mends two faults of bollard 0.21. It drops the negotiated version from the path. And it sends
/// credentials in the wrong base64 alphabet, so that the engine ignores some passwords.
fn correct(mut request: BollardRequest, version: ClientVersion) -> BollardRequest {
    let uri = request.uri();
    if let (Some(scheme), Some(host), Some(path)) =
        (uri.scheme(), uri.authority(), uri.path_and_query())
        && !path.as_str().starts_with("/v1.")
        && let Ok(versioned) = format!("{scheme}://{host}/v{version}{path}").parse()
    {
        *request.uri_mut() = versioned;
    }
    if let Some(header) = request.headers_mut().get_mut("X-Registry-Auth")
        && let Ok(text) = header.to_str()
        && let Ok(url_safe) = text.replace('+', "-").replace('/', "_").parse()
    {
        *header = url_safe;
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
