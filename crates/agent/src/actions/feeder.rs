//! Passes the user's input on to a step, through a pipe or a terminal of the step's own.

use std::io;
use std::os::fd::OwnedFd;

use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::pty::{Winsize, openpty};
use playbook_protocol::{Input, JobEvent, TerminalSize};
use playbook_system::channel::JobLink;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe::Sender;
use tokio::task::JoinHandle;

/// What a terminal takes for the end of input.
const CONTROL_D: &[u8] = b"\x04";

/// Forwards the job's input until it is dropped.
pub struct Feeder(JoinHandle<io::Result<()>>);

/// Opens a pseudo-terminal. Returns the agent's end and the step's end.
pub fn terminal(size: TerminalSize) -> io::Result<(OwnedFd, OwnedFd)> {
    let pty = openpty(&window(size), None)?;
    for end in [&pty.master, &pty.slave] {
        fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    }
    Ok((pty.master, pty.slave))
}

fn window(size: TerminalSize) -> Winsize {
    Winsize { ws_row: size.rows, ws_col: size.columns, ws_xpixel: 0, ws_ypixel: 0 }
}

impl Feeder {
    pub fn start(to: OwnedFd, is_terminal: bool, link: &JobLink) -> io::Result<Self> {
        fcntl(&to, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self(tokio::spawn(feed(
            Sender::from_owned_fd_unchecked(to)?,
            is_terminal,
            link.clone(),
        ))))
    }
}

/// Requests each piece of input only once the last is written, so that a step that reads nothing
/// consumes none.
async fn feed(mut to: Sender, is_terminal: bool, link: JobLink) -> io::Result<()> {
    link.emit(JobEvent::WantsInput);
    loop {
        match link.input().await {
            Input::Stdin(bytes) if bytes.is_empty() && is_terminal => {
                to.write_all(CONTROL_D).await?;
            }
            Input::Stdin(bytes) if bytes.is_empty() => return Ok(()),
            Input::Stdin(bytes) => {
                to.write_all(&bytes).await?;
                link.emit(JobEvent::WantsInput);
            }
            Input::Resize(size) => {
                let _ = playbook_system::terminal::resize(&to, size);
            }
            Input::Verdict(_) | Input::Proceed => {}
        }
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        self.0.abort();
    }
}
