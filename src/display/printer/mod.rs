//! The one thread that writes to stdout and stderr. The thread keeps all text in order. A stalled
//! reader blocks only this thread, so signals are still handled.

mod writer;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::Thread;
use std::{io, thread};

use bytes::Bytes;
use nix::errno::Errno;
use nix::sys::stat::fstat;
use playbook_protocol::{Progress, Stream};
use playbook_system::channel::queue;
use tokio::sync::{oneshot, watch};

use self::writer::Writer;
use super::ci;
use super::ci::Ci;

/// Small pieces for one stream are joined up to this size, to spare system calls.
const BATCH: usize = 16 << 10;

/// A handle that queues text for the printing thread.
#[derive(Clone)]
pub struct Printer {
    items: queue::Sender<Item>,
    writer: Thread,
    stdout_error: watch::Receiver<Option<Errno>>,
    /// Whether stdout and stderr are one terminal, pipe or file, or one job's log.
    pub merged: bool,
    /// The service that reads commands from what is printed.
    pub(super) ci: Option<Ci>,
}

enum Item {
    Output(Stream, Bytes),
    /// From here on, the file gets a copy of all text.
    CopyTo(Arc<fs_err::File>),
    /// Lines of a step, which start on a fresh line.
    WholeLines(Stream, Bytes),
    /// Rows that stay at the foot of the terminal, until the next `Status` or `Flush`.
    Status(String),
    /// playbook's own lines, which start on a fresh line.
    Lines(String),
    /// A line for the CI service, which is no part of the log's copy.
    Command(String),
    /// From here on, only notes are written, and the copy.
    Detach,
    /// A message that no event carries, which is written only after `Detach`.
    Note(String),
    Progress(Progress),
    Flush(oneshot::Sender<()>),
}

impl Printer {
    pub fn start() -> io::Result<Self> {
        let identity = |file: BorrowedFd| fstat(file).map(|stat| (stat.st_dev, stat.st_ino));
        let ci = Ci::detect();
        let merged = identity(io::stdout().as_fd())? == identity(io::stderr().as_fd())?
            || ci.is_some() && ci::has_both_streams();
        let (items, queued) = queue::new();
        let (failed, stdout_error) = watch::channel(None);
        let writer = Writer::new(merged, failed);
        let writer = thread::Builder::new().name("printer".into()).spawn(|| writer.run(queued))?;
        Ok(Self { items, writer: writer.thread().clone(), stdout_error, merged, ci })
    }

    pub fn output(&self, stream: Stream, bytes: Bytes) {
        let length = bytes.len();
        self.send(Item::Output(stream, bytes), length);
    }

    pub fn copy_to(&self, file: Arc<fs_err::File>) {
        self.items.send(Item::CopyTo(file), 0);
    }

    pub fn whole_lines(&self, stream: Stream, bytes: Bytes) {
        let length = bytes.len();
        if length > 0 {
            self.send(Item::WholeLines(stream, bytes), length);
        }
    }

    pub fn status(&self, rows: String) {
        self.items.send(Item::Status(rows), 0);
    }

    /// Prints nothing more but notes, since `attach` shows the rest from the run's record.
    pub fn detach(&self) {
        self.items.send(Item::Detach, 0);
    }

    pub(super) fn note(&self, text: String) {
        self.items.send(Item::Note(text), 0);
    }

    pub fn has_room(&self) -> bool {
        self.items.has_room()
    }

    pub fn lines(&self, text: String) {
        let length = text.len();
        self.send(Item::Lines(self.defused(text)), length);
    }

    /// Returns playbook's own `text`, in which no user's text is a command for the CI service.
    pub fn defused(&self, text: String) -> String {
        if self.ci.is_some() { ci::defuse(&text).into() } else { text }
    }

    pub(super) fn command(&self, line: String) {
        let length = line.len();
        self.send(Item::Command(line), length);
    }

    fn send(&self, item: Item, length: usize) {
        self.items.send(item, length);
        if self.items.backlog() > BATCH {
            self.writer.unpark();
        }
    }

    /// Shows a bar until anything else is printed.
    pub fn progress(&self, progress: Progress) {
        self.items.send(Item::Progress(progress), 0);
    }

    pub async fn room(&self) {
        self.items.room().await;
    }

    pub async fn flush(&self) {
        let (done, wait) = oneshot::channel();
        self.items.send(Item::Flush(done), 0);
        self.writer.unpark();
        let _ = wait.await;
    }

    pub fn stdout_error(&self) -> Option<Errno> {
        *self.stdout_error.borrow()
    }

    pub async fn stdout_failed(&self) {
        let _ = self.stdout_error.clone().wait_for(Option::is_some).await;
    }
}
