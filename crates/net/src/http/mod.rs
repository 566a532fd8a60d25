//! Requests for downloads and registries, with our rules for redirects, retries and trust.

mod client;
mod request;
mod response;
pub mod tls;
mod verifier;

use std::io;
use std::sync::LazyLock;
use std::time::Duration;

use hyper::Uri;
pub use hyper::{Method, StatusCode, header};
pub use request::Request;
pub use response::Response;

const PATIENCE_VARIABLE: &str = "PLAYBOOK_HTTP_TIMEOUT";

/// How long a server may stay silent.
static PATIENCE: LazyLock<Duration> = LazyLock::new(|| {
    playbook_system::channel::timers::setting(PATIENCE_VARIABLE, Duration::from_mins(1))
});

async fn patiently<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(*PATIENCE, work).await.unwrap_or_else(|_| Err(stalled()))
}

fn stalled() -> io::Error {
    let time = humantime::format_duration(*PATIENCE);
    let message =
        format!("the server has been silent for {time} ({PATIENCE_VARIABLE} sets that limit)");
    io::Error::new(io::ErrorKind::TimedOut, message)
}

/// The host, the port, and whether it is HTTPS.
pub fn endpoint(uri: &Uri) -> Option<(&str, u16, bool)> {
    let (authority, secure) = (uri.authority()?, uri.scheme_str() == Some("https"));
    // Anything but a port beside the host, such as `user@`, only serves to confuse.
    let port = match authority.as_str().strip_prefix(authority.host())? {
        "" if secure => 443,
        "" => 80,
        port => port.strip_prefix(':')?.parse().ok()?,
    };
    Some((authority.host(), port, secure))
}

/// A URL has an IPv6 address in brackets.
pub fn bare(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}
