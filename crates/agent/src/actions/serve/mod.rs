//! `sys_serve`, a small HTTP server for fixed texts.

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
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

/// Serves requests until the job is signalled.
pub async fn serve(server: &HttpServer, link: &JobLink) -> Outcome {
    let listener = TcpListener::bind(server.address).await.map_err(|error| {
        Failure::step(format!("cannot listen on {}: {error}", server.address))
            .hint("choose another `port` or `address`")
    })?;
    link.emit(JobEvent::Started);
    let mut connections = FuturesUnordered::new();
    link.unless_signalled(async {
        loop {
            tokio::select! {
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => {
                    connections.push(handle_connection(accepted?.0, server, link));
                }
                Some(()) = connections.next() => {}
            }
        }
    })
    .await
}

async fn handle_connection(stream: TcpStream, server: &HttpServer, link: &JobLink) {
    let is_allowed = server.is_public || server.login.is_some() || peer::is_same_user(&stream);
    if !is_allowed {
        link.log(
            Level::Warn,
            "A secret is served only to this user: for others, add `login` or `public: true`",
        );
    }
    let service = service_fn(|request: Request<Incoming>| {
        let response = respond(&request, server, is_allowed);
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
    let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
}

fn respond(
    request: &Request<Incoming>,
    server: &HttpServer,
    is_allowed: bool,
) -> Response<Full<Bytes>> {
    // Logins are compared by digest, so that the time taken reveals nothing.
    let is_authorized = |login: &String| {
        let given = request.headers().get(AUTHORIZATION).map(|value| Digest::of(value.as_bytes()));
        given == Some(Digest::of(format!("Basic {}", BASE64_STANDARD.encode(login)).as_bytes()))
    };
    let found = server.routes.iter().find(|(path, _)| path == request.uri().path());
    let (status, text) = match found {
        _ if !is_allowed => (StatusCode::FORBIDDEN, ""),
        _ if !server.login.as_ref().is_none_or(is_authorized) => (StatusCode::UNAUTHORIZED, ""),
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
