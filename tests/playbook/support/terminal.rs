use std::fs::File;
use std::io::{Read, Write};
use std::process::Child;
use std::sync::{Arc, Mutex};

use nix::pty::{Winsize, openpty};
use nix::sys::termios::tcgetattr;

use super::{Project, eventually};

/// Playbook on a terminal that the test types into.
pub struct Terminal {
    child: Child,
    pub keys: File,
    screen: Arc<Mutex<String>>,
}

impl Terminal {
    pub fn start(project: &Project, arguments: &str) -> Self {
        let pty = openpty(&Winsize { ws_row: 30, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 }, None)
            .unwrap();
        let end = || pty.slave.try_clone().unwrap();
        let mut command = project.command("setsid");
        command
            .args(["-cw", env!("CARGO_BIN_EXE_playbook")])
            .args(arguments.split(' '))
            .env("TERM", "vt100");
        let child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        let (keys, screen) = (File::from(pty.master), Arc::<Mutex<String>>::default());
        let (mut from, to) = (keys.try_clone().unwrap(), Arc::clone(&screen));
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                to.lock().unwrap().push_str(&String::from_utf8_lossy(&buffer[..length]));
            }
        });
        Self { child, keys, screen }
    }

    /// Types `keys`, and waits until the screen has shown `answer`.
    #[track_caller]
    pub fn ask(&mut self, keys: &str, answer: &str) {
        self.keys.write_all(keys.as_bytes()).unwrap();
        eventually(answer, || self.screen.lock().unwrap().contains(answer));
        self.screen.lock().unwrap().clear();
    }

    pub fn end(mut self) -> Option<i32> {
        eventually("the end of the run", || self.child.try_wait().unwrap().is_some());
        let flags = tcgetattr(&self.keys).unwrap().local_flags;
        assert!(flags.contains(nix::sys::termios::LocalFlags::ECHO), "the terminal was left raw");
        self.child.wait().unwrap().code()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
    }
}
