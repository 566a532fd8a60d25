//! Ties a process group to this process: if we die, however that comes, the kernel kills the group.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::{io, mem};

use nix::errno::Errno;
use nix::unistd::Pid;

use crate::lock::F_SETSIG;
use crate::sync::lock;

/// A socket can signal a process group when its peer closes. We hold both ends, each set to send
/// KILL, so whichever the kernel closes first sets off the other. `PR_SET_PDEATHSIG` would reach
/// only our own child.
pub struct KillOnExit {
    ends: Vec<UnixStream>,
    /// Whether dropping it kills the group too.
    pub fatal: bool,
}

/// Ends that are aimed at no one, for the next process.
static SPARE: Mutex<Vec<UnixStream>> = Mutex::new(Vec::new());

impl KillOnExit {
    pub fn new(group: Pid) -> io::Result<Self> {
        let mut ends = mem::take(&mut *lock(&SPARE));
        if ends.is_empty() {
            ends = <[_; 2]>::from(UnixStream::pair()?).into();
            set(&ends, F_SETSIG, libc::SIGKILL)?;
            set(&ends, libc::F_SETFL, libc::O_ASYNC)?;
        }
        let tether = Self { ends, fatal: false };
        set(&tether.ends, libc::F_SETOWN, -group.as_raw())?;
        Ok(tether)
    }
}

fn set(ends: &[UnixStream], command: libc::c_int, value: libc::c_int) -> io::Result<()> {
    for end in ends {
        // SAFETY: each of these commands takes one integer, and the descriptor is ours.
        Errno::result(unsafe { libc::fcntl(end.as_raw_fd(), command, value) })?;
    }
    Ok(())
}

impl Drop for KillOnExit {
    fn drop(&mut self) {
        if !self.fatal && set(&self.ends, libc::F_SETOWN, 0).is_ok() {
            mem::swap(&mut *lock(&SPARE), &mut self.ends);
        }
    }
}
