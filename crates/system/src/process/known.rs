//! A process that is no child of this one. It is known by its id and by the moment of its start,
//! since the kernel gives an id to another process once the first has ended.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

#[derive(Clone, Copy)]
pub struct KnownProcess {
    pub pid: u32,
    /// When the process started, in clock ticks since the machine's boot.
    pub started: u64,
}

impl KnownProcess {
    /// The living process that has the id `pid` now.
    pub fn with_id(pid: u32) -> Option<Self> {
        /// The position of `starttime` among the fields that follow the program's name.
        const START_FIELD: usize = 19;
        let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let started = fields.get(START_FIELD)?.parse().ok()?;
        (!matches!(fields[0], "Z" | "X")).then_some(Self { pid, started })
    }

    pub fn is_alive(self) -> bool {
        Self::with_id(self.pid).is_some_and(|now| now.started == self.started)
    }

    /// Sends `signal`, unless the process has ended.
    pub fn signal(self, signal: Signal) -> io::Result<()> {
        let pid = Pid::from_raw(self.pid.try_into().map_err(io::Error::other)?);
        // A pidfd stays with one process, so the id cannot change hands after the check.
        let pidfd = open_pidfd(pid);
        if !self.is_alive() {
            return Ok(());
        }
        let sent = match pidfd {
            Ok(pidfd) => {
                let no_details = std::ptr::null::<libc::siginfo_t>();
                // SAFETY: the descriptor is open, and the one pointer may be null.
                Errno::result(unsafe {
                    libc::syscall(
                        libc::SYS_pidfd_send_signal,
                        pidfd.as_raw_fd(),
                        signal as i32,
                        no_details,
                        0,
                    )
                })
                .map(drop)
            }
            // An old kernel has no pidfds, and a seccomp filter may refuse them.
            Err(_) => kill(pid, signal),
        };
        if sent == Err(Errno::ESRCH) { Ok(()) } else { Ok(sent?) }
    }
}

pub(super) fn open_pidfd(pid: Pid) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointers.
    let opened = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0) })?;
    let opened = RawFd::try_from(opened).map_err(io::Error::other)?;
    // SAFETY: the descriptor is new, so nothing else owns it or can close it.
    Ok(unsafe { OwnedFd::from_raw_fd(opened) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_process_with_the_same_id_gets_no_signal() {
        let this = KnownProcess::with_id(std::process::id()).unwrap();
        let earlier = KnownProcess { started: this.started - 1, ..this };
        assert!(this.is_alive() && !earlier.is_alive());
        earlier.signal(Signal::SIGKILL).unwrap();
    }
}
