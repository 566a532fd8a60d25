//! Waits for a process to end: a child of this process, or a child of a Python fork server.

use std::io;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::errno::Errno;
use nix::sys::signal::{SIGKILL, killpg};
use nix::unistd::Pid;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::unix::pipe::Receiver;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::memory_use;

pub struct Child {
    pub pid: Pid,
    exit: Option<Exit>,
    parent: Parent,
}

#[derive(Clone, Copy)]
struct Exit {
    status: ExitStatus,
    peak_memory: Option<u64>,
}

/// Who the child's parent is, which decides how its exit is noticed.
enum Parent {
    /// This process is the parent, and the stream yields each SIGCHLD.
    SelfBySignal(Signal),
    /// This process is the parent, and the pidfd becomes readable when the child ends.
    SelfByPidfd(AsyncFd<OwnedFd>),
    /// A fork server is the parent. The server writes the child's id to the pipe, and later, in
    /// one write, the child's wait status with all bits flipped and its peak memory in KiB.
    ForkServer(Receiver),
}

impl Child {
    /// Wraps a child of this process. `exits` must have been listening since before the child was
    /// started.
    pub fn own(pid: Pid, exits: Signal) -> Self {
        Self { pid, exit: None, parent: Parent::SelfBySignal(exits) }
    }

    /// Like `own`, but installs no signal handler unless the kernel has no pidfds.
    pub fn watched(pid: Pid) -> io::Result<Self> {
        let parent = match open_pidfd(pid) {
            Ok(pidfd) => Parent::SelfByPidfd(pidfd),
            // An exit before this point is not missed, since `wait` polls before it listens.
            Err(_) => Parent::SelfBySignal(signal(SignalKind::child())?),
        };
        Ok(Self { pid, exit: None, parent })
    }

    /// Waits until the forked child has a session of its own.
    pub async fn forked(mut reports: Receiver) -> io::Result<Self> {
        match reports.read_i32_le().await? {
            pid @ 2.. => Ok(Self {
                pid: Pid::from_raw(pid),
                exit: None,
                parent: Parent::ForkServer(reports),
            }),
            _ => Err(io::Error::other("the forked process died at once")),
        }
    }

    /// Waits for the child to end. The call is safe to cancel.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        loop {
            if let Some(status) = self.try_wait()? {
                return Ok(status);
            }
            match &mut self.parent {
                Parent::SelfBySignal(exits) => drop(exits.recv().await),
                Parent::SelfByPidfd(pidfd) => pidfd.readable().await?.clear_ready(),
                Parent::ForkServer(reports) => reports.readable().await?,
            }
        }
    }

    pub fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        if self.exit.is_none() {
            self.exit = match &self.parent {
                Parent::SelfBySignal(_) | Parent::SelfByPidfd(_) => reap(self.pid, libc::WNOHANG)?,
                Parent::ForkServer(reports) => read_reported_status(self.pid, reports)?,
            };
        }
        Ok(self.exit.map(|exit| exit.status))
    }

    /// The most bytes of memory that the child, or one descendant that it waited for, has used.
    /// `None` while the child runs, or if the kernel cannot tell.
    pub fn peak_memory(&self) -> Option<u64> {
        self.exit?.peak_memory
    }
}

impl Drop for Child {
    /// Reaps a child that outlives this value, so that the child does not stay a zombie.
    fn drop(&mut self) {
        if !matches!(self.parent, Parent::ForkServer(_)) && matches!(self.try_wait(), Ok(None)) {
            let pid = self.pid;
            let _ = std::thread::Builder::new().spawn(move || reap(pid, 0));
        }
    }
}

fn open_pidfd(pid: Pid) -> io::Result<AsyncFd<OwnedFd>> {
    let opened = super::known::open_pidfd(pid)?;
    // SAFETY: the descriptor is new, so nothing else owns it or can close it.
    Ok(unsafe { AsyncFd::register_with_interest(opened, Interest::READABLE) }?)
}

fn reap(pid: Pid, flags: libc::c_int) -> nix::Result<Option<Exit>> {
    let mut status = 0;
    // SAFETY: the structure holds only integers.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: the call writes to these two values alone.
    let ended = unsafe { libc::wait4(pid.as_raw(), &raw mut status, flags, &raw mut usage) };
    Ok((Errno::result(ended)? != 0).then(|| Exit {
        status: ExitStatus::from_raw(status),
        peak_memory: memory_use::unless_inherited(usage.ru_maxrss),
    }))
}

fn read_reported_status(pid: Pid, reports: &Receiver) -> io::Result<Option<Exit>> {
    let mut numbers = [[0; 4]; 2];
    match reports.try_read(numbers.as_flattened_mut()) {
        Ok(8) => Ok(Some(Exit {
            status: ExitStatus::from_raw(!i32::from_le_bytes(numbers[0])),
            peak_memory: Some(u64::from(u32::from_le_bytes(numbers[1])) << 10),
        })),
        // The server is gone, so nothing could report how the child ends.
        Ok(_) => {
            let _ = killpg(pid, SIGKILL);
            Ok(Some(Exit { status: ExitStatus::from_raw(libc::SIGKILL), peak_memory: None }))
        }
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        Err(error) => Err(error),
    }
}
