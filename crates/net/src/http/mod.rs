//! Requests for downloads and registries, with our rules for redirects, retries and trust.

mod client;
mod request;
mod response;
pub mod tls;
mod verifier;

use std::io;
use std::time::Duration;

use hyper::Uri;
pub use hyper::{Method, StatusCode, header};
use playbook_system::run_context::RunContext;
pub use request::Request;
pub use response::Response;

async fn patiently<T>(
    patience: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(patience, work).await.unwrap_or_else(|_| Err(stalled(patience)))
}

fn stalled(patience: Duration) -> io::Error {
    let time = humantime::format_duration(patience);
    let variable = RunContext::HTTP_TIMEOUT_VARIABLE;
    let message = format!("the server has been silent for {time} ({variable} sets that limit)");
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
