//! Connections through the user's proxy, for a caller that speaks HTTP itself.

use std::fmt::Display;
use std::future::{Ready, ready};
use std::io;
use std::task::{Context, Poll};

use hyper::Uri;
use hyper::header::HeaderValue;
use hyper_util::client::legacy::connect::proxy::{SocksV4, SocksV5, Tunnel};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use playbook_protocol::Blob;
use playbook_system::run_context::RunContext;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tower_service::Service;

use super::{tls, without_brackets};

/// A connection, with or without TLS.
pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Connection for S {}

/// An HTTP, HTTPS or SOCKS proxy.
pub struct Proxy(Intercept);

impl Proxy {
    /// Returns the proxy that the run's variables name for `uri`, unless `NO_PROXY` exempts it.
    pub fn for_uri(uri: &Uri, run: &RunContext) -> io::Result<Option<Self>> {
        let variable = |name: &str| {
            [name.to_owned(), name.to_lowercase()].into_iter().find_map(|name| {
                run.var(&name).filter(|value| !value.is_empty()).map(|value| (name, value))
            })
        };
        let own = if uri.scheme_str() == Some("https") { "HTTPS_PROXY" } else { "HTTP_PROXY" };
        let Some((name, address)) = variable(own).or_else(|| variable("ALL_PROXY")) else {
            return Ok(None);
        };
        let exempt = variable("NO_PROXY").map(|(_, hosts)| hosts).unwrap_or_default();
        // The matcher applies `*` to names only, and not to addresses.
        if exempt.split(',').any(|host| host.trim() == "*") {
            return Ok(None);
        }
        let matcher = || Matcher::builder().all(address.clone());
        if matcher().build().intercept(uri).is_none() {
            // The value is not shown, since it may hold a password.
            let message = format!("{name} is not a proxy's address, such as http://proxy:3128");
            return Err(io::Error::other(message));
        }
        Ok(matcher().no(exempt).build().intercept(uri).map(Self))
    }

    /// The proxy at `address`, for requests to `uri`. `None` if `address` is not valid.
    pub fn at(address: &str, uri: &Uri) -> Option<Self> {
        Matcher::builder().all(address.to_owned()).build().intercept(uri).map(Self)
    }

    fn scheme(&self) -> &str {
        self.0.uri().scheme_str().unwrap_or_default()
    }

    /// Whether the proxy takes a plain HTTP request as it is, with no tunnel.
    pub fn forwards_http(&self) -> bool {
        self.scheme().starts_with("http")
    }

    /// Whether the proxy is meant to be given names, and not addresses.
    pub fn resolves_names(&self) -> bool {
        !["socks4", "socks5"].contains(&self.scheme())
    }

    /// The value of `Proxy-Authorization` for a forwarded request.
    pub fn authorization(&self) -> Option<&HeaderValue> {
        self.0.basic_auth()
    }

    /// Connects to the proxy. With a `target`, which is `HOST:PORT`, the proxy then connects on.
    pub async fn connect(
        &self,
        target: Option<&str>,
        roots: Option<&Blob>,
    ) -> io::Result<Box<dyn Connection>> {
        let uri = self.0.uri();
        let host = without_brackets(uri.host().unwrap_or_default());
        let port = uri.port_u16().unwrap_or(match self.scheme() {
            "http" => 80,
            "https" => 443,
            _ => 1080,
        });
        let failed = |error| io::Error::other(format!("the proxy {host}:{port} fails: {error}"));
        let stream = TcpStream::connect((host, port)).await.map_err(failed)?;
        if self.scheme() == "https" {
            let stream = tls::connect(roots, None, host, stream).await.map_err(failed)?;
            return self.tunnel(stream, target).await.map_err(failed);
        }
        self.tunnel(stream, target).await.map_err(failed)
    }

    async fn tunnel<S: Connection + 'static>(
        &self,
        stream: S,
        target: Option<&str>,
    ) -> io::Result<Box<dyn Connection>> {
        let Some(target) = target else { return Ok(Box::new(stream)) };
        let target: Uri = target.parse().map_err(io::Error::other)?;
        let proxy = self.0.uri().clone();
        let stream = Connected(Some(stream));
        let opened = match self.scheme() {
            "socks4" | "socks4a" => SocksV4::new(proxy, stream).call(target).await.map_err(text),
            "socks5" | "socks5h" => {
                let mut socks = SocksV5::new(proxy, stream);
                if let Some((user, password)) = self.0.raw_auth() {
                    socks = socks.with_auth(user.into(), password.into());
                }
                socks.call(target).await.map_err(text)
            }
            _ => {
                let mut tunnel = Tunnel::new(proxy, stream);
                if let Some(authorization) = self.authorization() {
                    tunnel = tunnel.with_auth(authorization.clone());
                }
                tunnel.call(target).await.map_err(text)
            }
        };
        Ok(Box::new(opened?.into_inner()))
    }
}

fn text(error: impl Display) -> io::Error {
    io::Error::other(error.to_string())
}

/// A connector that hands over the one connection that has been made already.
struct Connected<S>(Option<S>);

impl<S> Service<Uri> for Connected<S> {
    type Response = TokioIo<S>;
    type Error = io::Error;
    type Future = Ready<io::Result<TokioIo<S>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        ready(self.0.take().map(TokioIo::new).ok_or_else(|| io::ErrorKind::NotConnected.into()))
    }
}
