//! A request, with its redirects and retries.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http_body_util::StreamBody;
use hyper::body::Frame;
use hyper::header::{AUTHORIZATION, CONTENT_LENGTH, HeaderName, LOCATION, RETRY_AFTER};
use hyper::{Method, StatusCode};
use playbook_format::diagnostic::progress;
use playbook_format::pattern::is_loopback;
use playbook_protocol::{Blob, Tls};
use playbook_system::run_context::RunContext;
use reqwest::Body;
use url::Url;

use super::{Response, client, with_timeout};

const MAX_REDIRECTS: usize = 10;
const MAX_RETRIES: u32 = 4;
/// A server that asks for a longer wait gets no retry.
const MAX_WAIT: Duration = Duration::from_mins(2);
const CHUNK: usize = 64 << 10;

/// The statuses that are worth a retry.
const RETRYABLE: [StatusCode; 4] = [
    StatusCode::TOO_MANY_REQUESTS,
    StatusCode::BAD_GATEWAY,
    StatusCode::SERVICE_UNAVAILABLE,
    StatusCode::GATEWAY_TIMEOUT,
];

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: Vec<(HeaderName, String)>,
    pub body: Bytes,
    /// Whether the body, like `Authorization`, is for this host alone.
    pub is_body_secret: bool,
    /// The label of the upload's progress bar. `None` shows no bar.
    pub label: Option<String>,
    /// Whether plain HTTP may go to another machine.
    pub allows_plain_http: bool,
    /// The certificates to trust, if not this machine's.
    pub roots: Option<Blob>,
    /// Extra authorities and a client certificate, for this host alone.
    pub tls: Tls,
    /// How long the server may stay silent.
    pub idle_timeout: Duration,
}

impl Request {
    pub fn new(method: Method, url: Url, run: &RunContext) -> Self {
        Self {
            method,
            url,
            headers: Vec::new(),
            body: Bytes::new(),
            is_body_secret: false,
            label: None,
            allows_plain_http: false,
            roots: None,
            tls: Tls::default(),
            idle_timeout: run.http_timeout(),
        }
    }

    #[must_use]
    pub fn header(mut self, name: HeaderName, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// Sends the request, follows redirects, and retries while the server is busy.
    pub async fn send(mut self) -> io::Result<Response> {
        let mut redirects = 0;
        let mut retries = 0;
        loop {
            let response = self.send_once().await?;
            let location = response.header(&LOCATION).filter(|_| response.status.is_redirection());
            if let Some(location) = location {
                redirects += 1;
                if redirects > MAX_REDIRECTS {
                    return Err(io::Error::other(format!(
                        "it redirects more than {MAX_REDIRECTS} times"
                    )));
                }
                self.redirect(self.url.join(location).map_err(io::Error::other)?)?;
            } else if let Some(wait) = retry_delay(&response, retries) {
                retries += 1;
                let host = self.url.authority();
                let time = humantime::format_duration(wait);
                tracing::warn!("{host} answers {}: trying again in {time}", response.status);
                tokio::time::sleep(wait).await;
            } else {
                return Ok(response);
            }
        }
    }

    fn redirect(&mut self, next: Url) -> io::Result<()> {
        if self.url.scheme() == "https" && next.scheme() != "https" {
            return Err(io::Error::other("it redirects from HTTPS to an address that is not"));
        }
        if next.origin() != self.url.origin() {
            if self.is_body_secret {
                return Err(io::Error::other("it redirects your credentials to another host"));
            }
            self.headers.retain(|(name, _)| name != AUTHORIZATION);
            self.tls = Tls::default();
        }
        self.url = next;
        Ok(())
    }

    /// Sends the request, and returns whatever the server answers.
    pub(crate) async fn send_once(&self) -> io::Result<Response> {
        let url = &self.url;
        if url.scheme() != "https"
            && (url.scheme() != "http" || !self.allows_plain_http && !is_loopback(url))
        {
            let origin_text = format!("{}://{}", url.scheme(), url.host_str().unwrap_or_default());
            return Err(io::Error::other(format!(
                "it leads to {origin_text}, and plain HTTP is for loopback only"
            )));
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err(io::Error::other("a URL cannot hold a user or password"));
        }
        let client = client::for_url(url, self.roots.as_ref(), &self.tls)?;
        let mut request = client.request(self.method.clone(), url.clone());
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        if ![Method::GET, Method::HEAD].contains(&self.method) {
            request = request.header(CONTENT_LENGTH, self.body.len());
        }
        let sent = Arc::default();
        if !self.body.is_empty() {
            request = request.body(self.body_stream(Arc::clone(&sent)));
        }
        let mut exchange = pin!(request.send());
        loop {
            // An upload may take any time, as long as it makes progress.
            let before = sent.load(Ordering::Relaxed);
            match with_timeout(self.idle_timeout, async { Ok(exchange.as_mut().await) }).await {
                Err(_) if sent.load(Ordering::Relaxed) > before => {}
                result => {
                    return Ok(Response::new(
                        result?.map_err(client::root_cause)?,
                        self.idle_timeout,
                    ));
                }
            }
        }
    }

    /// The body as a stream, which stores in `sent` how many bytes have been read from it.
    fn body_stream(&self, sent: Arc<AtomicUsize>) -> Body {
        let body = self.body.clone();
        let label = self.label.clone();
        let chunks = (0..body.len()).step_by(CHUNK).map(move |start| {
            let end = body.len().min(start + CHUNK);
            sent.store(end, Ordering::Relaxed);
            if let Some(label) = &label {
                progress(label, end as u64, body.len() as u64);
            }
            io::Result::Ok(Frame::data(body.slice(start..end)))
        });
        Body::wrap(StreamBody::new(futures_util::stream::iter(chunks)))
    }
}

/// How long to wait before a retry, or `None` if the request is not to be retried.
fn retry_delay(response: &Response, retries: u32) -> Option<Duration> {
    let asked = response.header(&RETRY_AFTER).and_then(|text| {
        let until = |date: SystemTime| {
            date.duration_since(SystemTime::now()).map_or(0, |left| left.as_secs() + 1)
        };
        text.parse().ok().or_else(|| httpdate::parse_http_date(text).ok().map(until))
    });
    let is_retryable = RETRYABLE.contains(&response.status);
    let wait = Duration::from_secs(asked.unwrap_or(1 << retries));
    (is_retryable && retries < MAX_RETRIES && wait <= MAX_WAIT).then_some(wait)
}
