//! Turns a guest's stdout and stderr into events. Control characters are escaped, so that a plugin
//! cannot drive the user's terminal.

use std::fmt::Write as _;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use playbook_format::diagnostic::escape_controls;
use playbook_protocol::{JobEvent, Stream};
use playbook_system::channel::JobLink;
use tokio::io::AsyncWrite;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamError, StreamResult};

const MAX_WRITE: usize = 64 << 10;

#[derive(Clone)]
pub struct Output {
    link: JobLink,
    stream: Stream,
    /// The start of a character that the next write may complete.
    partial: Arc<Mutex<Vec<u8>>>,
    /// The bytes that the last `check_write` allowed. A guest that skipped the check could
    /// otherwise fill the host's memory.
    permitted: usize,
}

impl Output {
    pub fn new(link: &JobLink, stream: Stream) -> Self {
        Self { link: link.clone(), stream, partial: Arc::default(), permitted: 0 }
    }

    /// Sends an incomplete character that was held back.
    pub fn finish(&self) {
        self.send(&[], true);
    }

    fn send(&self, bytes: &[u8], last: bool) {
        let mut partial = self.partial.lock().unwrap_or_else(PoisonError::into_inner);
        let bytes = [&std::mem::take(&mut *partial), bytes].concat();
        let mut text = String::new();
        let mut chunks = bytes.utf8_chunks().peekable();
        while let Some(chunk) = chunks.next() {
            text.push_str(&escape_controls(chunk.valid()));
            if chunks.peek().is_none() && !last {
                partial.extend(chunk.invalid());
                break;
            }
            for byte in chunk.invalid() {
                let _ = write!(text, "\\x{byte:02x}");
            }
        }
        if !text.is_empty() {
            self.link.emit(JobEvent::Output(self.stream, text.into()));
        }
    }
}

impl IsTerminal for Output {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Output {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    /// Only WASI 0.3, which is not linked, writes through this stream.
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(tokio::io::sink())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Output {
    async fn ready(&mut self) {
        self.link.room().await;
    }
}

impl OutputStream for Output {
    fn check_write(&mut self) -> StreamResult<usize> {
        self.permitted = if self.link.has_room() { MAX_WRITE } else { 0 };
        Ok(self.permitted)
    }

    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        let left = self.permitted.checked_sub(bytes.len());
        self.permitted =
            left.ok_or_else(|| StreamError::trap("it wrote more than `check-write` allowed"))?;
        self.send(&bytes, false);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }
}
