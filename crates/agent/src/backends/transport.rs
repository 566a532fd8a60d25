//! A program of this machine, `ssh` or `srun`, whose streams lead to an agent.

use std::process::Stdio;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use playbook_protocol::Stream;
use playbook_system::channel::Pipes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::task::JoinHandle;
use tokio_util::io::ReaderStream;

const KEPT_LINES: usize = 20;
const MAX_LINE: u64 = 4 << 10;
const CHUNK: usize = 64 << 10;

pub struct Transport {
    pub child: Child,
    /// The last lines of its stderr.
    said: Arc<Mutex<Vec<String>>>,
    listener: JoinHandle<()>,
}

pub struct Streams {
    pub input: ChildStdin,
    pub output: BufReader<ChildStdout>,
}

impl Transport {
    /// `hear` gets each line of its stderr, and returns whether that is worth keeping.
    pub fn start(
        command: &mut Command,
        mut hear: impl FnMut(&str) -> bool + Send + 'static,
    ) -> std::io::Result<(Self, Streams)> {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let (Some(input), Some(output), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(std::io::ErrorKind::BrokenPipe.into());
        };
        let said = Arc::<Mutex<Vec<String>>>::default();
        let kept = Arc::clone(&said);
        let listener = tokio::spawn(async move {
            let (mut stderr, mut bytes) = (BufReader::new(stderr), Vec::new());
            while let Ok(1..) = (&mut stderr).take(MAX_LINE).read_until(b'\n', &mut bytes).await {
                let line =
                    String::from_utf8_lossy(&std::mem::take(&mut bytes)).trim_end().to_owned();
                if !line.is_empty() && hear(&line) {
                    let mut kept = kept.lock().unwrap_or_else(PoisonError::into_inner);
                    kept.push(line);
                    let excess = kept.len().saturating_sub(KEPT_LINES);
                    kept.drain(..excess);
                }
            }
        });
        Ok((Self { child, said, listener }, Streams { input, output: BufReader::new(output) }))
    }

    /// What it has said by its end. Something that it started may keep its stderr open.
    pub async fn last_words(&mut self) -> String {
        if !self.listener.is_finished() {
            let _ = tokio::time::timeout(Duration::from_millis(500), &mut self.listener).await;
        }
        std::mem::take(&mut *self.said.lock().unwrap_or_else(PoisonError::into_inner)).join("\n")
    }

    /// Drops what it has said so far, such as a banner.
    pub fn forget_words(&self) {
        self.said.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

impl From<Streams> for Pipes {
    fn from(Streams { input, output }: Streams) -> Self {
        let output =
            ReaderStream::with_capacity(output, CHUNK).map_ok(|bytes| (Stream::Stdout, bytes));
        Self { input: Box::pin(input), output: output.boxed() }
    }
}
