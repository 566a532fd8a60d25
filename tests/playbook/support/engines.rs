//! Extra engines that a test starts, and a proxy that records the requests to the host's engine.

use std::ffi::OsString;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::docker::{SHELL, docker, engine};
use super::{Project, Running, eventually, installed, output, repository};

/// An engine beside the host's. It is killed, with all its containers, when this value is dropped.
pub struct OtherEngine {
    pub process: Running,
    pub folder: TempDir,
    command: Vec<OsString>,
}

impl OtherEngine {
    /// Starts an engine, and loads the shell image into it. `tests/other-engine` lists the kinds.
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
        eventually("an engine that answers", || other.responds());
        output(Command::new("sh").args([
            "-c",
            "docker save $0 | docker -H $1 load",
            SHELL,
            &other.address(),
        ]));
        Ok(other)
    }

    /// Kills the engine, and starts it again with the same data.
    pub fn restart(&mut self) {
        self.process.signal(nix::sys::signal::Signal::SIGKILL);
        eventually("its end", || !self.responds());
        // The engine has the same process id in each namespace, so a stale pid file would look like
        // that of a running engine.
        for leftover in ["pid", "exec/containerd/containerd.pid"] {
            let _ = std::fs::remove_file(self.folder.path().join(leftover));
        }
        self.process = launch(&self.command);
        eventually("an engine that answers", || self.responds());
    }

    fn responds(&self) -> bool {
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

    /// Returns the ids of the containers, networks and volumes that playbook has left on the
    /// engine.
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

/// A request to the engine, as the proxy has recorded it.
pub struct Request {
    pub path: String,
    /// The JSON body, or null if the request had none.
    pub body: Value,
}

impl Project {
    /// Sends playbook's requests to the host's engine through `tests/recording-proxy.py`. The proxy
    /// keeps its files in `../proxy`, and is killed when the project is dropped.
    pub fn recorded(mut self) -> Result<Self, String> {
        engine()?;
        self.write("../proxy/requests", "");
        let folder = self.path("../proxy").canonicalize().unwrap();
        let real = docker(&["context", "inspect", "--format", "{{.Endpoints.docker.Host}}"]);
        let mut command = Command::new("python3");
        command
            .arg(repository("tests/recording-proxy.py"))
            .arg(&folder)
            .arg(real.trim().trim_start_matches("unix://"));
        self.servers.push(Running::start(command));
        eventually("a listening proxy", || {
            std::os::unix::net::UnixStream::connect(folder.join("sock")).is_ok()
        });
        Ok(self.env("DOCKER_HOST", format!("unix://{}/sock", folder.display())))
    }

    /// Returns the requests that the proxy has recorded so far.
    pub fn requests(&self) -> Vec<Request> {
        self.read("../proxy/requests")
            .lines()
            .map(|line| {
                let (path, body): (String, Value) = serde_json::from_str(line).unwrap();
                Request { path, body }
            })
            .collect()
    }

    /// Returns the body of the request that created the latest step's container.
    pub fn last_creation(&self) -> Value {
        let mut bodies = self.requests().into_iter().map(|request| request.body);
        bodies.rfind(|body| body["OpenStdin"] == true).unwrap()
    }
}
