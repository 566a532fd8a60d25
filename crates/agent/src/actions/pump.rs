//! Forwards a process's stdout and stderr as events, for as long as anything holds them open.

use std::cell::RefCell;
use std::future::pending;
use std::io;
use std::io::{ErrorKind, PipeWriter};
use std::os::fd::OwnedFd;

use bytes::Bytes;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use playbook_protocol::{JobEvent, Stream};
use playbook_system::channel::JobLink;
use rustix::buffer::spare_capacity;
use tokio::net::unix::pipe::Receiver;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc, oneshot};

const CHUNK: usize = 64 << 10;

/// The most that a pipe holds, unless root has raised the limit.
pub const MAX_PIPE_BYTES: usize = 1 << 20;

/// After this much output a pipe is widened, so that its writer waits less often.
const WIDEN_AFTER: usize = 16 << 20;

/// Limits how many pipes are widened, since all of a user's pipes share one allowance of memory.
static WIDE_PIPES: Semaphore = Semaphore::const_new(4);

/// A handle to the background task that forwards one process's output.
pub struct Pump {
    commands: mpsc::UnboundedSender<PumpCommand>,
}

enum PumpCommand {
    Redirect(JobLink),
    Drain(oneshot::Sender<()>),
}

impl Pump {
    /// Returns the pump, and the pipe ends that serve as stdout and stderr.
    pub fn start(link: &JobLink, merge: bool) -> io::Result<(Self, [PipeWriter; 2])> {
        let (stdout, stdout_end) = Pipe::new(Stream::Stdout)?;
        let (stderr, stderr_end) = if merge {
            (Pipe::closed(), stdout_end.try_clone()?)
        } else {
            Pipe::new(Stream::Stderr)?
        };
        Ok((Self::of([stdout, stderr], link), [stdout_end, stderr_end]))
    }

    /// All that a terminal shows counts as stdout.
    pub fn of_terminal(terminal: OwnedFd, link: &JobLink) -> io::Result<Self> {
        Ok(Self::of([Pipe::reading(terminal, Stream::Stdout)?, Pipe::closed()], link))
    }

    fn of(pipes: [Pipe; 2], link: &JobLink) -> Self {
        let (commands, received) = mpsc::unbounded_channel();
        tokio::spawn(forward(pipes, link.clone(), received));
        Self { commands }
    }

    /// Credits the output from here on to another job.
    pub fn redirect(&self, link: &JobLink) {
        let _ = self.commands.send(PumpCommand::Redirect(link.clone()));
    }

    /// Waits until all that was written before this call has been sent on.
    pub async fn drain(&self) {
        let (done, wait) = oneshot::channel();
        let _ = self.commands.send(PumpCommand::Drain(done));
        let _ = wait.await;
    }

    pub fn is_open(&self) -> bool {
        !self.commands.is_closed()
    }
}

async fn forward(
    mut pipes: [Pipe; 2],
    mut link: JobLink,
    mut commands: mpsc::UnboundedReceiver<PumpCommand>,
) {
    while pipes.iter().any(|pipe| pipe.reader.is_some()) {
        let readable = async {
            link.room().await;
            tokio::select! {
                () = pipes[0].readable() => 0,
                () = pipes[1].readable() => 1,
            }
        };
        tokio::select! {
            biased;
            command = commands.recv() => match command {
                Some(PumpCommand::Redirect(new)) => link = new,
                Some(PumpCommand::Drain(done)) => {
                    for pipe in &mut pipes {
                        pipe.drain(&link);
                    }
                    if pipes.iter().all(|pipe| pipe.reader.is_none()) {
                        commands.close();
                    }
                    let _ = done.send(());
                }
                None => return,
            },
            index = readable => {
                pipes[index].read(&link);
                // A busy pipe is always ready, and would keep other tasks from their turn.
                tokio::task::consume_budget().await;
            }
        }
    }
}

struct Pipe {
    /// `None` once every writer has closed it.
    reader: Option<Receiver>,
    stream: Stream,
    /// How many bytes have been read.
    total: usize,
    wide: Option<SemaphorePermit<'static>>,
}

impl Pipe {
    fn closed() -> Self {
        Self { reader: None, stream: Stream::Stderr, total: 0, wide: None }
    }

    fn new(stream: Stream) -> io::Result<(Self, PipeWriter)> {
        let (reader, writer) = io::pipe()?;
        Ok((Self::reading(reader.into(), stream)?, writer))
    }

    fn reading(from: OwnedFd, stream: Stream) -> io::Result<Self> {
        fcntl(&from, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self {
            reader: Some(Receiver::from_owned_fd_unchecked(from)?),
            stream,
            total: 0,
            wide: None,
        })
    }

    async fn readable(&self) {
        match &self.reader {
            Some(reader) => drop(reader.readable().await),
            None => pending().await,
        }
    }

    /// Reads what the pipe holds. The amount is bounded, since a child that the step left behind
    /// may never stop writing.
    fn drain(&mut self, link: &JobLink) {
        let mut total = 0;
        while total <= MAX_PIPE_BYTES {
            match self.read(link) {
                0 => break,
                length => total += length,
            }
        }
    }

    /// Forwards one chunk, and returns its length. Reads directly, since the runtime's view of
    /// readiness may lag behind a write.
    fn read(&mut self, link: &JobLink) -> usize {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = Vec::with_capacity(CHUNK).into());
        let Some(reader) = &self.reader else { return 0 };
        let read = BUFFER.with_borrow_mut(|buffer| {
            buffer.clear();
            rustix::io::read(reader, spare_capacity(buffer)).map(|_| Bytes::copy_from_slice(buffer))
        });
        match read {
            Ok(bytes) if !bytes.is_empty() => {
                let length = bytes.len();
                self.total = self.total.saturating_add(length);
                if self.total >= WIDEN_AFTER && self.wide.is_none() {
                    self.wide = WIDE_PIPES.try_acquire().ok().inspect(|_| widen(reader));
                }
                link.emit(JobEvent::Output(self.stream, bytes));
                return length;
            }
            Err(rustix::io::Errno::AGAIN) => {
                let _ = reader.try_io(|| Err::<(), _>(ErrorKind::WouldBlock.into()));
            }
            Ok(_) | Err(_) => self.reader = None,
        }
        0
    }
}

/// A pipe that cannot grow just takes less at a time.
fn widen(pipe: &Receiver) {
    let _ = fcntl(pipe, FcntlArg::F_SETPIPE_SZ(MAX_PIPE_BYTES.try_into().unwrap_or_default()));
}
