//! A lock that all users of this machine share, and that ends with its process.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// An abstract socket's name. Unlike a lock file, it has no owner, no permissions and no folder
/// that someone could clear.
pub struct MachineLock {
    _socket: UnixDatagram,
}

impl MachineLock {
    pub async fn take(name: &str) -> io::Result<Self> {
        loop {
            if let Some(lock) = Self::try_take(name)? {
                return Ok(lock);
            }
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }

    /// `None` if someone holds it.
    pub fn try_take(name: &str) -> io::Result<Option<Self>> {
        match UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("playbook/{name}"))?)
        {
            Ok(socket) => Ok(Some(Self { _socket: socket })),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => Ok(None),
            Err(error) => Err(error),
        }
    }
}
