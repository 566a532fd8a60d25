//! Captures a command's stdout as its result.

use std::future::pending;
use std::io;
use std::io::PipeWriter;

use playbook_format::context::output::MAX_BYTES;
use playbook_protocol::Value;
use tokio::net::unix::pipe::Receiver;

use crate::actions::pump::MAX_PIPE_BYTES;

/// Collects stdout, up to just over the size limit of a result.
pub struct Capture {
    pipe: Receiver,
    bytes: Vec<u8>,
}

impl Capture {
    /// Returns the capture, and the pipe end that serves as the command's stdout.
    pub fn new() -> io::Result<(Self, PipeWriter)> {
        let (reader, writer) = io::pipe()?;
        Ok((Self { pipe: Receiver::from_owned_fd(reader.into())?, bytes: Vec::new() }, writer))
    }

    /// Reads until `process` resolves, and then reads what is left in the pipe.
    pub async fn during<T>(&mut self, process: impl Future<Output = T>) -> T {
        let mut buffer = vec![0; MAX_PIPE_BYTES];
        let reading = async {
            while self.pipe.readable().await.is_ok() {
                match self.pipe.try_read(&mut buffer) {
                    Ok(0) => break,
                    read => self.keep(&buffer[..read.unwrap_or(0)]),
                }
                tokio::task::consume_budget().await;
            }
            pending().await
        };
        let ended = tokio::select! {
            ended = process => ended,
            never = reading => never,
        };
        let length = nix::unistd::read(&self.pipe, &mut buffer).unwrap_or(0);
        self.keep(&buffer[..length]);
        ended
    }

    fn keep(&mut self, bytes: &[u8]) {
        if self.bytes.len() as u64 <= MAX_BYTES {
            self.bytes.extend(bytes);
        }
    }

    pub fn result(self) -> Value {
        if self.bytes.len() as u64 > MAX_BYTES {
            return Value::NotData(format!("its stdout is larger than {} MiB", MAX_BYTES >> 20));
        }
        let text = String::from_utf8(self.bytes)
            .map_or_else(|_| Value::NotData("it is not UTF-8".into()), Value::Text);
        Value::Map(vec![(Value::Text("stdout".into()), text)])
    }
}
