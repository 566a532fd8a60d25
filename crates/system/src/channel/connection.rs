//! The sender's end of the channel to an agent in another process.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use playbook_protocol::{AgentMessage, AgentRequest, Failure, Level, SentBlobs, Stream, frame};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::JobLink;

/// How long an agent may take to start. An image's entrypoint may have work to do first, or may
/// never start the agent.
const GREETING_TIMEOUT: Duration = Duration::from_mins(5);
/// How long to wait for an agent before logging that the wait goes on.
const QUIET_WAIT: Duration = Duration::from_secs(10);

const GREETING: &str = "playbook agent ";
const VERSION: &str = env!("CARGO_PKG_VERSION");
const MAX_STRAY_BYTES: usize = 16 << 10;

/// An agent's first line. The line is text, so that any version can read that of any other.
pub fn greeting() -> String {
    format!("{GREETING}{VERSION}\n")
}

/// The standard streams of a process that is to be an agent.
pub struct Pipes {
    pub input: Pin<Box<dyn AsyncWrite + Send>>,
    pub output: BoxStream<'static, io::Result<(Stream, Bytes)>>,
}

/// Exchanges messages with an agent over its stdin and stdout. Dropping the connection ends the
/// agent's input.
pub struct Connection {
    /// The frames to write. A Tokio task writes them, so that a large blob never blocks reading.
    frames: mpsc::UnboundedSender<Vec<u8>>,
    output: BoxStream<'static, io::Result<(Stream, Bytes)>>,
    buffer: BytesMut,
    is_greeted: bool,
    /// Set whenever bytes arrive. The heartbeat check clears the flag.
    pub has_received: bool,
    /// The output that is no part of the protocol: stderr, and stdout before the greeting.
    stray: Vec<u8>,
    sent: SentBlobs,
}

impl Connection {
    pub fn new(Pipes { mut input, output }: Pipes) -> Self {
        let (frames, mut queued) = mpsc::unbounded_channel::<Vec<u8>>();
        tokio::spawn(async move {
            // A failed write needs no report, since the agent's output then ends too.
            while let Some(frame) = queued.recv().await {
                input.write_all(&frame).await?;
                input.flush().await?;
            }
            input.shutdown().await
        });
        Self {
            frames,
            output,
            buffer: BytesMut::new(),
            is_greeted: false,
            has_received: true,
            stray: Vec::new(),
            sent: SentBlobs::default(),
        }
    }

    pub fn send(&mut self, mut request: AgentRequest) -> io::Result<()> {
        if let AgentRequest::Start(_, job) = &mut request {
            for blob in self.sent.missing(job.blobs()) {
                self.send(AgentRequest::Blob(blob.digest, blob.bytes))?;
            }
        }
        let _ = self.frames.send(frame::encode(&request)?);
        Ok(())
    }

    /// Ends the agent's input.
    pub fn hang_up(&mut self) {
        self.frames = mpsc::unbounded_channel().0;
    }

    /// Waits for the agent's greeting, with a timeout. Returns false if the output ends first.
    pub async fn wait_for_greeting(&mut self, link: &JobLink) -> Result<bool, Failure> {
        if let Ok(is_greeted) = tokio::time::timeout(QUIET_WAIT, self.read_greeting()).await {
            return Ok(is_greeted?);
        }
        link.log(Level::Info, "Waiting for playbook to start");
        match tokio::time::timeout(GREETING_TIMEOUT, self.read_greeting()).await {
            Ok(is_greeted) => Ok(is_greeted?),
            Err(_) => {
                Err(Failure::system(format!("playbook did not start: {}", self.stray_text()))
                    .hint("an entrypoint must run its arguments, as `exec \"$@\"` does"))
            }
        }
    }

    /// Waits for the agent's greeting, with no timeout. Returns false if the output ends first.
    pub async fn read_greeting(&mut self) -> io::Result<bool> {
        while !self.find_greeting()? {
            if !self.receive().await? {
                let unfinished = self.buffer.split();
                self.keep_stray(&unfinished);
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Reads one chunk of output. Returns false at the end of the output.
    async fn receive(&mut self) -> io::Result<bool> {
        match self.output.next().await.transpose()? {
            Some((Stream::Stdout, bytes)) => self.buffer.extend_from_slice(&bytes),
            Some((Stream::Stderr, bytes)) => self.keep_stray(&bytes),
            None => return Ok(false),
        }
        self.has_received = true;
        Ok(true)
    }

    /// Returns the next message, or `None` once the agent is gone. The call is safe to cancel.
    pub async fn next(&mut self) -> io::Result<Option<AgentMessage>> {
        loop {
            if let Some(message) = self.decode()? {
                return Ok(Some(message));
            }
            if !self.receive().await? {
                return Ok(None);
            }
        }
    }

    pub fn take_stray_text(&mut self) -> String {
        let text = self.stray_text();
        self.stray.clear();
        text
    }

    /// The text that was printed outside the protocol, which explains why an agent did not start.
    pub fn stray_text(&self) -> String {
        String::from_utf8_lossy(&self.stray).trim().to_owned()
    }

    fn find_greeting(&mut self) -> io::Result<bool> {
        while !self.is_greeted {
            let Some(end) = self.buffer.iter().position(|&byte| byte == b'\n') else {
                return Ok(false);
            };
            let line = self.buffer.split_to(end + 1);
            match String::from_utf8_lossy(&line).trim_end().rsplit_once(GREETING) {
                Some((_, VERSION)) => self.is_greeted = true,
                Some((_, other)) => {
                    return Err(io::Error::other(format!(
                        "the agent is version {other}, and this is {VERSION}"
                    )));
                }
                None => self.keep_stray(&line),
            }
        }
        Ok(true)
    }

    fn decode(&mut self) -> io::Result<Option<AgentMessage>> {
        if !self.find_greeting()? {
            return Ok(None);
        }
        let Some((header, rest)) = self.buffer.split_first_chunk() else { return Ok(None) };
        let length = frame::body_length(*header)?;
        let Some(body) = rest.get(..length) else { return Ok(None) };
        let message = frame::from_bytes(body)?;
        self.buffer.advance(frame::HEADER + length);
        Ok(Some(message))
    }

    fn keep_stray(&mut self, bytes: &[u8]) {
        let room = MAX_STRAY_BYTES - self.stray.len();
        self.stray.extend(bytes.iter().take(room));
    }
}

#[cfg(test)]
mod tests {
    use playbook_protocol::{JobEvent, JobId};

    use super::*;

    fn receiving(bytes: Vec<u8>) -> Connection {
        let one_by_one =
            bytes.into_iter().map(|byte| Ok((Stream::Stdout, Bytes::from(vec![byte]))));
        let output = futures_util::stream::iter(one_by_one).boxed();
        Connection::new(Pipes { input: Box::pin(tokio::io::sink()), output })
    }

    #[tokio::test]
    async fn messages_survive_a_banner_and_any_splitting() {
        let message =
            frame::encode(&AgentMessage { job: JobId(7), event: JobEvent::Started }).unwrap();
        let mut connection = receiving([b"Welcome\n$ ", greeting().as_bytes(), &message].concat());
        assert_eq!(connection.next().await.unwrap().unwrap().job, JobId(7));
        assert!(connection.next().await.unwrap().is_none());
        assert_eq!(connection.stray_text(), "Welcome");
    }

    #[tokio::test]
    async fn any_output_comes_back_however_it_is_framed_and_split() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let sent: Vec<Bytes> = (0..10)
                .map(|power| vec![random.u8(..); random.usize(..1 << (2 * power))].into())
                .collect();
            let mut all = greeting().into_bytes();
            for (job, bytes) in sent.iter().enumerate() {
                let message = |bytes| AgentMessage {
                    job: JobId(job),
                    event: JobEvent::Output(Stream::Stderr, bytes),
                };
                all.extend(frame::encode(&message(bytes.clone())).unwrap());
            }
            let pieces = all
                .chunks(random.usize(100..5000))
                .map(|piece| Ok((Stream::Stdout, piece.to_vec().into())));
            let output = futures_util::stream::iter(pieces.collect::<Vec<_>>()).boxed();
            let mut connection =
                Connection::new(Pipes { input: Box::pin(tokio::io::sink()), output });
            for expected in sent {
                let event = connection.next().await.unwrap().unwrap().event;
                assert!(
                    matches!(event, JobEvent::Output(Stream::Stderr, bytes) if bytes == expected)
                );
            }
            assert!(connection.next().await.unwrap().is_none());
        }
    }

    #[tokio::test]
    async fn an_agent_of_another_version_is_refused() {
        let error = receiving(b"playbook agent 99.0.0\n".to_vec()).next().await.unwrap_err();
        assert!(error.to_string().contains("99.0.0"));
    }
}
