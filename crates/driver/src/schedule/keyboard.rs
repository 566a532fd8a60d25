//! Playbook's own stdin, lent to an interactive step.

use std::future::pending;
use std::io;
use std::io::{IsTerminal, Read};
use std::sync::mpsc as blocking;

use bytes::Bytes;
use nix::sys::termios;
use nix::sys::termios::{SetArg, Termios};
use playbook_protocol::{Input, Stdin, TerminalSize};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

const CHUNK: usize = 64 << 10;

#[derive(Default)]
pub struct Keyboard {
    /// A thread, since stdin may be a file, and is shared with our parent. It reads on request.
    reader: Option<(blocking::Sender<()>, mpsc::UnboundedReceiver<Bytes>)>,
    /// Whether a request is out. Its answer goes to whichever step wants input next.
    asked: bool,
    wanted: bool,
    /// While the terminal is the step's: its settings before, and news of its size.
    raw: Option<(Termios, Signal)>,
}

impl Keyboard {
    /// What a step can be given: a terminal, if the caller has one.
    pub fn offer() -> Stdin {
        if io::stdin().is_terminal() && io::stdout().is_terminal() {
            Stdin::Terminal(size())
        } else {
            Stdin::Pipe
        }
    }

    /// The step is ready for more. From then on, every key goes to it, Ctrl-C too.
    pub fn want(&mut self) {
        self.wanted = true;
        if self.raw.is_none()
            && matches!(Self::offer(), Stdin::Terminal(_))
            && let (Ok(before), Ok(resized)) =
                (termios::tcgetattr(io::stdin()), signal(SignalKind::window_change()))
        {
            let mut raw = before.clone();
            termios::cfmakeraw(&mut raw);
            let _ = termios::tcsetattr(io::stdin(), SetArg::TCSADRAIN, &raw);
            self.raw = Some((before, resized));
        }
        if !std::mem::replace(&mut self.asked, true) {
            let _ = self.reader.get_or_insert_with(start_reader).0.send(());
        }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Input {
        let read = async {
            match &mut self.reader {
                Some((_, chunks)) if self.wanted => chunks.recv().await.unwrap_or_default(),
                _ => pending().await,
            }
        };
        let resized = async {
            match &mut self.raw {
                Some((_, resized)) => resized.recv().await,
                None => pending().await,
            }
        };
        tokio::select! {
            bytes = read => {
                (self.asked, self.wanted) = (false, false);
                Input::Stdin(bytes)
            }
            _ = resized => Input::Resize(size()),
        }
    }

    pub fn holds_terminal(&self) -> bool {
        self.raw.is_some()
    }

    pub fn release(&mut self) {
        self.wanted = false;
        if let Some((before, _)) = self.raw.take() {
            let _ = termios::tcsetattr(io::stdin(), SetArg::TCSADRAIN, &before);
        }
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        self.release();
    }
}

fn start_reader() -> (blocking::Sender<()>, mpsc::UnboundedReceiver<Bytes>) {
    let ((requests, requested), (sender, chunks)) =
        (blocking::channel(), mpsc::unbounded_channel());
    std::thread::spawn(move || {
        let mut buffer = vec![0; CHUNK];
        for () in requested {
            let length = io::stdin().read(&mut buffer).unwrap_or(0);
            let _ = sender.send(Bytes::copy_from_slice(&buffer[..length]));
        }
    });
    (requests, chunks)
}

fn size() -> TerminalSize {
    let mut window = libc::winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: the request fills in a `winsize`, which outlives the call.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &raw mut window) };
    TerminalSize { rows: window.ws_row, columns: window.ws_col }
}
