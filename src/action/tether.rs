//! Ties a process group to this process: if we die, however that comes, the kernel kills the group.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::unistd::Pid;

use crate::lock::F_SETSIG;

/// A socket can signal a process group when its peer closes. We hold both ends, each set to send
/// KILL, so whichever the kernel closes first sets off the other. `PR_SET_PDEATHSIG` would reach
/// only our own child.
pub struct Tether {
    ends: [UnixStream; 2],
    /// Whether dropping it kills the group too.
    pub fatal: bool,
}

impl Tether {
    pub fn new(group: Pid) -> io::Result<Self> {
        let tether = Self { ends: UnixStream::pair()?.into(), fatal: false };
        tether.set(libc::F_SETOWN, -group.as_raw())?;
        tether.set(F_SETSIG, libc::SIGKILL)?;
        tether.set(libc::F_SETFL, libc::O_ASYNC)?;
        Ok(tether)
    }

    fn set(&self, command: libc::c_int, value: libc::c_int) -> io::Result<()> {
        for end in &self.ends {
            // SAFETY: each of these commands takes one integer, and the descriptor is ours.
            Errno::result(unsafe { libc::fcntl(end.as_raw_fd(), command, value) })?;
        }
        Ok(())
    }
}

impl Drop for Tether {
    fn drop(&mut self) {
        if !self.fatal {
            let _ = self.set(libc::F_SETFL, 0);
        }
    }
}
