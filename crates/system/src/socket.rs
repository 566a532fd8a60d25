//! Options of TCP sockets that the standard library lacks.

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use tokio::net::TcpStream;

/// Makes reads of an idle `stream` fail about two minutes after the other machine has gone. A
/// suspended process does not count as gone, since its kernel still answers.
pub fn keep_alive(stream: &TcpStream) -> io::Result<()> {
    let options: [(_, _, libc::c_int); 4] = [
        (libc::SOL_SOCKET, libc::SO_KEEPALIVE, 1),
        (libc::IPPROTO_TCP, libc::TCP_KEEPIDLE, 30),
        (libc::IPPROTO_TCP, libc::TCP_KEEPINTVL, 15),
        (libc::IPPROTO_TCP, libc::TCP_KEEPCNT, 6),
    ];
    for (level, name, value) in options {
        let length = libc::c_int::BITS / 8;
        // SAFETY: the call reads only `value`, whose length it is given.
        Errno::result(unsafe {
            libc::setsockopt(stream.as_raw_fd(), level, name, (&raw const value).cast(), length)
        })?;
    }
    Ok(())
}
