//! `sys_serve`.

mod peer;

use std::convert::Infallible;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use playbook_protocol::{Digest, Failure, HttpServer, JobEvent, Level, Outcome};
use playbook_system::channel::JobLink;
use tokio::net::{TcpListener, TcpStream};

const MAX_CONNECTIONS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(30);

/// It ends only by a signal.
pub async fn serve(site: &HttpServer, link: &JobLink) -> Outcome {
    let listener = TcpListener::bind(site.address).await.map_err(|error| {
        Failure::step(format!("cannot listen on {}: {error}", site.address))
            .hint("choose another `port` or `address`")
    })?;
    link.emit(JobEvent::Started);
    let mut connections = FuturesUnordered::new();
    link.unless_signalled(async {
        loop {
            tokio::select! {
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => {
                    connections.push(converse(accepted?.0, site, link));
                }
                Some(()) = connections.next() => {}
            }
        }
    })
    .await
}

async fn converse(stream: TcpStream, site: &HttpServer, link: &JobLink) {
    let is_welcome = site.is_public || site.login.is_some() || peer::is_same_user(&stream);
    if !is_welcome {
        link.log(
            Level::Warn,
            "A secret is served only to this user: for others, add `login` or `public: true`",
        );
    }
    let service = service_fn(|request: Request<Incoming>| {
        let response = answer(&request, site, is_welcome);
        let level = if response.status().is_success() { Level::Debug } else { Level::Warn };
        link.log(
            level,
            format!("{} {}: {}", request.method(), request.uri().path(), response.status()),
        );
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let connection =
        http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
    // A client that breaks off harms only itself.
    let _ = tokio::time::timeout(PATIENCE, connection).await;
}

fn answer(
    request: &Request<Incoming>,
    site: &HttpServer,
    is_welcome: bool,
) -> Response<Full<Bytes>> {
    // By digest, so that the time taken tells nothing.
    let is_known = |login: &String| {
        let given = request.headers().get(AUTHORIZATION).map(|value| Digest::of(value.as_bytes()));
        given == Some(Digest::of(format!("Basic {}", BASE64_STANDARD.encode(login)).as_bytes()))
    };
    let found = site.routes.iter().find(|(path, _)| path == request.uri().path());
    let (status, text) = match found {
        _ if !is_welcome => (StatusCode::FORBIDDEN, ""),
        _ if !site.login.as_ref().is_none_or(is_known) => (StatusCode::UNAUTHORIZED, ""),
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, "")
        }
        Some((_, text)) => (StatusCode::OK, text.as_str()),
        None => (StatusCode::NOT_FOUND, ""),
    };
    let mut response = Response::new(Full::from(text.to_owned()));
    *response.status_mut() = status;
    let challenge = (status == StatusCode::UNAUTHORIZED)
        .then_some((WWW_AUTHENTICATE, r#"Basic realm="playbook""#));
    let headers = [(CONTENT_TYPE, "text/plain; charset=utf-8"), (CACHE_CONTROL, "no-store")]
        .into_iter()
        .chain(challenge);
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
