//! Sends requests to the API server, for one namespace.

use std::error::Error;
use std::fmt;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use hyper::{Method, Request};
use k8s_openapi::api::core::v1::Pod;
use kube::Client;
use kube::api::{Api, AttachParams, AttachedProcess};
use playbook_protocol::{Failure, Kubernetes};
use playbook_system::run_context::RunContext;
use playbook_system::sync::{blocking, lock};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::config::{self, Access};
use super::transport;

/// The most requests that are under way at once. Each takes a connection.
const MAX_REQUESTS: usize = 16;
/// The shortest time between two logins that refused credentials cause.
const LOGIN_INTERVAL: Duration = Duration::from_secs(10);
const STREAM_BUFFER: usize = 64 << 10;

/// A logged-in client.
pub struct ApiClient {
    pub namespace: String,
    access: Access,
    /// The client, and when it was made.
    current: Mutex<(Client, Instant)>,
    turns: Semaphore,
    timeout: Duration,
}

/// Why a request failed.
#[derive(Debug)]
pub enum ApiError {
    /// The server answered with this status code and message.
    Refused(u16, String),
    Unreachable(String),
}

impl ApiClient {
    pub async fn connect(hop: &Kubernetes, run: &RunContext) -> Result<Self, Failure> {
        let access = config::load(hop.context.as_deref(), run).await?;
        let namespace = hop.namespace.clone().unwrap_or(access.config.default_namespace.clone());
        if namespace.is_empty() {
            return Err(Failure::invalid("its `namespace` is empty").hint("name one"));
        }
        Ok(Self {
            namespace,
            current: Mutex::new((log_in(access.clone()).await?, Instant::now())),
            access,
            turns: Semaphore::new(MAX_REQUESTS),
            timeout: run.http_timeout(),
        })
    }

    pub fn pods(&self) -> Api<Pod> {
        Api::namespaced(self.client(), &self.namespace)
    }

    fn client(&self) -> Client {
        lock(&self.current).0.clone()
    }

    /// Sends `body` to `path`, which starts with a resource of the namespace, such as `jobs/NAME`.
    pub async fn send(&self, method: Method, path: &str, body: &Value) -> Result<String, ApiError> {
        let group = if path.starts_with("jobs") { "apis/batch/v1" } else { "api/v1" };
        let kind = if method == Method::PATCH { "merge-patch+json" } else { "json" };
        let request = Request::builder()
            .method(method)
            .uri(format!("/{group}/namespaces/{}/{path}", self.namespace))
            .header("content-type", format!("application/{kind}"))
            .body(if body.is_null() { Vec::new() } else { body.to_string().into_bytes() })
            .map_err(|error| ApiError::Refused(400, error.to_string()))?;
        self.call(async || self.client().request_text(request.clone()).await).await
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ApiError> {
        serde_json::from_str(&self.send(Method::GET, path, &Value::Null).await?)
            .map_err(|error| ApiError::Unreachable(format!("its answer is not valid: {error}")))
    }

    /// Starts `command` in a container, with its stdin and stdout.
    pub async fn exec(
        &self,
        pod: &str,
        container: &str,
        command: &[String],
    ) -> Result<AttachedProcess, ApiError> {
        let streams = AttachParams::default()
            .container(container)
            .stdin(true)
            .stderr(false)
            .max_stdin_buf_size(STREAM_BUFFER)
            .max_stdout_buf_size(STREAM_BUFFER);
        self.call(async || self.pods().exec(pod, command.to_vec(), &streams).await).await
    }

    /// Makes one request, and makes it again after a new login if the credentials have expired.
    pub async fn call<T, F: Future<Output = kube::Result<T>>>(
        &self,
        request: impl Fn() -> F,
    ) -> Result<T, ApiError> {
        let _turn = self.turns.acquire().await;
        let attempt = || async {
            match tokio::time::timeout(self.timeout, request()).await {
                Ok(answer) => answer.map_err(ApiError::from),
                Err(_) => Err(ApiError::Unreachable("it does not answer".into())),
            }
        };
        let answer = attempt().await;
        if !matches!(answer, Err(ApiError::Refused(401, _))) {
            return answer;
        }
        if lock(&self.current).1.elapsed() > LOGIN_INTERVAL {
            let client = log_in(self.access.clone()).await;
            let client = client.map_err(|failure| ApiError::Refused(401, failure.message))?;
            *lock(&self.current) = (client, Instant::now());
        }
        attempt().await
    }

    /// The failure of an attempt to do `what`, such as "create its Job".
    pub fn failure(&self, what: &str, error: &ApiError) -> Failure {
        match error {
            ApiError::Unreachable(why) => {
                let server = self.access.config.cluster_url.to_string();
                let server = server.trim_end_matches('/');
                Failure::system(format!("cannot reach Kubernetes at {server} to {what}: {why}"))
                    .hint("see whether `kubectl get pods` works")
            }
            ApiError::Refused(code, why) => {
                let message = format!("Kubernetes refuses to {what}: {why}");
                match code {
                    400 | 422 => Failure::invalid(message),
                    401 => Failure::system(message).hint("log in to the cluster again"),
                    403 => Failure::system(message)
                        .hint("the manual's guide to Kubernetes has the Role that playbook needs"),
                    _ => Failure::system(message),
                }
            }
        }
    }
}

async fn log_in(Access { config, proxy }: Access) -> Result<Client, Failure> {
    let plugin = config.auth_info.exec.clone();
    blocking(move || Ok(transport::client(&config, proxy))).await?.map_err(|error| {
        let why = match &error {
            // The plugin's stdout may hold credentials.
            kube::Error::Auth(kube::client::AuthError::AuthExecRun { out, .. }) => {
                format!("{}: {}", out.status, String::from_utf8_lossy(&out.stderr).trim())
            }
            other => root_cause(other),
        };
        let Some(plugin) = plugin else {
            return Failure::system(format!("the credentials for Kubernetes are unusable: {why}"));
        };
        let name = plugin.command.unwrap_or_default();
        let failure = Failure::system(format!("the credential plugin `{name}` failed: {why}"));
        plugin.install_hint.into_iter().fold(failure, Failure::hint)
    })
}

fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

impl ApiError {
    /// Whether the account lacks a right, or its credentials are refused.
    pub fn is_denial(&self) -> bool {
        matches!(self, Self::Refused(401 | 403, _))
    }

    /// Whether the same request may succeed later.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Refused(408 | 409 | 429 | 500.., _))
    }
}

impl From<kube::Error> for ApiError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::Refused(status.code, status.message),
            kube::Error::Auth(_) => Self::Refused(401, "no credentials can be had".into()),
            other => Self::Unreachable(root_cause(&other)),
        }
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Refused(_, why) | Self::Unreachable(why)) = self;
        formatter.write_str(why)
    }
}
