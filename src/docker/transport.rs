//! Carries bollard's requests over the connections that we make ourselves: `ssh` and TLS.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use bollard::errors::Error;
use bollard::{BollardRequest, ClientVersion, Docker};
use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Response, Uri};
use hyper_util::rt::TokioIo;
use tokio::process::Child;

use super::dial::Dialer;

/// bollard does not export the type of its requests' bodies.
trait HasBody {
    type Body;
}

impl<B> HasBody for hyper::Request<B> {
    type Body = B;
}

type Sender = SendRequest<<BollardRequest as HasBody>::Body>;

struct Transport {
    dialer: Arc<Dialer>,
    /// Kept between requests, since each costs a login or a handshake.
    connections: Mutex<Vec<Sender>>,
}

pub fn connect(
    dialer: &Arc<Dialer>,
    timeout: u64,
    version: &ClientVersion,
) -> Result<Docker, Error> {
    let transport =
        Arc::new(Transport { dialer: Arc::clone(dialer), connections: Mutex::default() });
    let send = move |request| Arc::clone(&transport).send(request);
    Docker::connect_with_custom_transport(send, Some("http://docker"), timeout, version)
}

impl Transport {
    async fn send(
        self: Arc<Self>,
        mut request: BollardRequest,
    ) -> Result<Response<Incoming>, Error> {
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        request.headers_mut().insert("host", self.dialer.host_header());
        let (mut sender, ssh) = match self.idle() {
            Some(sender) => (sender, None),
            None => self.dial().await?,
        };
        let response = match (sender.send_request(request).await, ssh) {
            (Ok(response), _) => response,
            (Err(error), None) => return Err(error.into()),
            (Err(_), Some(ssh)) => {
                let said = ssh.wait_with_output().await?.stderr;
                let said = String::from_utf8_lossy(&said);
                return Err(io::Error::other(format!("ssh says: {}", said.trim())).into());
            }
        };
        self.connections.lock().unwrap_or_else(PoisonError::into_inner).push(sender);
        Ok(response)
    }

    fn idle(&self) -> Option<Sender> {
        let mut connections = self.connections.lock().unwrap_or_else(PoisonError::into_inner);
        connections.retain(|sender| !sender.is_closed());
        let index = connections.iter().position(Sender::is_ready)?;
        Some(connections.swap_remove(index))
    }

    async fn dial(&self) -> Result<(Sender, Option<Child>), Error> {
        let (stream, ssh) = self.dialer.dial().await?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection.with_upgrades().map(drop));
        Ok((sender, ssh))
    }
}
