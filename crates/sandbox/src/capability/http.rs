//! Sends the wasi:http requests that `net` allows. Redirects are not followed: a guest that follows
//! one makes a new request, which is checked like the first.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::{Request, Response, Uri};
use hyper_util::rt::TokioIo;
use playbook_format::pattern::NetRule;
use playbook_net::http::{endpoint, tls, without_brackets};
use playbook_protocol::{Blob, Plugin, Tls};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use wasmtime_wasi_http::{Error, RequestOptions, WasiBody, WasiHttpHooks};

use super::Denials;
use super::net::{Refusal, destinations};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const READ_TIMEOUT: Duration = Duration::from_mins(10);

/// The chunk size of a request's body is small, since a guest can have hundreds of bodies open.
const BODY_CHUNK: usize = 64 << 10;

type HttpFuture<T> = Box<dyn Future<Output = Result<T, Error>> + Send>;
/// A response, and the future that drives its connection.
type Exchange = (Response<WasiBody>, HttpFuture<()>);

/// The HTTP client of one call, limited to the plugin's `net` grant.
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
        _: HttpFuture<()>,
    ) -> HttpFuture<Exchange> {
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
    ) -> Result<Exchange, Error> {
        let uri = request.uri().clone();
        let (host, port, secure) = endpoint(&uri).ok_or(Error::HttpRequestUriInvalid)?;
        *request.uri_mut() = uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        let time_limit = options.connect_timeout.unwrap_or(CONNECT_TIMEOUT);
        let timed_out = |_| self.fail(host, "it does not answer", Error::ConnectionTimeout);

        let stream = timeout(time_limit, self.connect(host, port)).await.map_err(timed_out)??;
        if !secure {
            return exchange(stream, request, options).await;
        }
        let handshake =
            tls::connect(self.roots.as_ref(), self.tls.as_ref(), without_brackets(host), stream);
        let stream = timeout(time_limit, handshake).await.map_err(timed_out)?.map_err(|error| {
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
        let lookup = async {
            Ok(lookup_host((without_brackets(host), port)).await?.map(|found| found.ip()).collect())
        };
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

    /// Records `cause` for the user, and returns `code`, which is all that the guest gets.
    fn fail(&self, host: &str, cause: impl Display, code: Error) -> Error {
        self.denials.record(&format!("it could not reach {host}: {cause}"), None);
        code
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<WasiBody>,
    options: RequestOptions,
) -> Result<Exchange, Error> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let connection = wasmtime_wasi::runtime::spawn(connection);
    let time_limit = options.first_byte_timeout.unwrap_or(READ_TIMEOUT);
    let response = timeout(time_limit, sender.send_request(request)).await;
    let response = response.map_err(|_| Error::ConnectionReadTimeout)??;
    let time_limit = options.between_bytes_timeout.unwrap_or(READ_TIMEOUT);
    Ok((
        response.map(|body| with_read_timeout(body, time_limit)),
        Box::new(connection.map(|end| Ok(end?))),
    ))
}

/// Wraps `body`, so that it fails if no frame arrives within `time_limit`.
fn with_read_timeout(body: Incoming, time_limit: Duration) -> WasiBody {
    let frames = stream::try_unfold(body, move |mut body| async move {
        let frame = timeout(time_limit, body.frame()).await;
        let frame = frame.map_err(|_| Error::ConnectionReadTimeout)?.transpose()?;
        Ok(frame.map(|frame| (frame, body)))
    });
    StreamBody::new(frames).boxed_unsync()
}
