//! Sends the wasi:http requests that `net` allows. Redirects are not followed: a guest that follows
//! one makes a new request, which is checked like the first.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::{FutureExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::header::PROXY_AUTHORIZATION;
use hyper::{Method, Request, Response, Uri};
use hyper_util::rt::TokioIo;
use playbook_format::mask::Mask;
use playbook_format::pattern::NetRule;
use playbook_net::http::{Connection, Proxy, endpoint, tls, without_brackets};
use playbook_protocol::{Blob, Plugin, Tls};
use playbook_system::run_context::RunContext;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use wasmtime_wasi_http::{Error, RequestOptions, WasiBody, WasiHttpHooks};

use super::net::{Refusal, Route, destinations, route};
use super::{Denials, masked_body};

/// Behind a proxy, a name server may never answer for an outside name.
const PROXIED_LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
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
    /// The source of the proxy variables. A step's own `env` has no say, since a playbook could
    /// otherwise send a plugin's requests to any host.
    run: RunContext,
    denials: Denials,
    /// For an observer, the secrets that were known at its start. Any other is masked in its bodies.
    pub known_secrets: Option<Mask>,
}

/// A connection for one request.
struct Connected {
    stream: Box<dyn Connection>,
    /// The proxy that is to forward the request, if the connection leads to one.
    forwarder: Option<Proxy>,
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
    pub fn new(plugin: &Plugin, run: &RunContext, denials: &Denials) -> Self {
        Self {
            rules: plugin.grant.net.iter().filter_map(|rule| rule.parse().ok()).collect(),
            roots: plugin.roots.clone(),
            tls: plugin.tls.clone(),
            run: run.clone(),
            denials: denials.clone(),
            known_secrets: None,
        }
    }

    async fn send(
        self,
        mut request: Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<Exchange, Error> {
        if let Some(known) = &self.known_secrets {
            request = masked_body::mask(request, &self.run.mask().since(known)).await?;
        }
        let uri = request.uri().clone();
        let (host, port, secure) = endpoint(&uri).ok_or(Error::HttpRequestUriInvalid)?;
        let time_limit = options.connect_timeout.unwrap_or(CONNECT_TIMEOUT);
        let timed_out = |_| self.fail(host, "it does not answer", Error::ConnectionTimeout);

        // A proxy could read another host out of any other path, or out of a CONNECT.
        let can_forward =
            !secure && uri.path().starts_with('/') && request.method() != Method::CONNECT;
        let connecting = timeout(time_limit, self.connect(&uri, host, port, can_forward));
        let Connected { stream, forwarder } = connecting.await.map_err(timed_out)??;
        if let Some(proxy) = forwarder {
            let authorization = proxy.authorization().cloned();
            request.headers_mut().extend(authorization.map(|value| (PROXY_AUTHORIZATION, value)));
            let exchange = exchange(stream, request, options).await?;
            if exchange.0.status() == 407 {
                let why = "the proxy wants another user or password than its variable gives";
                return Err(self.fail(host, why, Error::ConnectionRefused));
            }
            return Ok(exchange);
        }
        *request.uri_mut() = uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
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

    async fn connect(
        &self,
        uri: &Uri,
        host: &str,
        port: u16,
        can_forward: bool,
    ) -> Result<Connected, Error> {
        let refused = |refusal| self.refuse(host, port, refusal);
        let unreachable = |error| self.fail(host, error, Error::ConnectionRefused);
        let lookup = async {
            let found = lookup_host((without_brackets(host), port)).await?;
            io::Result::Ok(found.map(|address| address.ip()).collect::<Vec<_>>())
        };
        let Some(proxy) = Proxy::for_uri(uri, &self.run).transpose() else {
            let addresses = destinations(&self.rules, host, port, lookup).await.map_err(refused)?;
            return connect_directly(&addresses).await.map_err(unreachable);
        };
        let lookup = async { timeout(PROXIED_LOOKUP_TIMEOUT, lookup).await? };
        let found = destinations(&self.rules, host, port, lookup).await;
        let route = route(&self.rules, host, port, found).map_err(refused)?;
        if let Route::Direct(addresses) = &route {
            return connect_directly(addresses).await.map_err(unreachable);
        }
        let proxy = proxy.map_err(unreachable)?;
        let target = match route {
            Route::Pinned(address) => Some(address.to_string()),
            Route::Named(Some(address)) if !proxy.resolves_names() => Some(address.to_string()),
            _ if can_forward && proxy.forwards_http() => None,
            _ => Some(format!("{host}:{port}")),
        };
        let stream = proxy.connect(target.as_deref(), self.roots.as_ref()).await;
        Ok(Connected {
            stream: stream.map_err(unreachable)?,
            forwarder: target.is_none().then_some(proxy),
        })
    }

    /// Records `refusal` for the user, and returns the code for the guest.
    fn refuse(&self, host: &str, port: u16, refusal: Refusal) -> Error {
        let deny = |what: String, item: String| self.denials.record(&what, Some(("net", &item)));
        match refusal {
            Refusal::NotGranted => {
                deny(format!("it was denied a request to {host}:{port}"), format!("{host}:{port}"));
                Error::HttpRequestDenied
            }
            Refusal::Unverifiable => {
                let what = format!(
                    "it was denied {host}, which may be an internal host: \
                     only the proxy can resolve that name, so `*` does not grant it"
                );
                deny(what, format!("{host}:{port}"));
                Error::HttpRequestDenied
            }
            Refusal::Internal(address) => {
                let what = format!("it was denied {host}, which is the internal {}", address.ip());
                deny(what, address.to_string());
                Error::DestinationIpProhibited
            }
            Refusal::Unresolved(error) => {
                self.fail(host, error, Error::DnsError { rcode: None, info_code: None })
            }
        }
    }

    /// Records `cause` for the user, and returns `code`, which is all that the guest gets.
    fn fail(&self, host: &str, cause: impl Display, code: Error) -> Error {
        self.denials.record(&format!("it could not reach {host}: {cause}"), None);
        code
    }
}

async fn connect_directly(addresses: &[SocketAddr]) -> io::Result<Connected> {
    let stream = TcpStream::connect(addresses).await?;
    Ok(Connected { stream: Box::new(stream), forwarder: None })
}

async fn exchange(
    stream: impl Connection + 'static,
    request: Request<WasiBody>,
    options: RequestOptions,
) -> Result<Exchange, Error> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let connection = wasmtime_wasi::runtime::spawn(connection);
    let has_sent = Arc::new(AtomicBool::new(false));
    let progress = Arc::clone(&has_sent);
    let request = request.map(|body| {
        body.inspect_frame(move |_| progress.store(true, Ordering::Relaxed)).boxed_unsync()
    });
    let time_limit = options.first_byte_timeout.unwrap_or(READ_TIMEOUT);
    let mut response = pin!(sender.send_request(request));
    // An upload may take any time, as long as it makes progress.
    let response = loop {
        match timeout(time_limit, &mut response).await {
            Ok(response) => break response?,
            Err(_) if has_sent.swap(false, Ordering::Relaxed) => {}
            Err(_) => return Err(Error::ConnectionReadTimeout),
        }
    };
    let time_limit = options.between_bytes_timeout.unwrap_or(READ_TIMEOUT);
    // A failure of the connection reaches the guest through the response's body.
    Ok((
        response.map(|body| with_read_timeout(body, time_limit)),
        Box::new(connection.map(|_| Ok(()))),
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
