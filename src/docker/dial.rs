//! A connection to the engine that changes protocol, for which bollard has no public way.

use std::path::Path;

use anyhow::{Context, ensure};
use bytes::Bytes;
use http_body_util::Empty;
use hyper::upgrade::Upgraded;
use hyper::{Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{Engine, ssh};
use crate::http::{bare, tls};

impl Engine {
    pub(super) async fn upgrade(&self, request: Request<Empty<Bytes>>) -> anyhow::Result<Upgraded> {
        if let Some(path) = self.address.strip_prefix("unix://") {
            return ask(UnixStream::connect(path).await?, request).await;
        }
        if self.address.starts_with("ssh://") {
            return ask(ssh::dial(&ssh::arguments(&self.address)?)?.0, request).await;
        }
        let uri: Uri = self.address.parse()?;
        let host = bare(uri.host().context("its address names no host")?);
        let certificates =
            self.certificates.as_deref().filter(|_| uri.scheme_str() != Some("http"));
        let port = uri.port_u16().unwrap_or(if certificates.is_some() { 443 } else { 80 });
        let stream = TcpStream::connect((host, port)).await?;
        match certificates {
            Some(folder) => ask(secure(folder, host, stream).await?, request).await,
            None => ask(stream, request).await,
        }
    }
}

async fn secure(
    folder: &Path,
    host: &str,
    stream: TcpStream,
) -> anyhow::Result<tokio_rustls::client::TlsStream<TcpStream>> {
    let read =
        |name| CertificateDer::pem_file_iter(folder.join(name))?.collect::<Result<Vec<_>, _>>();
    let builder = tls::trusting(tls::store(read("ca.pem")?))?;
    let config = match PrivateKeyDer::from_pem_file(folder.join("key.pem")) {
        Ok(key) => builder.with_client_auth_cert(read("cert.pem")?, key)?,
        Err(_) => builder.with_no_client_auth(),
    };
    Ok(tls::connect_with(config, host, stream).await?)
}

async fn ask(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Empty<Bytes>>,
) -> anyhow::Result<Upgraded> {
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
