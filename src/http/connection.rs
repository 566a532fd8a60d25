//! One exchange with a server, directly or through the user's proxy.

use std::convert::Infallible;
use std::io;

use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use hyper::body::Incoming;
use hyper::header::{HOST, PROXY_AUTHORIZATION};
use hyper::{Request, Response, Uri};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use playbook_wire::Blob;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use url::Url;

use super::{bare, endpoint, tls};
use crate::pattern::is_loopback;

pub type Body = BoxBody<Bytes, Infallible>;

pub async fn exchange(
    url: &Url,
    mut request: Request<Body>,
    roots: Option<&Blob>,
) -> io::Result<Response<Incoming>> {
    let uri: Uri = url.as_str().parse().map_err(io::Error::other)?;
    let (host, port, secure) =
        endpoint(&uri).ok_or_else(|| io::Error::other("a URL cannot hold a user or password"))?;
    let authority = uri.authority().map_or(host, |authority| authority.as_str());
    request.headers_mut().insert(HOST, authority.parse().map_err(io::Error::other)?);
    *request.uri_mut() = uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();

    let proxy = Matcher::from_env().intercept(&uri).filter(|_| !is_loopback(url));
    let Some(proxy) = proxy else {
        let stream = TcpStream::connect((bare(host), port)).await?;
        return if secure {
            send(tls::connect(roots, None, bare(host), stream).await?, request).await
        } else {
            send(stream, request).await
        };
    };
    if secure {
        let target = format!("{host}:{port}");
        let connect = Request::connect(&target).header(HOST, &target).body(Body::default());
        let answer = ask(&proxy, connect.map_err(io::Error::other)?).await?;
        if !answer.status().is_success() {
            return Err(io::Error::other(format!("the proxy answers {}", answer.status())));
        }
        let tunnel = hyper::upgrade::on(answer).await.map_err(io::Error::other)?;
        send(tls::connect(roots, None, bare(host), TokioIo::new(tunnel)).await?, request).await
    } else {
        *request.uri_mut() = uri;
        ask(&proxy, request).await
    }
}

async fn ask(proxy: &Intercept, mut request: Request<Body>) -> io::Result<Response<Incoming>> {
    let (host, port, _) = endpoint(proxy.uri())
        .filter(|_| proxy.uri().scheme_str() == Some("http"))
        .ok_or_else(|| io::Error::other("a proxy's address must start with http://"))?;
    request
        .headers_mut()
        .extend(proxy.basic_auth().map(|value| (PROXY_AUTHORIZATION, value.clone())));
    let stream = TcpStream::connect((bare(host), port)).await;
    let unreachable = |error| io::Error::other(format!("the proxy {host}:{port} fails: {error}"));
    send(stream.map_err(unreachable)?, request).await
}

async fn send(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Body>,
) -> io::Result<Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream))
        .await
        .map_err(io::Error::other)?;
    tokio::spawn(connection.with_upgrades());
    sender.send_request(request).await.map_err(io::Error::other)
}
