//! One repository of a registry, as the OCI distribution specification has it.

mod auth;
mod certificates;
pub mod manifest;

use std::io;

use bytes::Bytes;
use playbook_format::diagnostic::shorten;
use playbook_protocol::{Digest, Failure, Fault, Tls};
use playbook_system::run_context::RunContext;
use serde::Deserialize;
use url::Url;

use self::auth::Login;
use crate::http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, LOCATION};
use crate::http::{Method, Request, Response, StatusCode, tls};
use crate::image_name::DOCKER_HUB;

const MAX_MANIFEST_BYTES: u64 = 4 << 20;
const MAX_ERROR_BYTES: u64 = 64 << 10;

pub struct Repository {
    run: RunContext,
    /// Up to and with `/v2/NAME/`.
    base: Url,
    login: Login,
    /// What is trusted of the registry's own host.
    tls: Tls,
}

impl Repository {
    /// `is_insecure` is whether the engine lists the registry among those that need no valid TLS.
    pub async fn open(
        registry: &str,
        name: &str,
        writes: bool,
        is_insecure: bool,
        run: &RunContext,
    ) -> Result<Self, Failure> {
        let host = if registry == DOCKER_HUB { "registry-1.docker.io" } else { registry };
        let url = |text: String| Url::parse(&text).map_err(io::Error::other);
        let tls = Tls { trusts_any_server: is_insecure, ..certificates::of(registry, run)? };
        let ping = Request {
            tls: tls.clone(),
            ..Request::new(Method::GET, url(format!("https://{host}/v2/"))?, run)
        };
        // As for Docker, a registry on this machine need not have TLS.
        let is_plain = (is_insecure || playbook_format::pattern::is_loopback(&ping.url))
            && ping.send().await.is_err_and(|error| !tls::is_untrusted(&error));
        let scheme = if is_plain { "http" } else { "https" };
        let scope = format!("repository:{name}:{}", if writes { "pull,push" } else { "pull" });
        Ok(Self {
            base: url(format!("{scheme}://{host}/v2/{name}/"))?,
            run: run.clone(),
            login: Login::new(registry, scope, run),
            tls,
        })
    }

    /// `version` is a tag or a digest.
    pub async fn manifest(&mut self, version: &str) -> Result<Vec<u8>, Failure> {
        let request = self.request(Method::GET, &format!("manifests/{version}"))?;
        let mut response = self.send(request.header(ACCEPT, manifest::accepted_types())).await?;
        let manifest = response.bytes(MAX_MANIFEST_BYTES, None).await?;
        if let Some(wanted) = version.strip_prefix("sha256:").and_then(Digest::parse) {
            verify("its manifest", &manifest, wanted)?;
        }
        Ok(manifest)
    }

    /// `label` is for its progress bar.
    pub async fn blob(
        &mut self,
        digest: Digest,
        limit: u64,
        label: &str,
    ) -> Result<Vec<u8>, Failure> {
        let mut response =
            self.send(self.request(Method::GET, &format!("blobs/sha256:{digest}"))?).await?;
        let blob = response.bytes(limit, Some(label)).await?;
        verify("what the registry sent", &blob, digest)?;
        Ok(blob)
    }

    pub async fn put_blob(&mut self, blob: Bytes, label: Option<String>) -> Result<(), Failure> {
        let digest = format!("sha256:{}", Digest::of(&blob));
        let known =
            self.authorized(self.request(Method::HEAD, &format!("blobs/{digest}"))?).await?;
        if known.status.is_success() {
            return Ok(());
        }
        let opened = self.send(self.request(Method::POST, "blobs/uploads/")?).await?;
        let place = opened.header(&LOCATION).and_then(|location| opened.url.join(location).ok());
        let mut place =
            place.ok_or_else(|| Failure::system("the registry does not say where to upload"))?;
        place.query_pairs_mut().append_pair("digest", &digest);
        let request = Request::new(Method::PUT, place, &self.run)
            .header(CONTENT_TYPE, "application/octet-stream");
        self.store(Request { body: blob, label, ..request }).await
    }

    pub async fn put_manifest(
        &mut self,
        tag: &str,
        media_type: &str,
        manifest: Bytes,
    ) -> Result<(), Failure> {
        let request = self
            .request(Method::PUT, &format!("manifests/{tag}"))?
            .header(CONTENT_TYPE, media_type);
        self.store(Request { body: manifest, ..request }).await
    }

    /// A sign-in page before the registry answers 200 to anything.
    async fn store(&mut self, request: Request) -> Result<(), Failure> {
        match self.send(request).await? {
            response if response.status == StatusCode::CREATED => Ok(()),
            other => Err(Failure::system(format!(
                "{}, where a registry that stored it would say 201",
                other.refusal()
            ))),
        }
    }

    fn request(&self, method: Method, path: &str) -> io::Result<Request> {
        Ok(Request::new(method, self.base.join(path).map_err(io::Error::other)?, &self.run))
    }

    /// Anything but a success is a failure, and what is not there is `Invalid`.
    async fn send(&mut self, request: Request) -> Result<Response, Failure> {
        let mut response = self.authorized(request).await?;
        if response.status.is_success() {
            return Ok(response);
        }
        let message = response.refusal() + &reasons(&mut response).await;
        Err(match response.status {
            StatusCode::NOT_FOUND => Failure::invalid(message).hint("check the name and the tag"),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN if self.is_own(&response.url) => {
                self.login.refused(&message)
            }
            _ => Failure::system(message),
        })
    }

    /// Only the registry's own host gets credentials, and only its challenges are answered.
    async fn authorized(&mut self, mut request: Request) -> Result<Response, Failure> {
        let is_own = self.is_own(&request.url);
        if is_own {
            (request.tls, request.allows_plain) = (self.tls.clone(), self.tls.trusts_any_server);
        }
        let signed = |login: &Login| match login.authorization().filter(|_| is_own) {
            Some(value) => request.clone().header(AUTHORIZATION, value),
            None => request.clone(),
        };
        let response = signed(&self.login).send().await.map_err(unreachable)?;
        let is_challenge =
            response.status == StatusCode::UNAUTHORIZED && self.is_own(&response.url);
        if is_challenge && self.login.answer(&response, &request).await? {
            return signed(&self.login).send().await.map_err(unreachable);
        }
        Ok(response)
    }

    fn is_own(&self, url: &Url) -> bool {
        url.origin() == self.base.origin()
    }
}

#[allow(clippy::needless_pass_by_value, reason = "it is for `map_err`")]
pub fn unreachable(error: io::Error) -> Failure {
    if tls::is_untrusted(&error) {
        return Failure::system(format!("the server is not trusted: {error}"))
            .hint("to trust its authority, name a file of certificates in SSL_CERT_FILE");
    }
    Failure::system(error.to_string())
}

fn verify(what: &str, bytes: &[u8], wanted: Digest) -> Result<(), Failure> {
    let found = Digest::of(bytes);
    if found == wanted {
        return Ok(());
    }
    Err(Failure::new(Fault::Refused, format!("{what} does not have its digest"))
        .hint(format!("wanted: {wanted}\nfound:  {found}")))
}

/// What the registry says is wrong, such as `: manifest unknown (MANIFEST_UNKNOWN)`.
async fn reasons(response: &mut Response) -> String {
    #[derive(Deserialize)]
    struct Body {
        errors: Vec<Reason>,
    }
    #[derive(Deserialize)]
    struct Reason {
        code: String,
        #[serde(default)]
        message: String,
    }
    let body = response.bytes(MAX_ERROR_BYTES, None).await.unwrap_or_default();
    let first =
        serde_json::from_slice(&body).ok().and_then(|body: Body| body.errors.into_iter().next());
    first.map_or_else(String::new, |Reason { code, message }| {
        format!(": {} ({})", shorten(&message, 300), shorten(&code, 50))
    })
}
