//! Accepts the connections that jobs make to the back end, and hands each to the task that has
//! submitted its job.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use playbook_net::pinned::{Acceptor, KeyPair, PinnedStream, PublicKey};
use playbook_protocol::Failure;
use playbook_system::sync::lock;
use playbook_system::{machine, socket};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::wire::Ticket;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// Past this many unfinished handshakes the oldest is dropped, so that strangers can neither use up
/// playbook's descriptors nor keep the jobs out by staying silent.
const MAX_HANDSHAKES: usize = 256;

type ExpectedJobs = Arc<Mutex<HashMap<PublicKey, oneshot::Sender<PinnedStream>>>>;

/// One listening port, which all jobs with the same `address` and `ports` share.
pub struct Listener {
    hosts: Vec<String>,
    port: u16,
    key: PublicKey,
    expected: ExpectedJobs,
    accepting: JoinHandle<()>,
}

impl Listener {
    /// Listens on `address`, or else on all addresses under the machine's name.
    pub async fn open(
        address: Option<&str>,
        ports: Option<RangeInclusive<u16>>,
    ) -> Result<Self, Failure> {
        let mut bound = Err(io::ErrorKind::AddrInUse.into());
        for port in ports.unwrap_or(0..=0) {
            bound = bind(address, port).await;
            if !bound.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) {
                break;
            }
        }
        let socket = bound.map_err(|error| {
            let place = address.unwrap_or("this machine");
            Failure::system(format!("cannot listen on {place} for the scheduler's jobs: {error}"))
        })?;
        let key = KeyPair::generate()?;
        let expected = ExpectedJobs::default();
        let port = socket.local_addr()?.port();
        let accepting = tokio::spawn(accept(socket, Acceptor::new(&key)?, Arc::clone(&expected)));
        let host = address.map_or_else(machine::host_name, String::from);
        Ok(Self { hosts: vec![host], port, key: key.public, expected, accepting })
    }

    /// Makes the jobs try `address` before the machine's name.
    pub fn prefer(&mut self, address: IpAddr) {
        self.hosts.insert(0, address.to_string());
    }

    /// Returns the ticket for a new job, and the receiver of that job's connection. Dropping the
    /// receiver makes the ticket worthless.
    pub fn expect_job(&self) -> io::Result<(Ticket, oneshot::Receiver<PinnedStream>)> {
        let key = KeyPair::generate()?;
        let (sender, receiver) = oneshot::channel();
        let mut expected = lock(&self.expected);
        // Cleaning up only when the map is about to grow keeps the cost of a large sweep linear.
        if expected.len() == expected.capacity() {
            expected.retain(|_, sender| !sender.is_closed());
        }
        expected.insert(key.public.clone(), sender);
        let Self { hosts, port, .. } = self;
        Ok((
            Ticket { hosts: hosts.clone(), port: *port, listener: self.key.clone(), key },
            receiver,
        ))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn bind(address: Option<&str>, port: u16) -> io::Result<TcpListener> {
    if let Some(address) = address {
        return TcpListener::bind((address, port)).await;
    }
    // The first takes IPv4 too, and the second is for a machine that has no IPv6.
    let all = [IpAddr::from(Ipv6Addr::UNSPECIFIED), Ipv4Addr::UNSPECIFIED.into()];
    TcpListener::bind(all.map(|ip| std::net::SocketAddr::new(ip, port)).as_slice()).await
}

async fn accept(socket: TcpListener, acceptor: Acceptor, expected: ExpectedJobs) {
    let mut handshakes = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = socket.accept().await else {
            // The cause may be a lack of descriptors, which takes time to pass.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        handshakes.retain(|handshake| !handshake.is_finished());
        if handshakes.len() == MAX_HANDSHAKES
            && let Some(oldest) = handshakes.pop_front()
        {
            oldest.abort();
        }
        let handshake = admit(stream, acceptor.clone(), Arc::clone(&expected));
        handshakes.push_back(tokio::spawn(tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake)));
    }
}

/// Passes `stream` on if it comes from an expected job, and otherwise closes it.
async fn admit(stream: TcpStream, acceptor: Acceptor, expected: ExpectedJobs) -> io::Result<()> {
    stream.set_nodelay(true)?;
    socket::keep_alive(&stream)?;
    let (key, stream) = acceptor.accept(stream).await?;
    if let Some(task) = lock(&expected).remove(&key) {
        let _ = task.send(stream);
    }
    Ok(())
}
