//! Answers a registry's challenge: with a password, or with a token from its token service.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use http_auth::ChallengeRef;
use playbook_protocol::{Cause, Failure};
use playbook_system::run_context::RunContext;
use serde::Deserialize;
use tokio::sync::OnceCell;
use url::Url;
use url::form_urlencoded::Serializer;

use super::connection_failure;
use crate::credentials;
use crate::credentials::Credentials;
use crate::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use crate::http::{Method, Request, Response};

const MAX_TOKEN_BYTES: u64 = 1 << 20;

/// Authenticates the requests to one repository.
pub struct Authenticator {
    run: RunContext,
    registry: String,
    scope: String,
    /// The credentials, which are looked up only at the first challenge, since a credential helper
    /// may prompt the user.
    credentials: OnceCell<Option<Credentials>>,
    authorization: Option<String>,
}

impl Authenticator {
    pub fn new(registry: &str, scope: String, run: &RunContext) -> Self {
        Self {
            run: run.clone(),
            registry: registry.into(),
            scope,
            credentials: OnceCell::new(),
            authorization: None,
        }
    }

    pub fn authorization(&self) -> Option<&str> {
        self.authorization.as_deref()
    }

    /// Answers the challenge in `response`, which the request `refused` got. Returns whether there
    /// is an authorization to retry with.
    pub async fn answer(
        &mut self,
        response: &Response,
        refused: &Request,
    ) -> Result<bool, Failure> {
        let headers = response.headers.get_all(WWW_AUTHENTICATE).iter();
        let challenges: Vec<_> = headers
            .filter_map(|value| http_auth::parse_challenges(value.to_str().ok()?).ok())
            .flatten()
            .collect();
        let with_scheme = |scheme| {
            challenges.iter().find(|challenge| challenge.scheme.eq_ignore_ascii_case(scheme))
        };
        self.authorization = match (with_scheme("bearer"), with_scheme("basic")) {
            (Some(challenge), _) => {
                Some(format!("Bearer {}", self.token(challenge, refused).await?))
            }
            (None, Some(_)) => self.credentials().await.and_then(basic),
            (None, None) => None,
        };
        Ok(self.authorization.is_some())
    }

    /// The failure for a denied request, with a hint that depends on whether credentials were
    /// found.
    pub fn refused(&self, message: &str) -> Failure {
        let registry = &self.registry;
        // A registry also refuses to show a repository that does not exist.
        Failure::system(message).cause(Cause::NoImage).hint(match self.credentials.get() {
            Some(Some(_)) => format!(
                "your credentials do not allow it: check the name, or run `docker login {registry}`"
            ),
            _ => format!("there are no credentials for it: run `docker login {registry}`"),
        })
    }

    async fn credentials(&self) -> Option<&Credentials> {
        // A public repository needs no credentials, so a broken helper must not stop the request.
        let find = async || {
            credentials::find(&self.registry, &self.run).await.unwrap_or_else(|error| {
                tracing::warn!("Going on without credentials for {}: {error:#}", self.registry);
                None
            })
        };
        self.credentials.get_or_init(find).await.as_ref()
    }

    async fn token(
        &self,
        challenge: &ChallengeRef<'_>,
        refused: &Request,
    ) -> Result<String, Failure> {
        #[derive(Deserialize)]
        struct TokenResponse {
            token: Option<String>,
            access_token: Option<String>,
        }
        let request = self.token_request(challenge).await;
        let request = request
            .filter(|request| request.url.scheme() == "https" || refused.url.scheme() == "http");
        let mut request = request
            .ok_or_else(|| Failure::system("the registry names no token service that has HTTPS"))?;
        if request.url.host() == refused.url.host() {
            request.tls = refused.tls.clone();
            request.allows_plain_http = refused.allows_plain_http;
        }
        let mut response = request.send().await.map_err(connection_failure)?;
        let message = format!("asked for a token, {}", response.status_message());
        match response.status.as_u16() {
            200..300 => {}
            400 | 401 | 403 => return Err(self.refused(&message)),
            _ => return Err(Failure::system(message)),
        }
        let answer = serde_json::from_slice(&response.bytes(MAX_TOKEN_BYTES, None).await?).ok();
        let tokens = answer
            .into_iter()
            .flat_map(|answer: TokenResponse| [answer.token, answer.access_token]);
        tokens
            .flatten()
            .find(|token| !token.is_empty())
            .ok_or_else(|| Failure::system("the token service gives no token"))
    }

    async fn token_request(&self, challenge: &ChallengeRef<'_>) -> Option<Request> {
        let get = |name: &str| {
            let found = challenge.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
            found.map(|(_, value)| value.to_unescaped())
        };
        let mut realm = Url::parse(&get("realm")?).ok()?;
        let asked = get("scope").unwrap_or_default();
        let others = asked.split_whitespace().filter(|scope| *scope != self.scope);
        let scopes: Vec<_> = [self.scope.as_str()].into_iter().chain(others).collect();
        let service = get("service").map(|service| ("service", service));
        let credentials = self.credentials().await;

        if let Some(token) = credentials.and_then(|found| found.identitytoken.as_ref()) {
            let form = [
                ("grant_type", "refresh_token"),
                ("refresh_token", token),
                ("client_id", "playbook"),
                ("scope", &scopes.join(" ")),
            ];
            let body =
                Serializer::new(String::new()).extend_pairs(form).extend_pairs(service).finish();
            let request = Request::new(Method::POST, realm, &self.run)
                .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
            return Some(Request { body: body.into(), is_body_secret: true, ..request });
        }
        realm
            .query_pairs_mut()
            .extend_pairs(service)
            .extend_pairs(scopes.iter().map(|scope| ("scope", scope)));
        let mut request = Request::new(Method::GET, realm, &self.run);
        request.headers.extend(credentials.and_then(basic).map(|value| (AUTHORIZATION, value)));
        Some(request)
    }
}

fn basic(credentials: &Credentials) -> Option<String> {
    let pair = format!("{}:{}", credentials.username.as_ref()?, credentials.password.as_ref()?);
    Some(format!("Basic {}", BASE64_STANDARD.encode(pair)))
}
