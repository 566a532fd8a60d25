//! The HTTP request of `ready.http`. It goes straight to the port, with no proxy and no redirects.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Empty;
use hyper::header::{ACCEPT, HOST, USER_AGENT};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use playbook_protocol::{Failure, Outcome, Value};
use tokio::net::TcpStream;

const POLL: Duration = Duration::from_millis(100);

/// A server may accept a connection while it starts, and never answer on it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// Sends one request. Returns null if the status is from 200 to 399, and otherwise a text that says
/// what has happened.
pub async fn check_http(host: &str, port: u16, path: &str) -> Value {
    match tokio::time::timeout(ANSWER_TIMEOUT, get(host, port, path)).await {
        Ok(Ok(status)) if status.is_success() || status.is_redirection() => Value::Null,
        Ok(Ok(status)) => Value::Text(format!("gets the status {status}")),
        Ok(Err(error)) => Value::Text(format!("fails ({error})")),
        Err(_) => Value::Text("gets no answer".into()),
    }
}

/// Repeats `check`, which runs `check_http` somewhere, until it passes. Keeps a description of the
/// last answer in `missing`.
pub async fn await_http<F: Future<Output = Outcome>>(
    port: u16,
    path: &str,
    missing: &mut String,
    check: impl Fn() -> F,
) -> Result<(), Failure> {
    let request = format!("the request for {path} on port {port}");
    *missing = format!("{request} gets no answer");
    while let Value::Text(answer) = check().await? {
        *missing = format!("{request} {answer}");
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

async fn get(
    host: &str,
    port: u16,
    path: &str,
) -> Result<StatusCode, Box<dyn Error + Send + Sync>> {
    let stream = TcpStream::connect((host, port)).await?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let authority =
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    let request = Request::get(path)
        .header(HOST, authority)
        .header(USER_AGENT, "playbook")
        .header(ACCEPT, "*/*")
        .body(Empty::<Bytes>::new())?;
    // The connection's errors reach the response too.
    let drive = async {
        drop(connection.await);
        std::future::pending().await
    };
    tokio::select! {
        response = sender.send_request(request) => Ok(response?.status()),
        never = drive => never,
    }
}
