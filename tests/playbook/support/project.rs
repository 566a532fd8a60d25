use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Running, output};

/// A folder to run playbook in, with a cache and a configuration of its own.
pub struct Project {
    root: TempDir,
    env: Vec<(OsString, OsString)>,
    /// What goes before a command, to run it as another user.
    prefix: Vec<String>,
}

impl Project {
    /// With `playbook` as `p.yml`.
    pub fn new(playbook: &str) -> Self {
        super::inherited::reset();
        let root = tempfile::Builder::new().prefix("playbook-test-").tempdir().unwrap();
        fs::set_permissions(root.path(), fs::Permissions::from_mode(0o755)).unwrap();
        Self { root, env: Vec::new(), prefix: Vec::new() }.file("p.yml", playbook)
    }

    /// With `code` as the whitelisted `f.py`.
    pub fn python(code: &str, playbook: &str) -> Self {
        Self::new(&format!("whitelist: [f.py]\n{playbook}")).file("f.py", code)
    }

    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        self.write(name, contents);
        self
    }

    pub fn executable(self, name: &str, contents: &str) -> Self {
        // Written by another process: a test that forks meanwhile would hold our descriptor,
        // and the file could then not be run.
        self.write(name, "");
        self.shell(&format!(
            "rm {name}; printf %s {} >{name}; chmod +x {name}",
            shlex::try_quote(contents).unwrap()
        ));
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.into(), value.as_ref().into()));
        self
    }

    /// From here on, commands run as a user who is not root, and whom no image knows.
    #[allow(clippy::wrong_self_convention)]
    pub fn as_stranger(mut self) -> Self {
        if nix::unistd::geteuid().is_root() {
            // The checkout may be in a folder that only root can enter.
            self.shell("cp $PLAYBOOK ../playbook; chown -R 4321:4321 ..");
            let engine = fs::metadata("/var/run/docker.sock").map_or(4321, |socket| socket.gid());
            self.prefix = format!("setpriv --reuid 4321 --regid 4321 --groups {engine}")
                .split(' ')
                .map(Into::into)
                .collect();
        }
        let home = self.root.path().to_owned();
        self.env("HOME", home)
    }

    fn binary(&self) -> PathBuf {
        if self.prefix.is_empty() {
            env!("CARGO_BIN_EXE_playbook").into()
        } else {
            self.path("../playbook")
        }
    }

    /// `name` starts from the working directory, whose parent is the test's too.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().canonicalize().unwrap().join("project").join(name).components().collect()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn has(&self, name: &str) -> bool {
        self.path(name).exists()
    }

    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut words = self.prefix.iter().map(OsStr::new).chain([program.as_ref().as_os_str()]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words);
        command.current_dir(self.path("")).stdin(Stdio::null());
        for name in [
            "NO_COLOR",
            "PYTHONUNBUFFERED",
            "PYTHONDONTWRITEBYTECODE",
            "RUST_BACKTRACE",
            "CUDA_VISIBLE_DEVICES",
        ] {
            command.env_remove(name);
        }
        command
            .env("PLAYBOOK", self.binary())
            .env("XDG_CACHE_HOME", self.root.path().join("cache"))
            .env("XDG_CONFIG_HOME", self.root.path().join("config"))
            .env("XDG_STATE_HOME", self.root.path().join("state"))
            .envs(self.env.iter().cloned());
        command
    }

    /// `arguments` are split as a shell would.
    pub fn playbook(&self, arguments: &str) -> Command {
        let mut command = self.command(self.binary());
        command.args(shlex::split(arguments).unwrap());
        command
    }

    /// Runs a script that must succeed, with the binary at `$PLAYBOOK`, and returns its stdout.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        output(self.command("bash").args(["-ec", script]))
    }

    pub fn start(&self, arguments: &str) -> Running {
        Running::start(self.playbook(arguments))
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> Finished {
        self.start(arguments).wait()
    }

    /// Runs `p.yml`, which must succeed.
    #[track_caller]
    pub fn ok(&self) -> Finished {
        self.run("p.yml").code(0)
    }

    /// Runs `p.yml`, which must end with `code`.
    #[track_caller]
    pub fn fails(&self, code: i32) -> Finished {
        self.run("p.yml").code(code)
    }
}

pub struct Finished {
    pub status: Option<i32>,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
}

// A chain of assertions ends by dropping its result.
#[allow(clippy::return_self_not_must_use)]
impl Finished {
    #[track_caller]
    pub fn code(self, code: i32) -> Self {
        assert_eq!(
            self.status,
            Some(code),
            "\n-- stdout\n{:.2000}\n-- stderr\n{}",
            self.out,
            self.err
        );
        self.err_lacks("playbook hit a bug")
    }

    #[track_caller]
    pub fn out(self, expected: &str) -> Self {
        assert_eq!(self.out, expected, "\n-- stderr\n{}", self.err);
        self
    }

    #[track_caller]
    pub fn err_has(self, parts: &[&str]) -> Self {
        for part in parts {
            assert!(self.err.contains(part), "stderr lacks {part:?}:\n{}", self.err);
        }
        self
    }

    #[track_caller]
    pub fn err_lacks(self, part: &str) -> Self {
        assert!(!self.err.contains(part), "stderr has {part:?}:\n{}", self.err);
        self
    }

    #[track_caller]
    pub fn errors(self, count: usize) -> Self {
        let found = self.err.lines().filter(|line| line.starts_with("error:")).count();
        assert_eq!(found, count, "\n{}", self.err);
        self
    }
}
