//! The connection over which BuildKit calls playbook. Docker up to 28 upgrades a request to
//! `/session`. Later engines deprecate that endpoint, and carry the connection in a gRPC stream
//! over HTTP/2.

use std::io;
use std::task::{Context, Poll};

use bollard_buildkit_proto::moby::buildkit::v1::BytesMessage;
use bollard_buildkit_proto::moby::buildkit::v1::control_client::ControlClient;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio_util::io::{ReaderStream, StreamReader};
use tonic::body::Body;

use crate::api::Engine;
use crate::api::dial::{Dialer, Duplex};

/// The minor version of the API that deprecates `/session`.
const GRPC_SESSION_SINCE: usize = 53;

const CHUNK: usize = 256 << 10;

type Headers<'a> = [(&'static str, &'a str)];

/// Opens the connection. `headers` identify the session, and list the methods that it serves.
pub async fn open(engine: &Engine, headers: &Headers<'_>) -> anyhow::Result<Box<dyn Duplex>> {
    let dialer = &engine.transport.dialer;
    // A proxy in front of the engine may speak only HTTP/1.
    if engine.is_docker_since(GRPC_SESSION_SINCE)
        && let Ok(connection) = over_grpc(dialer, headers).await
    {
        return Ok(connection);
    }
    let request = hyper::Request::post("/session")
        .header("Host", "docker")
        .header("Connection", "Upgrade")
        .header("Upgrade", "h2c");
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    Ok(Box::new(TokioIo::new(dialer.upgrade(request.body(http_body_util::Empty::new())?).await?)))
}

async fn over_grpc(dialer: &Dialer, headers: &Headers<'_>) -> anyhow::Result<Box<dyn Duplex>> {
    let (stream, _ssh) = dialer.dial(&["h2"]).await?;
    let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (writer, reader) = tokio::io::duplex(CHUNK);
    let messages = ReaderStream::with_capacity(reader, CHUNK)
        .filter_map(async |chunk| Some(BytesMessage { data: chunk.ok()?.into() }));
    let mut request = tonic::Request::new(messages);
    for (name, value) in headers {
        request.metadata_mut().append(*name, value.parse()?);
    }
    let mut client =
        ControlClient::with_origin(Channel(sender), hyper::Uri::from_static("http://docker"));
    let replies = client.session(request).await?.into_inner();
    let replies = replies.map_ok(|message| Bytes::from(message.data)).map_err(io::Error::other);
    Ok(Box::new(tokio::io::join(StreamReader::new(replies), writer)))
}

/// An HTTP/2 connection, in the form that tonic's clients take.
struct Channel(http2::SendRequest<Body>);

impl tonic::codegen::Service<hyper::Request<Body>> for Channel {
    type Response = hyper::Response<hyper::body::Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<'static, hyper::Result<Self::Response>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: hyper::Request<Body>) -> Self::Future {
        self.0.send_request(request).boxed()
    }
}
