//! A pseudo-terminal, for tests of interactive steps and of the live display.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Child;
use std::sync::{Arc, Mutex};

use nix::pty::{Winsize, openpty};
use nix::sys::termios::tcgetattr;

use super::{Project, eventually};

/// A run of playbook on a pseudo-terminal that the test types into.
pub struct Terminal {
    child: Child,
    /// The master side of the pseudo-terminal.
    pub master: File,
    screen: Arc<Mutex<String>>,
}

impl Terminal {
    pub fn start(project: &Project, arguments: &str) -> Self {
        Self::of_words(
            project,
            [env!("CARGO_BIN_EXE_playbook")].into_iter().chain(arguments.split(' ')),
        )
    }

    /// Starts another program, such as a shell, with its arguments.
    pub fn of_program(project: &Project, line: &str) -> Self {
        Self::of_words(project, line.split(' '))
    }

    fn of_words<'a>(project: &Project, words: impl Iterator<Item = &'a str>) -> Self {
        let pty = openpty(&Winsize { ws_row: 30, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 }, None)
            .unwrap();
        let slave = || pty.slave.try_clone().unwrap();
        let mut command = project.command("setsid");
        command.arg("-cw").args(words).env("TERM", "vt100");
        let child = command.stdin(slave()).stdout(slave()).stderr(slave()).spawn().unwrap();
        let master = File::from(pty.master);
        let screen = Arc::<Mutex<String>>::default();
        let mut from = master.try_clone().unwrap();
        let to = Arc::clone(&screen);
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                to.lock().unwrap().push_str(&String::from_utf8_lossy(&buffer[..length]));
            }
        });
        Self { child, master, screen }
    }

    /// Types `keys`, and waits until the screen has shown `answer`. Clears the screen afterwards.
    #[track_caller]
    pub fn type_and_expect(&mut self, keys: &str, answer: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
        eventually(answer, || self.screen.lock().unwrap().contains(answer));
        self.screen.lock().unwrap().clear();
    }

    /// What the terminal has received since the screen was last cleared.
    pub fn screen(&self) -> String {
        self.screen.lock().unwrap().clone()
    }

    /// Waits for the run to end, asserts that it restored the terminal, and returns its exit code.
    pub fn wait(mut self) -> Option<i32> {
        eventually("the end of the run", || self.child.try_wait().unwrap().is_some());
        let flags = tcgetattr(&self.master).unwrap().local_flags;
        assert!(flags.contains(nix::sys::termios::LocalFlags::ECHO), "the terminal was left raw");
        self.child.wait().unwrap().code()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
    }
}
