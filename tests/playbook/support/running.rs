//! A child process whose output a test can read while the process runs.

use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use super::{Finished, eventually};

/// A child process, which is killed when this value is dropped.
pub struct Running {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let child = command
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap();
        Self { child, stdout, stderr }
    }

    /// Waits until the process has printed `text` to stdout.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        eventually(text, || {
            let ended = self.child.try_wait().unwrap().is_some();
            let so_far = self.so_far();
            assert!(
                !ended || so_far.out.contains(text),
                "it ended without {text:?}:\n{}",
                so_far.err
            );
            so_far.out.contains(text)
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().try_into().unwrap()), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(mut self) -> Finished {
        eventually("the end of the run", || self.child.try_wait().unwrap().is_some());
        Finished { status: self.child.wait().unwrap().code(), ..self.so_far() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Returns the output that the process has written so far.
    pub fn so_far(&self) -> Finished {
        let [bytes, err] = [&self.stdout, &self.stderr].map(|file| std::fs::read(file).unwrap());
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Finished { status: None, out: text(&bytes), err: text(&err), bytes }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
