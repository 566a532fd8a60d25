//! Opens raw connections to an engine, for what bollard cannot do.

use std::io;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use http_body_util::Empty;
use hyper::header::HeaderValue;
use hyper::upgrade::Upgraded;
use hyper::{Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use playbook_net::http::{tls, without_brackets};
use playbook_protocol::Tls;
use playbook_system::run_context::RunContext;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::process::Child;

use super::address::{Address, TlsOptions};
use super::ssh;

/// How to open a connection to an engine.
pub enum Dialer {
    Unix(PathBuf),
    Ssh { arguments: Vec<String>, run: RunContext },
    Tcp { host: String, port: u16, tls: Option<Tls> },
}

/// A byte stream in both directions.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Dialer {
    pub fn new(Address { url, tls: options }: &Address, run: &RunContext) -> anyhow::Result<Self> {
        let scheme = match url.split_once("://") {
            Some(("unix", path)) => return Ok(Self::Unix(path.into())),
            Some(("ssh", _)) => {
                return Ok(Self::Ssh { arguments: ssh::arguments(url)?, run: run.clone() });
            }
            Some((scheme @ ("tcp" | "http" | "https"), _)) => scheme,
            _ => bail!("an address starts with unix://, tcp:// or ssh://"),
        };
        let settings = |TlsOptions { folder, verifies }: &TlsOptions| {
            if !verifies {
                tracing::warn!("The certificate of {url} is not verified");
            }
            tls::settings(folder.as_deref(), *verifies)
        };
        let tls = options.as_ref().filter(|_| scheme != "http").map(settings).transpose()?;
        let uri: Uri = url.parse()?;
        let host = uri.host().context("its address names no host")?.into();
        let default_port = match (scheme, &tls) {
            ("http", _) => 80,
            ("https", _) => 443,
            (_, None) => 2375,
            (_, Some(_)) => 2376,
        };
        Ok(Self::Tcp { host, port: uri.port_u16().unwrap_or(default_port), tls })
    }

    /// Opens a connection, and returns it with the `ssh` process that carries it, if any.
    /// `protocols` are offered in a TLS handshake.
    pub async fn dial(&self, protocols: &[&str]) -> io::Result<(Box<dyn Duplex>, Option<Child>)> {
        Ok(match self {
            Self::Unix(path) => (Box::new(UnixStream::connect(path).await?), None),
            Self::Ssh { arguments, run } => {
                let (stream, ssh) = ssh::dial(arguments, run)?;
                (Box::new(stream), Some(ssh))
            }
            Self::Tcp { host, port, tls } => {
                let stream = TcpStream::connect((without_brackets(host), *port)).await?;
                stream.set_nodelay(true)?;
                match tls {
                    Some(settings) => {
                        let mut config =
                            tls::configure(None, settings).map_err(io::Error::other)?;
                        config.alpn_protocols =
                            protocols.iter().map(|name| (*name).into()).collect();
                        (
                            Box::new(tls::handshake(config, without_brackets(host), stream).await?),
                            None,
                        )
                    }
                    None => (Box::new(stream), None),
                }
            }
        })
    }

    /// Returns the `Host` header, by which a proxy in front of the engine may route.
    pub fn host_header(&self) -> HeaderValue {
        let named = if let Self::Tcp { host, port, .. } = self {
            format!("{host}:{port}").parse().ok()
        } else {
            None
        };
        named.unwrap_or(HeaderValue::from_static("docker"))
    }

    /// Sends a request after which the connection changes protocol.
    pub async fn upgrade(&self, request: Request<Empty<Bytes>>) -> anyhow::Result<Upgraded> {
        let (stream, _ssh) = self.dial(&[]).await?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection.with_upgrades());
        let response = sender.send_request(request).await?;
        ensure!(
            response.status() == StatusCode::SWITCHING_PROTOCOLS,
            "it answers {}",
            response.status()
        );
        Ok(hyper::upgrade::on(response).await?)
    }
}
