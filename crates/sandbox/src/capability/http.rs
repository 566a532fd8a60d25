//! Sends the requests of wasi:http that `net` allows. It follows no redirect, so a guest that does
//! makes a new request, which is checked like the first.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::{Request, Response, Uri};
use hyper_util::rt::TokioIo;
use playbook_format::pattern::NetRule;
use playbook_net::http::{bare, endpoint, tls};
use playbook_protocol::{Blob, Plugin, Tls};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use wasmtime_wasi_http::{Error, RequestOptions, WasiBody, WasiHttpHooks};

use super::Denials;
use super::net::{Refusal, destinations};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const READ_TIMEOUT: Duration = Duration::from_mins(10);

/// Small, since a guest can have hundreds of bodies open.
const BODY_CHUNK: usize = 64 << 10;

type Work<T> = Box<dyn Future<Output = Result<T, Error>> + Send>;
type Sent = (Response<WasiBody>, Work<()>);

#[derive(Clone)]
pub struct Net {
    rules: Arc<[NetRule]>,
    roots: Option<Blob>,
    tls: Option<Tls>,
    denials: Denials,
}

impl WasiHttpHooks for Net {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Work<()>,
    ) -> Work<Sent> {
        Box::new(self.clone().send(request, options.unwrap_or_default()))
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        BODY_CHUNK
    }
}

impl Net {
    pub fn new(plugin: &Plugin, denials: &Denials) -> Self {
        Self {
            rules: plugin.grant.net.iter().filter_map(|rule| rule.parse().ok()).collect(),
            roots: plugin.roots.clone(),
            tls: plugin.tls.clone(),
            denials: denials.clone(),
        }
    }

    async fn send(
        self,
        mut request: Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<Sent, Error> {
        let uri = request.uri().clone();
        let (host, port, secure) = endpoint(&uri).ok_or(Error::HttpRequestUriInvalid)?;
        *request.uri_mut() = uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        let patience = options.connect_timeout.unwrap_or(CONNECT_TIMEOUT);
        let late = |_| self.fail(host, "it does not answer", Error::ConnectionTimeout);

        let stream = timeout(patience, self.connect(host, port)).await.map_err(late)??;
        if !secure {
            return exchange(stream, request, options).await;
        }
        let handshake = tls::connect(self.roots.as_ref(), self.tls.as_ref(), bare(host), stream);
        let stream = timeout(patience, handshake).await.map_err(late)?.map_err(|error| {
            if tls::is_untrusted(&error) {
                let why = format!("{error}; SSL_CERT_FILE can name other trusted certificates");
                self.fail(host, why, Error::TlsCertificateError)
            } else {
                self.fail(host, error, Error::TlsProtocolError)
            }
        })?;
        exchange(stream, request, options).await
    }

    async fn connect(&self, host: &str, port: u16) -> Result<TcpStream, Error> {
        let lookup =
            async { Ok(lookup_host((bare(host), port)).await?.map(|found| found.ip()).collect()) };
        let deny = |what: String, item: String| self.denials.record(&what, Some(("net", &item)));
        match destinations(&self.rules, host, port, lookup).await {
            Ok(addresses) => (TcpStream::connect(&addresses[..]).await)
                .map_err(|error| self.fail(host, error, Error::ConnectionRefused)),
            Err(Refusal::NotGranted) => {
                deny(format!("it was denied a request to {host}:{port}"), format!("{host}:{port}"));
                Err(Error::HttpRequestDenied)
            }
            Err(Refusal::Internal(address)) => {
                let what = format!("it was denied {host}, which is the internal {}", address.ip());
                deny(what, address.to_string());
                Err(Error::DestinationIpProhibited)
            }
            Err(Refusal::Unresolved(error)) => {
                Err(self.fail(host, error, Error::DnsError { rcode: None, info_code: None }))
            }
        }
    }

    /// The guest gets only a code, so the cause is kept for the user.
    fn fail(&self, host: &str, cause: impl Display, code: Error) -> Error {
        self.denials.record(&format!("it could not reach {host}: {cause}"), None);
        code
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<WasiBody>,
    options: RequestOptions,
) -> Result<Sent, Error> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let connection = wasmtime_wasi::runtime::spawn(connection);
    let patience = options.first_byte_timeout.unwrap_or(READ_TIMEOUT);
    let response = timeout(patience, sender.send_request(request)).await;
    let response = response.map_err(|_| Error::ConnectionReadTimeout)??;
    let patience = options.between_bytes_timeout.unwrap_or(READ_TIMEOUT);
    Ok((response.map(|body| paced(body, patience)), Box::new(connection.map(|end| Ok(end?)))))
}

/// `body`, with an error where it stalls.
fn paced(body: Incoming, patience: Duration) -> WasiBody {
    let frames = stream::try_unfold(body, move |mut body| async move {
        let frame = timeout(patience, body.frame()).await;
        let frame = frame.map_err(|_| Error::ConnectionReadTimeout)?.transpose()?;
        Ok(frame.map(|frame| (frame, body)))
    });
    StreamBody::new(frames).boxed_unsync()
}
