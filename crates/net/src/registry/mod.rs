//! A client for one repository of a registry, following the OCI distribution specification.

mod auth;
mod certificates;
pub mod image;
pub mod manifest;

use std::io;

use bytes::Bytes;
use playbook_format::diagnostic::shorten;
use playbook_protocol::{Digest, Failure, Fault, Tls};
use playbook_system::run_context::RunContext;
use serde::Deserialize;
use url::Url;

use self::auth::Authenticator;
use crate::http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, LOCATION};
use crate::http::{Method, Request, Response, StatusCode, tls};
use crate::image_name::DOCKER_HUB;

const MAX_MANIFEST_BYTES: u64 = 4 << 20;
const MAX_ERROR_BYTES: u64 = 64 << 10;

pub struct Repository {
    run: RunContext,
    /// The repository's URL, up to and including `/v2/NAME/`.
    base: Url,
    authenticator: Authenticator,
    /// The TLS settings for the registry's own host.
    tls: Tls,
}

impl Repository {
    /// Opens the repository `name`. `is_insecure` is whether the engine lists the registry among
    /// those that need no valid TLS.
    pub async fn open(
        registry: &str,
        name: &str,
        writes: bool,
        is_insecure: bool,
        run: &RunContext,
    ) -> Result<Self, Failure> {
        let host = if registry == DOCKER_HUB { "registry-1.docker.io" } else { registry };
        let url = |text: String| Url::parse(&text).map_err(io::Error::other);
        let tls = Tls { trusts_any_server: is_insecure, ..certificates::read(registry, run)? };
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
            authenticator: Authenticator::new(registry, scope, run),
            tls,
        })
    }

    /// Downloads a manifest. `version` is a tag or a digest.
    pub async fn manifest(&mut self, version: &str) -> Result<Vec<u8>, Failure> {
        let request = self.request(Method::GET, &format!("manifests/{version}"))?;
        let mut response = self.send(request.header(ACCEPT, manifest::accepted_types())).await?;
        let manifest = response.bytes(MAX_MANIFEST_BYTES, None).await?;
        if let Some(wanted) = version.strip_prefix("sha256:").and_then(Digest::parse) {
            verify("its manifest", &manifest, wanted)?;
        }
        Ok(manifest)
    }

    /// Like `manifest`, but returns `None` if the repository has no such version.
    pub async fn find_manifest(&mut self, version: &str) -> Result<Option<Vec<u8>>, Failure> {
        match self.manifest(version).await {
            Err(failure) if failure.fault == Fault::Invalid => Ok(None),
            found => found.map(Some),
        }
    }

    /// Downloads the index of the manifests that refer to the manifest `subject`. A registry that
    /// lacks the API for that keeps the index under a tag.
    pub async fn referrers(&mut self, subject: Digest) -> Result<Option<Vec<u8>>, Failure> {
        let request = self.request(Method::GET, &format!("referrers/sha256:{subject}"))?;
        let mut response = self.send_authorized(request).await?;
        if response.status == StatusCode::OK {
            return Ok(Some(response.bytes(MAX_MANIFEST_BYTES, None).await?));
        }
        self.find_manifest(&format!("sha256-{subject}")).await
    }

    /// Lists the first page of the repository's tags, or none if the registry does not tell.
    pub async fn tags(&mut self) -> Result<Vec<String>, Failure> {
        #[derive(Deserialize)]
        struct List {
            tags: Vec<String>,
        }
        let mut response = self.send_authorized(self.request(Method::GET, "tags/list")?).await?;
        let body = response.bytes(MAX_MANIFEST_BYTES, None).await?;
        let mut tags = serde_json::from_slice(&body).map_or(Vec::new(), |list: List| list.tags);
        // A tag goes into the path of a request.
        tags.retain(|tag| tag.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)));
        Ok(tags)
    }

    /// Downloads a blob and verifies its digest. `label` is for the progress bar.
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
            self.send_authorized(self.request(Method::HEAD, &format!("blobs/{digest}"))?).await?;
        if known.status.is_success() {
            return Ok(());
        }
        let opened = self.send(self.request(Method::POST, "blobs/uploads/")?).await?;
        let upload_url =
            opened.header(&LOCATION).and_then(|location| opened.url.join(location).ok());
        let mut upload_url = upload_url
            .ok_or_else(|| Failure::system("the registry does not say where to upload"))?;
        upload_url.query_pairs_mut().append_pair("digest", &digest);
        let request = Request::new(Method::PUT, upload_url, &self.run)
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

    /// Sends an upload and requires status 201, since a sign-in page in front of the registry
    /// answers 200 to anything.
    async fn store(&mut self, request: Request) -> Result<(), Failure> {
        match self.send(request).await? {
            response if response.status == StatusCode::CREATED => Ok(()),
            other => Err(Failure::system(format!(
                "{}, where a registry that stored it would say 201",
                other.status_message()
            ))),
        }
    }

    fn request(&self, method: Method, path: &str) -> io::Result<Request> {
        Ok(Request::new(method, self.base.join(path).map_err(io::Error::other)?, &self.run))
    }

    /// Sends `request`. Any status but a success is a failure, and 404 is `Fault::Invalid`.
    async fn send(&mut self, request: Request) -> Result<Response, Failure> {
        let mut response = self.send_authorized(request).await?;
        if response.status.is_success() {
            return Ok(response);
        }
        let message = response.status_message() + &error_details(&mut response).await;
        Err(match response.status {
            StatusCode::NOT_FOUND => Failure::invalid(message).hint("check the name and the tag"),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN if self.is_own(&response.url) => {
                self.authenticator.refused(&message)
            }
            _ => Failure::system(message),
        })
    }

    /// Sends `request` with credentials. Only the registry's own host gets credentials, and only
    /// that host's challenges are answered.
    async fn send_authorized(&mut self, mut request: Request) -> Result<Response, Failure> {
        let is_own = self.is_own(&request.url);
        if is_own {
            request.tls = self.tls.clone();
            request.allows_plain_http = self.tls.trusts_any_server;
        }
        let with_authorization = |auth: &Authenticator| match auth.authorization() {
            Some(value) if is_own => request.clone().header(AUTHORIZATION, value),
            _ => request.clone(),
        };
        let response =
            with_authorization(&self.authenticator).send().await.map_err(connection_failure)?;
        let is_challenge =
            response.status == StatusCode::UNAUTHORIZED && self.is_own(&response.url);
        if is_challenge && self.authenticator.answer(&response, &request).await? {
            return with_authorization(&self.authenticator)
                .send()
                .await
                .map_err(connection_failure);
        }
        Ok(response)
    }

    fn is_own(&self, url: &Url) -> bool {
        url.origin() == self.base.origin()
    }
}

/// Converts the error of a request that got no response, with a hint if the server is not trusted.
#[allow(clippy::needless_pass_by_value, reason = "it is for `map_err`")]
pub fn connection_failure(error: io::Error) -> Failure {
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

/// The first error in the response's body, such as `: manifest unknown (MANIFEST_UNKNOWN)`.
async fn error_details(response: &mut Response) -> String {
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
