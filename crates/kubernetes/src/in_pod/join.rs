//! Connects the streams of an `exec` to the keeper.

use std::fs::File;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};
use std::{io, thread};

use super::SOCKET;

/// How long the keeper may take to start listening.
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// Copies in both directions, until either ends.
pub fn join() -> io::Result<()> {
    let began = Instant::now();
    let keeper = loop {
        match UnixStream::connect(SOCKET) {
            Err(_) if began.elapsed() < START_TIMEOUT => thread::sleep(Duration::from_millis(10)),
            connected => break connected?,
        }
    };
    let stdin = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let to_keeper = keeper.try_clone()?;
    thread::Builder::new().spawn(move || {
        let _ = copy(stdin, &to_keeper);
        to_keeper.shutdown(Shutdown::Both)
    })?;
    copy(&keeper, stdout)
}

/// `io::copy` would splice, which holds a pipe's lock while it waits for the socket.
fn copy(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            length => to.write_all(&buffer[..length])?,
        }
    }
}
