//! A registry's credentials, looked up in the Docker CLI's order: `DOCKER_AUTH_CONFIG`, the
//! registry's helper, the general store, then the file itself. Credentials from `sys_login` come
//! first.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use playbook_protocol::{Level, Login};
use playbook_system::bounded;
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use serde::Deserialize;
use tokio::io::AsyncWriteExt;

use crate::docker_config::CliConfig;
use crate::image_name::DOCKER_HUB;

/// How long a credential helper may take, which is long enough for someone to unlock a keychain.
const HELPER_TIMEOUT: Duration = Duration::from_mins(1);

pub const DOCKER_HUB_SERVER: &str = "https://index.docker.io/v1/";

/// A login for one registry: a user with a password, or a token.
#[derive(Clone, Default)]
pub struct Credentials {
    pub username: Option<String>,
    pub password: Option<String>,
    pub serveraddress: Option<String>,
    pub identitytoken: Option<String>,
}

/// Like `find`, but only logs an error. A public image needs no credentials, so a broken helper
/// must not stop the work.
pub async fn find_or_warn(registry: &str, link: &JobLink) -> Option<Credentials> {
    find(registry, link.run()).await.unwrap_or_else(|error| {
        link.log(Level::Warn, format!("Going on without credentials for {registry}: {error:#}"));
        None
    })
}

pub async fn find(registry: &str, run: &RunContext) -> Result<Option<Credentials>> {
    let server = server(registry);
    let found = match run.login(server) {
        Some(login) => Some(password(&login.user, &login.password)),
        None => configured(server, run).await?,
    };
    Ok(found.map(|found| Credentials { serveraddress: Some(server.into()), ..found }))
}

/// Keeps `login` for the rest of the run, in memory alone.
pub fn remember(login: &Login, run: &RunContext) {
    run.add_login(server(&login.registry), login.clone());
}

fn server(registry: &str) -> &str {
    let registry = host(registry);
    if [DOCKER_HUB, host(DOCKER_HUB_SERVER)].contains(&registry) {
        DOCKER_HUB_SERVER
    } else {
        registry
    }
}

async fn configured(server: &str, run: &RunContext) -> Result<Option<Credentials>> {
    if let Some(found) = stored(&CliConfig::from_variable(run)?, server)? {
        return Ok(Some(found));
    }
    let config = CliConfig::read(run)?;
    let helper = config.cred_helpers.get(server).unwrap_or(&config.creds_store);
    let from_helper = if helper.is_empty() {
        None
    } else {
        let program = format!("docker-credential-{helper}");
        let answer = tokio::time::timeout(HELPER_TIMEOUT, run_helper(&program, server, run)).await;
        answer
            .context("it gave no answer")
            .flatten()
            .with_context(|| format!("`{program}` failed"))?
    };
    match from_helper {
        Some(found) => Ok(Some(found)),
        None => stored(&config, server)?
            .map_or_else(|| stored(&CliConfig::read_legacy(run)?, server), |found| Ok(Some(found))),
    }
}

async fn run_helper(program: &str, server: &str, run: &RunContext) -> Result<Option<Credentials>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct HelperResponse {
        username: String,
        secret: String,
    }

    let mut helper = run
        .command(program)
        .arg("get")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    if let Some(mut stdin) = helper.stdin.take() {
        // A helper may answer without reading its input.
        let _ = stdin.write_all(server.as_bytes()).await;
    }
    // No error quotes the helper's output, which may hold a secret.
    let output = bounded::output(helper, bounded::MAX_SETTINGS_BYTES).await?;
    if !output.status.success() {
        if output.stdout.starts_with(b"credentials not found") {
            return Ok(None);
        }
        bail!("{}", output.status);
    }
    let answer: HelperResponse =
        serde_json::from_slice(&output.stdout).ok().context("its answer is not valid")?;
    Ok(match answer.username.as_str() {
        _ if answer.secret.is_empty() => None,
        "<token>" => Some(token(&answer.secret)),
        user => Some(password(user, &answer.secret)),
    })
}

fn stored(config: &CliConfig, server: &str) -> Result<Option<Credentials>> {
    let same_host =
        || config.auths.iter().find(|(key, _)| host(key) == host(server)).map(|(_, auth)| auth);
    let Some(auth) = config.auths.get(server).or_else(same_host) else { return Ok(None) };
    if !auth.identitytoken.is_empty() {
        return Ok(Some(token(&auth.identitytoken)));
    }
    if auth.auth.is_empty() {
        return Ok((!auth.password.is_empty()).then(|| password(&auth.username, &auth.password)));
    }
    let decoded = STANDARD.decode(&auth.auth).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    match decoded.as_deref().and_then(|pair| pair.split_once(':')) {
        Some((user, secret)) => Ok(Some(password(user, secret))),
        None => {
            bail!(
                "the `auth` of {server} in Docker's configuration is not `user:password` in base64"
            )
        }
    }
}

/// The host in `server`. Older clients stored a URL where newer clients store the host.
fn host(server: &str) -> &str {
    let address = server.split_once("://").map_or(server, |(_, address)| address);
    address.split('/').next().unwrap_or(address)
}

fn password(user: &str, secret: &str) -> Credentials {
    Credentials { username: Some(user.into()), password: Some(secret.into()), ..Default::default() }
}

fn token(secret: &str) -> Credentials {
    Credentials { identitytoken: Some(secret.into()), ..Default::default() }
}
