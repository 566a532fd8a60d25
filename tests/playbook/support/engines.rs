//! Engines of a test's own, and a proxy that shows what the machine's engine is asked.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::docker::{SHELL, docker, engine};
use super::{Project, Running, eventually, installed, output, repository};

/// It is killed, with all in it, when the test ends.
pub struct OtherEngine {
    pub process: Running,
    pub folder: TempDir,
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
        let mut command = Command::new(repository("tests/other-engine"));
        command.arg(kind).arg(folder.path()).args(flags);
        let other = Self { process: Running::start(command), folder };
        let answers = || {
            Command::new("docker")
                .args(["-H", &other.address(), "version"])
                .output()
                .unwrap()
                .status
                .success()
        };
        eventually("an engine that answers", answers);
        output(Command::new("sh").args([
            "-c",
            "docker save $0 | docker -H $1 load",
            SHELL,
            &other.address(),
        ]));
        Ok(other)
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
