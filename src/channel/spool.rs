//! Moves output from pipe to pipe inside the kernel.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, splice};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use playbook_wire::Spool;

/// The most that a pipe holds, short of root's say.
pub const MAX_PIPE_BYTES: usize = 1 << 20;

/// A pipe that cannot grow just takes less at a time.
pub fn widen(pipe: impl AsFd) {
    let _ = fcntl(pipe, FcntlArg::F_SETPIPE_SZ(MAX_PIPE_BYTES.try_into().unwrap_or_default()));
}

/// Takes all that the pipe `from` holds. `None` if that is nothing, or cannot be done.
pub fn take(from: BorrowedFd) -> Option<Spool> {
    let (pipe, end) = io::pipe().ok()?;
    widen(&end);
    let length =
        splice(from, None, &end, None, MAX_PIPE_BYTES, SpliceFFlags::SPLICE_F_NONBLOCK).ok()?;
    (length > 0).then_some(Spool { pipe, length })
}

/// Leaves `kept` bytes, or more if `to` fails or takes no splice. Writing those tells which.
pub fn pass_on(spool: &mut Spool, to: BorrowedFd, kept: usize) {
    while spool.length > kept {
        match splice(&spool.pipe, None, to, None, spool.length - kept, SpliceFFlags::empty()) {
            Ok(length @ 1..) => spool.length -= length,
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => {
                let _ = poll(&mut [PollFd::new(to, PollFlags::POLLOUT)], PollTimeout::NONE);
            }
            Ok(0) | Err(_) => break,
        }
    }
}
