//! Engines of a test's own, and a proxy that shows what the machine's engine is asked.

use std::ffi::OsString;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::docker::{SHELL, docker, engine};
use super::{Project, Running, eventually, installed, output, repository};

/// It is killed, with all in it, when the test ends.
pub struct OtherEngine {
    pub process: Running,
    pub folder: TempDir,
    command: Vec<OsString>,
}

impl OtherEngine {
    /// `tests/other-engine` has the kinds.
    pub fn start(kind: &str, flags: &[&str]) -> Result<Self, String> {
        engine()?;
        installed(match kind {
            "podman" => "podman",
            "rootless" => "rootlesskit",
            _ => "dockerd",
        })?;
        if !nix::unistd::geteuid().is_root() {
            return Err("only root can start another engine".into());
        }
        let folder = tempfile::Builder::new().prefix("playbook-").tempdir_in("/var/tmp").unwrap();
        let mut command = vec![kind.into(), folder.path().into()];
        command.extend(flags.iter().map(Into::into));
        let other = Self { process: launch(&command), folder, command };
        eventually("an engine that answers", || other.answers());
        output(Command::new("sh").args([
            "-c",
            "docker save $0 | docker -H $1 load",
            SHELL,
            &other.address(),
        ]));
        Ok(other)
    }

    /// Kills it, and starts it again on the same files.
    pub fn restart(&mut self) {
        self.process.signal(nix::sys::signal::Signal::SIGKILL);
        eventually("its end", || !self.answers());
        // Its own id is the same in each namespace, and would pass for a running engine's.
        for leftover in ["pid", "exec/containerd/containerd.pid"] {
            let _ = std::fs::remove_file(self.folder.path().join(leftover));
        }
        self.process = launch(&self.command);
        eventually("an engine that answers", || self.answers());
    }

    fn answers(&self) -> bool {
        Command::new("docker")
            .args(["-H", &self.address(), "version"])
            .output()
            .unwrap()
            .status
            .success()
    }

    pub fn address(&self) -> String {
        format!("unix://{}/sock", self.folder.path().display())
    }

    /// The containers, networks and volumes that playbook has on it.
    pub fn leftovers(&self) -> String {
        let list = |kind: &[&str]| {
            docker(
                &[&["-H", &self.address()], kind, &["-q", "--filter", "label=playbook.dir"]]
                    .concat(),
            )
        };
        list(&["ps", "-a"]) + &list(&["network", "ls"]) + &list(&["volume", "ls"])
    }
}

fn launch(arguments: &[OsString]) -> Running {
    let mut command = Command::new(repository("tests/other-engine"));
    command.args(arguments);
    Running::start(command)
}

pub struct Proxy(#[allow(dead_code)] Running);

impl Project {
    /// Puts `tests/recording-proxy.py` before the machine's engine, with its files in `../proxy`.
    pub fn recorded(self) -> Result<(Self, Proxy), String> {
        engine()?;
        self.write("../proxy/requests", "");
        let folder = self.path("../proxy").canonicalize().unwrap();
        let real = docker(&["context", "inspect", "--format", "{{.Endpoints.docker.Host}}"]);
        let mut command = Command::new("python3");
        command
            .arg(repository("tests/recording-proxy.py"))
            .arg(&folder)
            .arg(real.trim().trim_start_matches("unix://"));
        let proxy = Proxy(Running::start(command));
        eventually("a listening proxy", || {
            std::os::unix::net::UnixStream::connect(folder.join("sock")).is_ok()
        });
        Ok((self.env("DOCKER_HOST", format!("unix://{}/sock", folder.display())), proxy))
    }

    /// The paths and bodies of the requests so far.
    pub fn requests(&self) -> Vec<(String, Value)> {
        self.read("../proxy/requests")
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// The request that created the latest step's container.
    pub fn last_creation(&self) -> Value {
        let mut bodies = self.requests().into_iter().map(|(_, body)| body);
        bodies.rfind(|body| body["OpenStdin"] == true).unwrap()
    }
}
