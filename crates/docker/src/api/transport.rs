//! Carries requests over connections that playbook opens: playbook's direct requests, and bollard's
//! requests over `ssh` and TLS.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bollard::errors::Error;
use bollard::{BollardRequest, ClientVersion, Docker};
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::client::conn::http1::SendRequest;
use hyper::{Response, Uri};
use hyper_util::rt::TokioIo;
use tokio::sync::Semaphore;

use super::dial::Dialer;

/// bollard does not export the type of its requests' bodies.
trait HasBody {
    type Body;
}

impl<B> HasBody for hyper::Request<B> {
    type Body = B;
}

type Sender = SendRequest<<BollardRequest as HasBody>::Body>;

/// The limit on concurrent logins. sshd rejects logins once ten are under way.
const MAX_LOGINS: usize = 4;
const LOGIN_RETRIES: u32 = 5;

/// A pool of HTTP connections to one engine.
pub struct Transport {
    pub dialer: Dialer,
    /// Connections are kept between requests, since each costs a login or a handshake.
    connections: Mutex<Vec<Sender>>,
    logins: Semaphore,
    /// Whether a login has succeeded. Only then is a failed login retried.
    has_logged_in: AtomicBool,
}

impl Transport {
    pub fn new(dialer: Dialer) -> Arc<Self> {
        Arc::new(Self {
            dialer,
            connections: Mutex::default(),
            logins: Semaphore::new(MAX_LOGINS),
            has_logged_in: AtomicBool::new(false),
        })
    }

    pub fn for_bollard(
        self: &Arc<Self>,
        timeout: u64,
        version: &ClientVersion,
    ) -> Result<Docker, Error> {
        let transport = Arc::clone(self);
        let send = move |request| {
            let transport = Arc::clone(&transport);
            async move { transport.send(request).await }
        };
        Docker::connect_with_custom_transport(send, Some("http://docker"), timeout, version)
    }

    pub async fn get(&self, url: &str) -> Result<Response<Incoming>, Error> {
        match self.send(empty_request(url)?).await {
            // The engine may have closed an idle connection just then.
            Err(Error::HyperResponseError { .. }) => self.send(empty_request(url)?).await,
            response => response,
        }
    }

    async fn send(&self, request: BollardRequest) -> Result<Response<Incoming>, Error> {
        let mut sender = match self.take_idle() {
            Some(sender) => sender,
            None => self.connect().await?,
        };
        let response = sender.send_request(self.with_host_header(request)).await?;
        self.connections.lock().unwrap_or_else(PoisonError::into_inner).push(sender);
        Ok(response)
    }

    fn with_host_header(&self, mut request: BollardRequest) -> BollardRequest {
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        request.headers_mut().insert("host", self.dialer.host_header());
        request
    }

    fn take_idle(&self) -> Option<Sender> {
        let mut connections = self.connections.lock().unwrap_or_else(PoisonError::into_inner);
        connections.retain(|sender| !sender.is_closed());
        let index = connections.iter().position(Sender::is_ready)?;
        Some(connections.swap_remove(index))
    }

    async fn connect(&self) -> Result<Sender, Error> {
        let _permit = self.logins.acquire().await;
        let mut retries = 0;
        loop {
            // Another request may have ended during the wait.
            let connected = match self.take_idle() {
                Some(sender) => Ok(sender),
                None => self.dial().await,
            };
            if connected.is_ok() || !self.has_logged_in.load(Relaxed) || retries == LOGIN_RETRIES {
                return connected;
            }
            tokio::time::sleep(Duration::from_millis(100 << retries)).await;
            retries += 1;
        }
    }

    async fn dial(&self) -> Result<Sender, Error> {
        let (stream, ssh) = self.dialer.dial(&[]).await?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection.with_upgrades().map(drop));
        let Some(ssh) = ssh else { return Ok(sender) };
        // Only a response shows that the login succeeded. A ping goes first, because a request with
        // a body cannot be repeated.
        let ping = self.with_host_header(empty_request("/_ping")?);
        let Ok(response) = sender.send_request(ping).await else {
            let stderr = ssh.wait_with_output().await?.stderr;
            return Err(io::Error::other(format!(
                "ssh says: {}",
                String::from_utf8_lossy(&stderr).trim()
            ))
            .into());
        };
        response.into_body().collect().await?;
        sender.ready().await?;
        self.has_logged_in.store(true, Relaxed);
        Ok(sender)
    }
}

fn empty_request(url: &str) -> Result<BollardRequest, Error> {
    Ok(hyper::Request::get(url).body(bollard::body_full(bytes::Bytes::new()))?)
}
