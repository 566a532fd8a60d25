//! Forwards playbook's own stdin to an interactive step.

use std::cell::RefCell;
use std::io;
use std::io::{IsTerminal, Read};
use std::sync::mpsc as blocking;
use std::task::{Context, Poll};

use bytes::Bytes;
use nix::sys::termios;
use nix::sys::termios::{SetArg, Termios};
use playbook_driver::schedule::UserInput;
use playbook_protocol::{Input, Stdin};
use playbook_system::terminal;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

const CHUNK: usize = 64 << 10;

#[derive(Default)]
pub struct Keyboard(RefCell<KeyboardState>);

#[derive(Default)]
struct KeyboardState {
    /// The channels of a thread that reads stdin on request. A thread is needed because stdin may
    /// be a file, and is shared with the parent process.
    reader: Option<(blocking::Sender<()>, mpsc::UnboundedReceiver<Bytes>)>,
    /// Whether a read is pending. The bytes go to whichever step wants input next.
    asked: bool,
    wanted: bool,
    /// While the step has the terminal: the terminal's earlier settings, and the signal for a
    /// resize.
    raw: Option<(Termios, Signal)>,
}

impl UserInput for Keyboard {
    /// Offers a terminal if the caller has one, and else a pipe.
    fn offer(&self) -> Stdin {
        if io::stdin().is_terminal() && io::stdout().is_terminal() {
            Stdin::Terminal(terminal::size())
        } else {
            Stdin::Pipe
        }
    }

    /// Requests more input for the step. From then on, every key goes to the step, Ctrl-C too.
    fn want(&self) {
        let mut state = self.0.borrow_mut();
        state.wanted = true;
        if state.raw.is_none()
            && matches!(self.offer(), Stdin::Terminal(_))
            && let (Ok(before), Ok(resized)) =
                (termios::tcgetattr(io::stdin()), signal(SignalKind::window_change()))
        {
            let mut raw = before.clone();
            termios::cfmakeraw(&mut raw);
            let _ = termios::tcsetattr(io::stdin(), SetArg::TCSADRAIN, &raw);
            state.raw = Some((before, resized));
        }
        if !std::mem::replace(&mut state.asked, true) {
            let _ = state.reader.get_or_insert_with(start_reader).0.send(());
        }
    }

    fn poll_next(&self, context: &mut Context<'_>) -> Poll<Input> {
        let state = &mut *self.0.borrow_mut();
        if let Some((_, resized)) = &mut state.raw
            && resized.poll_recv(context).is_ready()
        {
            return Poll::Ready(Input::Resize(terminal::size()));
        }
        if state.wanted
            && let Some((_, chunks)) = &mut state.reader
            && let Poll::Ready(bytes) = chunks.poll_recv(context)
        {
            state.asked = false;
            state.wanted = false;
            return Poll::Ready(Input::Stdin(bytes.unwrap_or_default()));
        }
        Poll::Pending
    }

    fn holds_terminal(&self) -> bool {
        self.0.borrow().raw.is_some()
    }

    fn release(&self) {
        let mut state = self.0.borrow_mut();
        state.wanted = false;
        if let Some((before, _)) = state.raw.take() {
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
    let (requests, requested) = blocking::channel();
    let (sender, chunks) = mpsc::unbounded_channel();
    std::thread::spawn(move || {
        let mut buffer = vec![0; CHUNK];
        for () in requested {
            let length = io::stdin().read(&mut buffer).unwrap_or(0);
            let _ = sender.send(Bytes::copy_from_slice(&buffer[..length]));
        }
    });
    (requests, chunks)
}
