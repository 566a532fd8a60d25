//! A response, whose body is read with a timeout and a size limit.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use hyper::header::{HeaderName, RETRY_AFTER};
use hyper::{HeaderMap, StatusCode};
use playbook_format::diagnostic::{bytes, progress};
use url::Url;

use super::with_timeout;

pub struct Response {
    /// The URL that answered, after all redirects.
    pub url: Url,
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The body's size in bytes, if the server sends it.
    pub size: Option<u64>,
    idle_timeout: Duration,
    body: reqwest::Response,
}

impl Response {
    pub(super) fn new(mut body: reqwest::Response, idle_timeout: Duration) -> Self {
        let headers = std::mem::take(body.headers_mut());
        Self {
            url: body.url().clone(),
            status: body.status(),
            headers,
            size: body.content_length(),
            idle_timeout,
            body,
        }
    }

    pub fn header(&self, name: &HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Describes the status for an error message, as in "the server answers 404 Not Found".
    pub fn status_message(&self) -> String {
        let retry_after = self.header(&RETRY_AFTER).map(|when| format!(" (Retry-After: {when})"));
        format!("the server answers {}{}", self.status, retry_after.unwrap_or_default())
    }

    pub async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        let truncated = |_| io::Error::other("the connection broke off before the end");
        with_timeout(self.idle_timeout, async { self.body.chunk().await.map_err(truncated) }).await
    }

    /// Reads the whole body, and fails if it exceeds `limit` bytes. With a `label`, a progress bar
    /// is shown.
    pub async fn bytes(&mut self, limit: u64, label: Option<&str>) -> io::Result<Vec<u8>> {
        let mut all = Vec::new();
        loop {
            let done = all.len() as u64;
            let total = self.size.unwrap_or(0);
            if done.max(total) > limit {
                return Err(io::Error::other(format!("it is over the limit of {}", bytes(limit))));
            }
            if let Some(label) = label {
                progress(label, done, done.max(total));
            }
            match self.chunk().await? {
                Some(chunk) => all.extend_from_slice(&chunk),
                None => return Ok(all),
            }
        }
    }
}
