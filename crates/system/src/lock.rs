//! What the kernel knows of other processes: who holds a name or a file, and who has one open.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

/// Missing from the libc crate on some targets. It is the same on all that Rust runs Linux on.
pub const F_SETSIG: libc::c_int = 10;

/// One that all users of this machine share, and that ends with its process: an abstract socket's
/// name. Unlike a lock file, it has no owner, no permissions and no folder that someone could clear.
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

/// Holds `file` until this process closes it or ends. An `flock` would last longer: a child shares
/// it until its exec, and may outlive us by a moment.
pub fn hold(file: &File) -> io::Result<()> {
    Ok(fcntl(file, FcntlArg::F_SETLK(&whole_file())).map(drop)?)
}

pub fn is_held_elsewhere(file: &File) -> bool {
    let mut lock = whole_file();
    fcntl(file, FcntlArg::F_GETLK(&mut lock)).is_ok() && i32::from(lock.l_type) != libc::F_UNLCK
}

#[expect(clippy::cast_possible_truncation, reason = "the constant is a small number")]
fn whole_file() -> libc::flock {
    // SAFETY: it holds only integers. A length of 0 reaches to the end.
    libc::flock { l_type: libc::F_WRLCK as _, ..unsafe { std::mem::zeroed() } }
}

/// Whether another process has `file` open for writing, or mapped into its memory. This asks for a
/// lease and gives it back, so it is `None` for another user's file and on some file systems.
pub fn is_written_elsewhere(file: &File) -> Option<bool> {
    let set = |command, value: libc::c_int| {
        // SAFETY: each of these commands takes one integer, and the descriptor is open.
        Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, value) })
    };
    // If someone opens it meanwhile, we get a signal. The usual one would end us.
    set(F_SETSIG, libc::SIGURG).ok()?;
    match set(libc::F_SETLEASE, libc::F_RDLCK) {
        Ok(_) => set(libc::F_SETLEASE, libc::F_UNLCK).ok().map(|_| false),
        Err(error) => (error == Errno::EAGAIN).then_some(true),
    }
}
