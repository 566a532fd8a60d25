use std::io;
use std::time::Duration;

use bytes::Bytes;
use hyper::header::{HeaderName, RETRY_AFTER};
use hyper::{HeaderMap, StatusCode};
use playbook_format::diagnostic::{bytes, progress};
use url::Url;

use super::patiently;

pub struct Response {
    /// Where it came from, after all redirects.
    pub url: Url,
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// In bytes, if the server says.
    pub size: Option<u64>,
    patience: Duration,
    body: reqwest::Response,
}

impl Response {
    pub(super) fn new(mut body: reqwest::Response, patience: Duration) -> Self {
        let headers = std::mem::take(body.headers_mut());
        Self {
            url: body.url().clone(),
            status: body.status(),
            headers,
            size: body.content_length(),
            patience,
            body,
        }
    }

    pub fn header(&self, name: &HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Such as "the server answers 404 Not Found".
    pub fn refusal(&self) -> String {
        let later = self.header(&RETRY_AFTER).map(|when| format!(" (Retry-After: {when})"));
        format!("the server answers {}{}", self.status, later.unwrap_or_default())
    }

    pub async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        let cut = |_| io::Error::other("the connection broke off before the end");
        patiently(self.patience, async { self.body.chunk().await.map_err(cut) }).await
    }

    /// All of the body. With a `label`, it has a progress bar.
    pub async fn bytes(&mut self, limit: u64, label: Option<&str>) -> io::Result<Vec<u8>> {
        let mut all = Vec::new();
        loop {
            let (done, total) = (all.len() as u64, self.size.unwrap_or(0));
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
