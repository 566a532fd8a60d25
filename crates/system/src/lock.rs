//! Locks between processes, on names and on files, and a check for other writers of a file.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

/// The `fcntl` command that sets a descriptor's signal. The libc crate lacks the constant on some
/// targets, but its value is the same on every Linux target of Rust.
pub const F_SETSIG: libc::c_int = 10;

/// The start of the socket name of every `MachineLock`.
const NAMESPACE: &str = "playbook/";

/// A lock that all users of this machine share, and that ends with its process. The lock is the
/// name of an abstract socket. Unlike a lock file, such a name has no owner, no permissions and no
/// folder that someone could clear.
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

    /// Returns `None` if the lock is held already.
    pub fn try_take(name: &str) -> io::Result<Option<Self>> {
        match UnixDatagram::bind_addr(&address(name)?) {
            Ok(socket) => Ok(Some(Self { _socket: socket })),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether any process holds the lock. Unlike `try_take`, the check gets in no one's way.
    pub fn is_held(name: &str) -> bool {
        connect(name).is_ok()
    }

    /// Whether it is certain that no process holds the lock. Taking the lock to find out would make
    /// it seem held to another process that asks at the same moment.
    pub fn is_free(name: &str) -> bool {
        connect(name).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    }

    /// The names of the locks that are held and start with `prefix`. The list may miss a lock while
    /// others come and go, and is empty without `/proc`.
    pub fn list(prefix: &str) -> Vec<String> {
        let table = std::fs::read("/proc/net/unix").unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let names = table.lines().filter_map(|row| row.split_once(" @")?.1.strip_prefix(NAMESPACE));
        names.filter(|name| name.starts_with(prefix)).map(Into::into).collect()
    }
}

fn connect(name: &str) -> io::Result<()> {
    UnixDatagram::unbound()?.connect_addr(&address(name)?)
}

fn address(name: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("{NAMESPACE}{name}"))
}

/// Locks `file` until this process closes the file or ends. An `flock` would last longer: a child
/// shares an `flock` until its exec, and may outlive this process by a moment.
pub fn hold(file: &File) -> io::Result<()> {
    Ok(fcntl(file, FcntlArg::F_SETLK(&whole_file())).map(drop)?)
}

/// Locks `file` until this descriptor is closed. Unlike after `hold`, the process may open the same
/// file again, and then sees the lock as held elsewhere.
pub fn hold_open(file: &File) -> io::Result<()> {
    Ok(fcntl(file, FcntlArg::F_OFD_SETLK(&whole_file())).map(drop)?)
}

pub fn is_held_elsewhere(file: &File) -> bool {
    let mut lock = whole_file();
    fcntl(file, FcntlArg::F_GETLK(&mut lock)).is_ok() && i32::from(lock.l_type) != libc::F_UNLCK
}

#[expect(clippy::cast_possible_truncation, reason = "the constant is a small number")]
fn whole_file() -> libc::flock {
    // SAFETY: the structure holds only integers. A length of 0 reaches to the end of the file.
    libc::flock { l_type: libc::F_WRLCK as _, ..unsafe { std::mem::zeroed() } }
}

/// Whether another process has `file` open for writing, or mapped into its memory. The check takes
/// a lease and releases it, so the result is `None` for another user's file and on some file
/// systems.
pub fn is_written_elsewhere(file: &File) -> Option<bool> {
    let set = |command, value: libc::c_int| {
        // SAFETY: each of these commands takes one integer, and the descriptor is open.
        Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, value) })
    };
    // If another process opens the file meanwhile, the kernel sends a signal. The default, SIGIO,
    // would end this process.
    set(F_SETSIG, libc::SIGURG).ok()?;
    match set(libc::F_SETLEASE, libc::F_RDLCK) {
        Ok(_) => set(libc::F_SETLEASE, libc::F_UNLCK).ok().map(|_| false),
        Err(error) => (error == Errno::EAGAIN).then_some(true),
    }
}
