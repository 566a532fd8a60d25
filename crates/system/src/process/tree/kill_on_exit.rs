//! Ties a process group to this process: however this process dies, the kernel kills the group.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::{io, mem};

use nix::errno::Errno;
use nix::unistd::Pid;

use crate::lock::F_SETSIG;
use crate::sync::lock;

/// Kills a process group when this process exits.
///
/// A socket can signal a process group when its peer closes. This value holds both ends, each set
/// to send KILL, so whichever end the kernel closes first triggers the other. `PR_SET_PDEATHSIG`
/// would reach only a direct child.
pub struct KillOnExit {
    ends: Vec<UnixStream>,
    /// Whether dropping this value kills the group too.
    pub kills_on_drop: bool,
}

/// A socket pair that signals no group, kept for the next process.
static IDLE_ENDS: Mutex<Vec<UnixStream>> = Mutex::new(Vec::new());

impl KillOnExit {
    pub fn new(group: Pid) -> io::Result<Self> {
        let mut ends = mem::take(&mut *lock(&IDLE_ENDS));
        if ends.is_empty() {
            ends = <[_; 2]>::from(UnixStream::pair()?).into();
            set(&ends, F_SETSIG, libc::SIGKILL)?;
            set(&ends, libc::F_SETFL, libc::O_ASYNC)?;
        }
        let guard = Self { ends, kills_on_drop: false };
        set(&guard.ends, libc::F_SETOWN, -group.as_raw())?;
        Ok(guard)
    }
}

fn set(ends: &[UnixStream], command: libc::c_int, value: libc::c_int) -> io::Result<()> {
    for end in ends {
        // SAFETY: each of these commands takes one integer, and the descriptor is open.
        Errno::result(unsafe { libc::fcntl(end.as_raw_fd(), command, value) })?;
    }
    Ok(())
}

impl Drop for KillOnExit {
    fn drop(&mut self) {
        if !self.kills_on_drop && set(&self.ends, libc::F_SETOWN, 0).is_ok() {
            mem::swap(&mut *lock(&IDLE_ENDS), &mut self.ends);
        }
    }
}
