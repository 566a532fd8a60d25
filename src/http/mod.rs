//! A small HTTP client, for downloads.

pub mod tls;

use std::io;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::header::{HOST, LOCATION, USER_AGENT};
use hyper::{Request, Response, Uri};
use hyper_util::rt::TokioIo;
use playbook_wire::Blob;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

const MAX_REDIRECTS: usize = 10;
const PATIENCE: Duration = Duration::from_mins(1);

pub struct Download {
    body: Incoming,
    /// In bytes, if the server says.
    pub size: Option<u64>,
}

impl Download {
    /// Follows redirects, but none from HTTPS to HTTP. `roots` are the certificates to trust, if
    /// not this machine's.
    pub async fn start(url: &str, roots: Option<&Blob>) -> io::Result<Self> {
        let mut url = url::Url::parse(url).map_err(io::Error::other)?;
        for _ in 0..=MAX_REDIRECTS {
            let response = tokio::time::timeout(PATIENCE, get(&url, roots)).await??;
            let location =
                response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
            match location.map(|location| url.join(&String::from_utf8_lossy(location.as_bytes()))) {
                Some(Ok(next)) if url.scheme() == "https" && next.scheme() != "https" => {
                    return Err(io::Error::other(
                        "it redirects from HTTPS to an address that is not",
                    ));
                }
                Some(next) => url = next.map_err(io::Error::other)?,
                None if response.status().is_success() => {
                    let body = response.into_body();
                    return Ok(Self { size: hyper::body::Body::size_hint(&body).exact(), body });
                }
                None => {
                    return Err(io::Error::other(format!(
                        "the server answers {}",
                        response.status()
                    )));
                }
            }
        }
        Err(io::Error::other(format!("it redirects more than {MAX_REDIRECTS} times")))
    }

    pub async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        let frame = tokio::time::timeout(PATIENCE, self.body.frame()).await?.transpose();
        Ok(frame.map_err(io::Error::other)?.map(|frame| frame.into_data().unwrap_or_default()))
    }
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

async fn get(url: &url::Url, roots: Option<&Blob>) -> io::Result<Response<Incoming>> {
    let uri: Uri = url.as_str().parse().map_err(io::Error::other)?;
    let (host, port, secure) =
        endpoint(&uri).ok_or_else(|| io::Error::other("a URL cannot hold a user or password"))?;
    let request = Request::get(uri.path_and_query().map_or("/", |path| path.as_str()))
        .header(HOST, uri.authority().map_or(host, |authority| authority.as_str()))
        .header(USER_AGENT, "playbook")
        .body(Empty::new())
        .map_err(io::Error::other)?;
    let stream = TcpStream::connect((bare(host), port)).await?;
    if secure {
        send(tls::connect(roots, bare(host), stream).await?, request).await
    } else {
        send(stream, request).await
    }
}

async fn send(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Empty<Bytes>>,
) -> io::Result<Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream))
        .await
        .map_err(io::Error::other)?;
    tokio::spawn(connection);
    sender.send_request(request).await.map_err(io::Error::other)
}
