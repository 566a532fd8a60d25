//! A temporary folder to run playbook in, and assertions on a finished run.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Running, output};

/// A temporary working directory for playbook, with cache, configuration and state folders of its
/// own.
pub struct Project {
    /// Servers that keep files in `root`. This field comes first, so that they are killed before
    /// the folder is removed.
    pub(super) servers: Vec<Running>,
    root: TempDir,
    env: Vec<(OsString, OsString)>,
    /// The arguments that go before each command, to change its user or its namespace.
    prefix: Vec<String>,
}

impl Project {
    /// Creates a project whose `p.yml` holds `playbook`.
    pub fn new(playbook: &str) -> Self {
        super::inherited::reset();
        let root = tempfile::Builder::new().prefix("playbook-test-").tempdir().unwrap();
        fs::set_permissions(root.path(), fs::Permissions::from_mode(0o755)).unwrap();
        Self { servers: Vec::new(), root, env: Vec::new(), prefix: Vec::new() }
            .file("p.yml", playbook)
    }

    /// Creates a project whose playbook whitelists `f.py`, which holds `code`.
    pub fn python(code: &str, playbook: &str) -> Self {
        Self::new(&format!("whitelist: [f.py]\n{playbook}")).file("f.py", code)
    }

    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        self.write(name, contents);
        self
    }

    pub fn executable(self, name: &str, contents: &str) -> Self {
        // A child process writes the file. If this process did, a test that forks at that moment
        // would inherit the descriptor, and executing the file would fail with ETXTBSY.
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

    /// Runs all later commands as an unprivileged user who has no account in any image.
    #[allow(clippy::wrong_self_convention)]
    pub fn as_stranger(self) -> Self {
        self.as_user(4321)
    }

    /// Runs all later commands as the user `uid`, if the tests run as root.
    #[allow(clippy::wrong_self_convention)]
    pub fn as_user(mut self, uid: u32) -> Self {
        if nix::unistd::geteuid().is_root() {
            // The checkout may be in a folder that only root can enter.
            self.shell(&format!("cp $PLAYBOOK ../playbook; chown -R {uid}:{uid} .."));
            let engine = fs::metadata("/var/run/docker.sock").map_or(uid, |socket| socket.gid());
            let words = format!("setpriv --reuid {uid} --regid {uid} --groups {engine}");
            self.prefix.extend(words.split(' ').map(String::from));
        }
        let home = self.root.path().to_owned();
        self.env("HOME", home)
    }

    /// Runs all later commands in a network namespace of their own, if the tests run as root. The
    /// `playbook clean` of another test then leaves alone what this project's killed runs have left.
    pub fn apart_from_other_runs(mut self) -> Self {
        if nix::unistd::geteuid().is_root() {
            let mut command = Command::new("unshare");
            command.args(["--net", "sh", "-c", "echo up; exec sleep 3600"]);
            let mut holder = Running::start(command);
            holder.wait_for("up");
            let namespace = format!("--net=/proc/{}/ns/net", holder.id());
            self.prefix.splice(..0, ["nsenter".into(), namespace]);
            self.servers.push(holder);
        }
        self
    }

    fn binary(&self) -> PathBuf {
        if self.prefix.iter().any(|word| word == "setpriv") {
            self.path("../playbook")
        } else {
            env!("CARGO_BIN_EXE_playbook").into()
        }
    }

    /// Resolves `name` against the working directory. The parent folder belongs to the test too, so
    /// `name` may start with `../`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().canonicalize().unwrap().join("project").join(name).components().collect()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    /// Returns the text of a file, or an empty string if the file cannot be read.
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn has(&self, name: &str) -> bool {
        self.path(name).exists()
    }

    /// Prepares `program` to run in the working directory, with the project's variables and user.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut arguments =
            self.prefix.iter().map(OsStr::new).chain([program.as_ref().as_os_str()]);
        let mut command = Command::new(arguments.next().unwrap());
        command.args(arguments);
        command.current_dir(self.path("")).stdin(Stdio::null());
        for name in [
            "NO_COLOR",
            "PYTHONUNBUFFERED",
            "PYTHONDONTWRITEBYTECODE",
            "RUST_BACKTRACE",
            "CUDA_VISIBLE_DEVICES",
            "GITHUB_ACTIONS",
            "GITHUB_STEP_SUMMARY",
            "GITHUB_WORKSPACE",
            "GITLAB_CI",
            "PLAYBOOK_ENGINE",
        ] {
            command.env_remove(name);
        }
        // No test may use the developer's own cache or cloud account, or ask a metadata service.
        for (name, _) in std::env::vars_os() {
            let prefixes = ["PLAYBOOK_CACHE", "AWS_", "AZURE_", "GOOGLE_"];
            if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
                command.env_remove(name);
            }
        }
        command
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .env("PLAYBOOK", self.binary())
            .env("XDG_CACHE_HOME", self.root.path().join("cache"))
            .env("XDG_CONFIG_HOME", self.root.path().join("config"))
            .env("XDG_STATE_HOME", self.root.path().join("state"))
            .envs(self.env.iter().cloned());
        command
    }

    /// Prepares a call of playbook. `arguments` are split as a shell would split them.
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

    /// Runs `p.yml`, which must exit with `code`.
    #[track_caller]
    pub fn fails(&self, code: i32) -> Finished {
        self.run("p.yml").code(code)
    }
}

/// The exit code and output of a process. Its methods are assertions that can be chained.
pub struct Finished {
    /// The exit code, or `None` if the process was killed by a signal or is still running.
    pub status: Option<i32>,
    /// The raw bytes of stdout.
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

    /// Asserts that stderr has exactly `count` error messages.
    #[track_caller]
    pub fn errors(self, count: usize) -> Self {
        let found = self.err.lines().filter(|line| line.starts_with("error:")).count();
        assert_eq!(found, count, "\n{}", self.err);
        self
    }
}
