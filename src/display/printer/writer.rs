//! The printing thread, which joins small writes and keeps the live rows below all other text.

use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use anstream::adapter::StripBytes;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use playbook_protocol::Stream;
use playbook_system::channel::queue;
use tokio::sync::watch;

use super::{BATCH, Item};
use crate::display::progress::Bar;

/// After a write, small pieces gather for this long. Waking the thread for each costs a quick step
/// more than its own work does.
const LINGER: Duration = Duration::from_millis(10);

/// The state of the printing thread.
#[expect(clippy::struct_excessive_bools, reason = "the flags are independent")]
pub struct Writer {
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
    pub fn new(merged: bool, failed: watch::Sender<Option<Errno>>) -> Self {
        Self {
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
        }
    }

    pub(super) fn run(mut self, mut items: queue::Receiver<Item>) {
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
