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

/// A running `ssh` or `srun`.
pub struct Transport {
    pub child: Child,
    /// The last lines of the program's stderr.
    stderr_tail: Arc<Mutex<Vec<String>>>,
    stderr_reader: JoinHandle<()>,
}

/// The stdin and stdout of a transport.
pub struct Streams {
    pub input: ChildStdin,
    pub output: BufReader<ChildStdout>,
}

impl Transport {
    /// Starts `command`. `on_line` gets each line of stderr, and returns whether to keep the line.
    pub fn start(
        command: &mut Command,
        mut on_line: impl FnMut(&str) -> bool + Send + 'static,
    ) -> std::io::Result<(Self, Streams)> {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let (Some(input), Some(output), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(std::io::ErrorKind::BrokenPipe.into());
        };
        let stderr_tail = Arc::<Mutex<Vec<String>>>::default();
        let kept = Arc::clone(&stderr_tail);
        let stderr_reader = tokio::spawn(async move {
            let mut stderr = BufReader::new(stderr);
            let mut bytes = Vec::new();
            while let Ok(1..) = (&mut stderr).take(MAX_LINE).read_until(b'\n', &mut bytes).await {
                let line =
                    String::from_utf8_lossy(&std::mem::take(&mut bytes)).trim_end().to_owned();
                if !line.is_empty() && on_line(&line) {
                    let mut kept = kept.lock().unwrap_or_else(PoisonError::into_inner);
                    kept.push(line);
                    let excess = kept.len().saturating_sub(KEPT_LINES);
                    kept.drain(..excess);
                }
            }
        });
        Ok((
            Self { child, stderr_tail, stderr_reader },
            Streams { input, output: BufReader::new(output) },
        ))
    }

    /// Takes the kept lines of stderr, once the program has ended. The wait for the last lines is
    /// bounded, since a descendant may hold stderr open.
    pub async fn final_stderr(&mut self) -> String {
        if !self.stderr_reader.is_finished() {
            let _ = tokio::time::timeout(Duration::from_millis(500), &mut self.stderr_reader).await;
        }
        std::mem::take(&mut *self.stderr_tail.lock().unwrap_or_else(PoisonError::into_inner))
            .join("\n")
    }

    /// Discards the lines of stderr so far, such as a banner.
    pub fn clear_stderr(&self) {
        self.stderr_tail.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

impl From<Streams> for Pipes {
    fn from(Streams { input, output }: Streams) -> Self {
        let output =
            ReaderStream::with_capacity(output, CHUNK).map_ok(|bytes| (Stream::Stdout, bytes));
        Self { input: Box::pin(input), output: output.boxed() }
    }
}
