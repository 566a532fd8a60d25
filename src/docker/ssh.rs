//! An engine at `ssh://`, reached as the Docker CLI does: through the user's own `ssh`, which runs
//! `docker system dial-stdio` on the far side.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Context;
use bollard::errors::Error;
use bollard::{BollardRequest, ClientVersion, Docker};
use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Response, Uri};
use hyper_util::rt::TokioIo;
use tokio::process::{Child, Command};

/// bollard does not export the type of its requests' bodies.
trait HasBody {
    type Body;
}

impl<B> HasBody for hyper::Request<B> {
    type Body = B;
}

type Sender = SendRequest<<BollardRequest as HasBody>::Body>;

struct Transport {
    arguments: Vec<String>,
    /// Kept between requests, since each costs a login.
    connections: Mutex<Vec<Sender>>,
}

pub fn arguments(url: &str) -> anyhow::Result<Vec<String>> {
    let uri: Uri = url.parse().ok().context("write it like `ssh://USER@HOST:PORT`")?;
    let authority = uri.authority().context("it names no host")?;
    let mut arguments = vec!["-T".to_owned(), "-o".into(), "ConnectTimeout=15".into()];
    if let Some((user, _)) = authority.as_str().rsplit_once('@') {
        arguments.extend(["-l".into(), user.into()]);
    }
    arguments.extend(authority.port().into_iter().flat_map(|port| ["-p".into(), port.to_string()]));
    arguments.extend(["--", authority.host().trim_matches(['[', ']']), "docker"].map(Into::into));
    if uri.path() != "/" {
        arguments.push(shlex::try_quote(&format!("--host=unix://{}", uri.path()))?.into());
    }
    arguments.extend(["system", "dial-stdio"].map(Into::into));
    Ok(arguments)
}

pub fn connect(url: &str, timeout: u64, version: &ClientVersion) -> anyhow::Result<Docker> {
    let transport =
        Arc::new(Transport { arguments: arguments(url)?, connections: Mutex::default() });
    let send = move |request| Arc::clone(&transport).send(request);
    Ok(Docker::connect_with_custom_transport(send, Some("http://docker"), timeout, version)?)
}

impl Transport {
    async fn send(
        self: Arc<Self>,
        mut request: BollardRequest,
    ) -> Result<Response<Incoming>, Error> {
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        request.headers_mut().insert("host", hyper::header::HeaderValue::from_static("docker"));
        let (mut sender, ssh) = match self.idle() {
            Some(sender) => (sender, None),
            None => self.dial().await.map(|(sender, ssh)| (sender, Some(ssh)))?,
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

    async fn dial(&self) -> Result<(Sender, Child), Error> {
        let (stream, ssh) = dial(&self.arguments)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection.with_upgrades().map(drop));
        Ok((sender, ssh))
    }
}

/// `ssh` ends by itself once the connection is dropped.
pub fn dial(arguments: &[String]) -> io::Result<(tokio::net::UnixStream, Child)> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let mut command = Command::new("ssh");
    command.args(arguments).stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
    // SAFETY: ignoring a signal is one system call, which a forked child may make.
    unsafe {
        // Ctrl-C must leave us the connection over which the container is stopped.
        command.pre_exec(|| {
            libc::signal(libc::SIGINT, libc::SIG_IGN);
            Ok(())
        });
    }
    let ssh = command.stderr(Stdio::piped()).spawn();
    let ssh = ssh.map_err(|error| io::Error::other(format!("cannot start `ssh`: {error}")))?;
    Ok((tokio::net::UnixStream::from_std(ours)?, ssh))
}
