//! Serves what BuildKit requests during a build: files, secrets, logins and the SSH agent. BuildKit
//! calls by gRPC, over a connection that playbook opens. bollard's session is not used, since it
//! holds the whole context in memory.

use std::collections::HashMap;
use std::path::PathBuf;

use bollard_buildkit_proto::health::health_check_response::ServingStatus;
use bollard_buildkit_proto::health::health_server::{Health, HealthServer};
use bollard_buildkit_proto::health::{
    HealthCheckRequest, HealthCheckResponse, HealthListRequest, HealthListResponse,
};
use bollard_buildkit_proto::moby::buildkit::secrets::v1 as secrets;
use bollard_buildkit_proto::moby::buildkit::secrets::v1::secrets_server;
use bollard_buildkit_proto::moby::filesync::v1 as auth;
use bollard_buildkit_proto::moby::filesync::v1::{auth_server, file_sync_server};
use bollard_buildkit_proto::moby::sshforward::v1 as ssh;
use bollard_buildkit_proto::moby::sshforward::v1::ssh_server;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use playbook_net::credentials;
use playbook_net::image_name::DOCKER_HUB;
use playbook_protocol::{Build, Digest, Failure};
use playbook_system::random;
use playbook_system::run_context::RunContext;
use tokio::io::AsyncWriteExt;
use tokio_util::io::ReaderStream;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::file_sync::FileSyncService;
use super::{BuildPayload, tunnel};
use crate::api::Engine;

const METHODS: [&str; 6] = [
    "/grpc.health.v1.Health/Check",
    "/moby.filesync.v1.FileSync/DiffCopy",
    "/moby.filesync.v1.Auth/Credentials",
    "/moby.buildkit.secrets.v1.Secrets/GetSecret",
    "/moby.sshforward.v1.SSH/CheckAgent",
    "/moby.sshforward.v1.SSH/ForwardAgent",
];

/// The gRPC server for one build. Dropping the session stops the server.
pub struct BuildSession {
    pub id: String,
    server: tokio::task::AbortHandle,
}

/// The session's gRPC services for health, logins, secrets and the SSH agent.
#[derive(Clone)]
struct SessionServices {
    run: RunContext,
    secrets: HashMap<String, String>,
    ssh_agent: Option<PathBuf>,
}

type Reply<T> = Result<Response<T>, Status>;

impl BuildSession {
    pub async fn open(
        engine: &Engine,
        build: &Build,
        payload: BuildPayload,
    ) -> Result<Self, Failure> {
        let BuildPayload { dockerfile, context, ssh_agent } = payload;
        let id = format!("playbook{:016x}", random::number());
        // The engine caches the files that it receives under this key, for the next build.
        let key = Digest::of(context.root.as_os_str().as_encoded_bytes()).to_string();
        let methods = METHODS.map(|method| ("x-docker-expose-session-grpc-method", method));
        let session_headers = [
            ("x-docker-expose-session-uuid", id.as_str()),
            ("x-docker-expose-session-name", "playbook"),
            ("x-docker-expose-session-sharedkey", &key),
        ];
        let headers = [&session_headers[..], &methods].concat();
        let connection = Box::pin(tunnel::open(engine, &headers));
        let connection = connection.await.map_err(|error| {
            Failure::system(format!("Docker cannot start a BuildKit session: {error:#}"))
                .hint("set DOCKER_BUILDKIT=0 for the classic builder")
        })?;

        let services = SessionServices {
            run: engine.run.clone(),
            secrets: build.secrets.iter().cloned().collect(),
            ssh_agent,
        };
        let routes = Routes::new(file_sync_server::FileSyncServer::new(FileSyncService::new(
            context,
            dockerfile.text,
        )))
        .add_service(HealthServer::new(services.clone()))
        .add_service(auth_server::AuthServer::new(services.clone()))
        .add_service(secrets_server::SecretsServer::new(services.clone()))
        .add_service(ssh_server::SshServer::new(services));
        let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new())
            .serve_connection(TokioIo::new(connection), TowerToHyperService::new(routes));
        Ok(Self { id, server: tokio::spawn(server).abort_handle() })
    }
}

impl Drop for BuildSession {
    fn drop(&mut self) {
        self.server.abort();
    }
}

fn not_offered<T>() -> Reply<T> {
    Err(Status::unimplemented("playbook does not offer it"))
}

#[tonic::async_trait]
impl Health for SessionServices {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(&self, _: Request<HealthCheckRequest>) -> Reply<HealthCheckResponse> {
        Ok(Response::new(HealthCheckResponse { status: ServingStatus::Serving.into() }))
    }

    async fn list(&self, _: Request<HealthListRequest>) -> Reply<HealthListResponse> {
        not_offered()
    }

    async fn watch(&self, _: Request<HealthCheckRequest>) -> Reply<Self::WatchStream> {
        not_offered()
    }
}

#[tonic::async_trait]
impl secrets_server::Secrets for SessionServices {
    async fn get_secret(
        &self,
        request: Request<secrets::GetSecretRequest>,
    ) -> Reply<secrets::GetSecretResponse> {
        let id = request.into_inner().id;
        let secret = self
            .secrets
            .get(&id)
            .ok_or_else(|| Status::not_found(format!("`build_secrets` has no `{id}`")))?;
        Ok(Response::new(secrets::GetSecretResponse { data: secret.clone().into() }))
    }
}

/// Only `credentials` is implemented, so the engine fetches its tokens itself.
#[tonic::async_trait]
impl auth_server::Auth for SessionServices {
    async fn credentials(
        &self,
        request: Request<auth::CredentialsRequest>,
    ) -> Reply<auth::CredentialsResponse> {
        let host = request.into_inner().host;
        let registry = if host == "registry-1.docker.io" { DOCKER_HUB } else { &host };
        let found = credentials::find(registry, &self.run).await.unwrap_or_else(|error| {
            tracing::warn!("Going on without credentials for {registry}: {error:#}");
            None
        });
        let found = found.unwrap_or_default();
        let secret = found.identitytoken.or(found.password).unwrap_or_default();
        Ok(Response::new(auth::CredentialsResponse {
            username: found.username.unwrap_or_default(),
            secret,
        }))
    }

    async fn fetch_token(
        &self,
        _: Request<auth::FetchTokenRequest>,
    ) -> Reply<auth::FetchTokenResponse> {
        not_offered()
    }

    async fn get_token_authority(
        &self,
        _: Request<auth::GetTokenAuthorityRequest>,
    ) -> Reply<auth::GetTokenAuthorityResponse> {
        not_offered()
    }

    async fn verify_token_authority(
        &self,
        _: Request<auth::VerifyTokenAuthorityRequest>,
    ) -> Reply<auth::VerifyTokenAuthorityResponse> {
        not_offered()
    }
}

impl SessionServices {
    fn agent(&self) -> Result<&PathBuf, Status> {
        self.ssh_agent.as_ref().ok_or_else(|| Status::not_found("the step lacks `ssh_agent: true`"))
    }
}

#[tonic::async_trait]
impl ssh_server::Ssh for SessionServices {
    type ForwardAgentStream = BoxStream<'static, Result<ssh::BytesMessage, Status>>;

    async fn check_agent(
        &self,
        _: Request<ssh::CheckAgentRequest>,
    ) -> Reply<ssh::CheckAgentResponse> {
        self.agent().map(|_| Response::new(ssh::CheckAgentResponse {}))
    }

    async fn forward_agent(
        &self,
        request: Request<Streaming<ssh::BytesMessage>>,
    ) -> Reply<Self::ForwardAgentStream> {
        let (replies, mut agent) =
            tokio::net::UnixStream::connect(self.agent()?).await?.into_split();
        let mut requests = request.into_inner();
        tokio::spawn(async move {
            while let Ok(Some(message)) = requests.message().await {
                if agent.write_all(&message.data).await.is_err() {
                    break;
                }
            }
        });
        let replies =
            ReaderStream::new(replies).map_ok(|data| ssh::BytesMessage { data: data.into() });
        Ok(Response::new(replies.map_err(Status::from).boxed()))
    }
}
