//! HTTP requests for downloads and registries, with playbook's rules for redirects, retries and
//! trust.

mod client;
mod proxy;
mod request;
mod response;
pub mod tls;
mod verifier;

use std::io;
use std::time::Duration;

use hyper::Uri;
pub use hyper::{Method, StatusCode, header};
use playbook_system::run_context::RunContext;
pub use proxy::{Connection, Proxy};
pub use request::Request;
pub use response::Response;

async fn with_timeout<T>(
    timeout: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(timeout, work).await.unwrap_or_else(|_| Err(timeout_error(timeout)))
}

fn timeout_error(timeout: Duration) -> io::Error {
    let time = humantime::format_duration(timeout);
    let variable = RunContext::HTTP_TIMEOUT_VARIABLE;
    let message = format!("the server has been silent for {time} ({variable} sets that limit)");
    io::Error::new(io::ErrorKind::TimedOut, message)
}

/// Returns the host of `uri`, its port, and whether its scheme is HTTPS.
pub fn endpoint(uri: &Uri) -> Option<(&str, u16, bool)> {
    let authority = uri.authority()?;
    let secure = uri.scheme_str() == Some("https");
    // Anything but a port beside the host, such as `user@`, is refused, since it only serves to
    // confuse.
    let port = match authority.as_str().strip_prefix(authority.host())? {
        "" if secure => 443,
        "" => 80,
        port => port.strip_prefix(':')?.parse().ok()?,
    };
    Some((authority.host(), port, secure))
}

/// Removes the brackets that a URL puts around an IPv6 address.
pub fn without_brackets(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}
