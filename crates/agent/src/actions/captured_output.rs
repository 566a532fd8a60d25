//! Collects the output of a program that a plugin starts through `capture`.

use std::fs::File;
use std::future::pending;
use std::io;
use std::io::Read;
use std::os::fd::OwnedFd;

use playbook_protocol::Failure;
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;

/// The most bytes that a plugin may capture from one stream of one program.
const MAX_CAPTURED: usize = 16 << 20;

/// One stream of a program, which is kept in memory instead of being shown.
pub struct CapturedOutput {
    /// The stream's name, for messages.
    name: &'static str,
    pipe: Receiver,
    bytes: Vec<u8>,
}

impl CapturedOutput {
    /// Returns the collector, and the end of its pipe that the program writes to.
    pub fn new(name: &'static str) -> io::Result<(Self, OwnedFd)> {
        let (reader, writer) = io::pipe()?;
        let pipe = Receiver::from_owned_fd(reader.into())?;
        Ok((Self { name, pipe, bytes: Vec::new() }, writer.into()))
    }

    /// Collects output while `program` runs, and resolves only if that fails. Safe to cancel.
    pub async fn follow(&mut self, program: &str) -> Failure {
        while self.bytes.len() <= MAX_CAPTURED {
            match self.pipe.read_buf(&mut self.bytes).await {
                Ok(0) => return pending().await,
                Ok(_) => {}
                Err(error) => return error.into(),
            }
        }
        too_much(program, self.name)
    }

    /// Returns all that `program` wrote before it ended. The end of the stream is not awaited,
    /// since a child that the program left behind may hold the pipe open.
    pub fn finish(self, program: &str) -> Result<Vec<u8>, Failure> {
        let Self { name, pipe, mut bytes } = self;
        let room = (MAX_CAPTURED + 1).saturating_sub(bytes.len()) as u64;
        let mut rest = Read::take(File::from(pipe.into_nonblocking_fd()?), room);
        match Read::read_to_end(&mut rest, &mut bytes) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error.into()),
            _ if bytes.len() > MAX_CAPTURED => Err(too_much(program, name)),
            _ => Ok(bytes),
        }
    }
}

fn too_much(program: &str, stream: &str) -> Failure {
    let limit = MAX_CAPTURED >> 20;
    Failure::step(format!("`{program}` wrote more than {limit} MiB to {stream}"))
        .hint("a plugin can capture no more than that; have the program write to a file")
}
