//! The one thread that writes to stdout and stderr. The thread keeps all text in order. A stalled
//! reader blocks only this thread, so signals are still handled.

use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::Thread;
use std::time::Duration;
use std::{io, thread};

use anstream::adapter::StripBytes;
use bytes::Bytes;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::fstat;
use playbook_protocol::{Progress, Stream};
use playbook_system::channel::queue;
use tokio::sync::{oneshot, watch};

use super::ci;
use super::ci::Ci;
use super::progress::Bar;

/// Small pieces for one stream are joined up to this size, to spare system calls.
const BATCH: usize = 16 << 10;

/// After a write, small pieces gather for this long. Waking the thread for each costs a quick step
/// more than its own work does.
const LINGER: Duration = Duration::from_millis(10);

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
        let writer = Writer {
            merged,
            is_detached: false,
            failed,
            batch: Vec::new(),
            stream: Stream::Stderr,
            mid_line: false,
            stdout_mid_line: false,
            bar: None,
            status: String::new(),
            status_rows: 0,
            copy: None,
        };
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

/// The state of the printing thread.
struct Writer {
    merged: bool,
    is_detached: bool,
    failed: watch::Sender<Option<Errno>>,
    batch: Vec<u8>,
    /// The stream that `batch` is for.
    stream: Stream,
    /// Whether the last byte that stderr's reader saw did not end a line.
    mid_line: bool,
    stdout_mid_line: bool,
    bar: Option<Bar>,
    status: String,
    /// How many rows of `status` are on the screen.
    status_rows: usize,
    copy: Option<(Arc<fs_err::File>, StripBytes)>,
}

impl Writer {
    fn run(mut self, mut items: queue::Receiver<Item>) {
        while let Some(first) = items.blocking_recv() {
            for item in std::iter::once(first).chain(std::iter::from_fn(|| items.try_recv())) {
                self.handle(item);
            }
            self.flush();
            // Through a pipe, stdout might reach the terminal later, and land among the rows.
            if self.merged {
                self.draw_status();
            }
            thread::park_timeout(LINGER);
        }
    }

    fn handle(&mut self, item: Item) {
        if !matches!(item, Item::Progress(_) | Item::Status(_)) {
            self.bar = None;
        }
        if let Some(up) = std::mem::take(&mut self.status_rows).checked_sub(1) {
            self.write_control(&format!("\r{}\x1b[J", "\x1b[A".repeat(up)));
        }
        match item {
            Item::WholeLines(stream, bytes) => {
                let is_mid_line =
                    if stream == Stream::Stdout { self.stdout_mid_line } else { self.mid_line };
                if is_mid_line {
                    self.push(stream, b"\n");
                }
                self.push(stream, &bytes);
            }
            Item::Status(rows) => {
                self.status = rows;
                self.draw_status();
            }
            Item::Output(stream, bytes) => self.push(stream, &bytes),
            Item::CopyTo(file) => self.copy = Some((file, StripBytes::new())),
            Item::Lines(text) => {
                self.end_line();
                self.push(Stream::Stderr, text.as_bytes());
            }
            Item::Command(line) => {
                self.end_line();
                let copy = self.copy.take();
                self.push(Stream::Stderr, line.as_bytes());
                self.copy = copy;
            }
            Item::Detach => self.is_detached = true,
            Item::Note(text) if self.is_detached => self.write_control(&text),
            Item::Note(_) => {}
            Item::Progress(progress) => {
                self.flush();
                self.bar.get_or_insert_with(Bar::new).show(progress);
            }
            Item::Flush(done) => {
                self.status.clear();
                self.flush();
                let _ = done.send(());
            }
        }
    }

    fn draw_status(&mut self) {
        if self.status_rows == 0 && !self.status.is_empty() && !self.mid_line && self.bar.is_none()
        {
            self.status_rows = self.status.lines().count();
            // With no wrapping, the rows can be counted whatever the terminal's width.
            self.write_control(&format!("\x1b[?7l{}\x1b[?7h", self.status));
        }
    }

    fn end_line(&mut self) {
        if self.mid_line {
            self.push(Stream::Stderr, b"\n");
        }
    }

    /// Writes control codes and live rows to the terminal, which are no part of any line.
    fn write_control(&mut self, codes: &str) {
        self.flush();
        let _ = write_all(io::stderr().as_fd(), codes.as_bytes());
    }

    fn push(&mut self, stream: Stream, bytes: &[u8]) {
        let Some(&last) = bytes.last() else { return };
        if let Some((file, strip)) = &mut self.copy
            && let Err(error) = (&**file).write_all(&without_codes(bytes, strip))
        {
            self.copy = None;
            self.push(
                Stream::Stderr,
                format!("warning: the copy of the log ends here: {error}\n").as_bytes(),
            );
        }
        if self.is_detached {
            return;
        }
        let stream = if self.merged { Stream::Stdout } else { stream };
        if self.merged || stream == Stream::Stderr {
            self.mid_line = last != b'\n';
        }
        if stream == Stream::Stdout {
            self.stdout_mid_line = last != b'\n';
        }
        if stream != self.stream || self.batch.len() + bytes.len() > BATCH {
            self.flush();
            self.stream = stream;
        }
        if bytes.len() > BATCH {
            self.write(bytes);
        } else {
            self.batch.extend(bytes);
        }
    }

    fn flush(&mut self) {
        self.write(&self.batch);
        self.batch.clear();
    }

    fn write(&self, bytes: &[u8]) {
        if self.stream == Stream::Stderr {
            // There is nowhere left to report that this failed.
            let _ = write_all(io::stderr().as_fd(), bytes);
            return;
        }
        let intact = self.failed.borrow().is_none();
        if intact && let Err(error) = write_all(io::stdout().as_fd(), bytes) {
            self.failed.send_replace(Some(error));
        }
    }
}

/// Strips escape codes. A code that is never closed ends with its line.
fn without_codes(bytes: &[u8], strip: &mut StripBytes) -> Vec<u8> {
    let mut plain = Vec::with_capacity(bytes.len());
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        plain.extend(strip.strip_next(line.strip_suffix(b"\n").unwrap_or(line)).flatten());
        if line.ends_with(b"\n") {
            plain.push(b'\n');
            *strip = StripBytes::new();
        }
    }
    plain
}

fn write_all(file: BorrowedFd, mut bytes: &[u8]) -> nix::Result<()> {
    while !bytes.is_empty() {
        match nix::unistd::write(file, bytes) {
            Ok(length) => bytes = &bytes[length..],
            Err(Errno::EINTR) => {}
            // Whoever shares the pipe or terminal may have made it non-blocking.
            Err(Errno::EAGAIN) => {
                let _ = poll(&mut [PollFd::new(file, PollFlags::POLLOUT)], PollTimeout::NONE);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
