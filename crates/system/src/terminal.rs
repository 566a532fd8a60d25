//! The size of a terminal.

use std::io;
use std::os::fd::AsFd;

use playbook_protocol::TerminalSize;
use rustix::termios::{Winsize, tcgetwinsize, tcsetwinsize};

const DEFAULT_SIZE: TerminalSize = TerminalSize { rows: 24, columns: 80 };

/// The size of the terminal on stdout, or 24 rows of 80 columns if stdout is no terminal.
pub fn size() -> TerminalSize {
    tcgetwinsize(io::stdout())
        .map_or(DEFAULT_SIZE, |size| TerminalSize { rows: size.ws_row, columns: size.ws_col })
}

/// Sets the size of `terminal`. The kernel sends SIGWINCH to its foreground processes.
pub fn resize(terminal: impl AsFd, size: TerminalSize) -> io::Result<()> {
    let size = Winsize { ws_row: size.rows, ws_col: size.columns, ws_xpixel: 0, ws_ypixel: 0 };
    Ok(tcsetwinsize(terminal, size)?)
}
