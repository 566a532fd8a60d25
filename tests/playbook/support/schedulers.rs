//! The schedulers that launchers are tested against: a stand-in, and the real Grid Engine.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Project, Running, eventually, free_port, output, repository};

/// Declares the bundled launcher as `grid`.
pub const GRID: &str = "plugins:
  grid: {src: 'bundled:grid-engine', allow: {exec: [qsub, qstat, qacct, qdel]}}";

fn path_with(folder: &std::path::Path) -> String {
    format!("{}:{}", folder.display(), std::env::var("PATH").unwrap())
}

/// The scheduler of `tests/stand-in-scheduler`.
pub struct StandIn {
    _daemon: Running,
    folder: TempDir,
}

impl StandIn {
    pub fn start() -> Self {
        let folder = tempfile::Builder::new().prefix("playbook-queue-").tempdir().unwrap();
        let mut command = Command::new(repository("tests/stand-in-scheduler"));
        command.arg(folder.path());
        let mut daemon = Running::start(command);
        daemon.wait_for("up");
        Self { _daemon: daemon, folder }
    }

    /// Creates a project that declares `GRID`, and then has `playbook`.
    pub fn project(&self, playbook: &str) -> Project {
        Project::new(&format!("{GRID}\n{playbook}"))
            .env("PATH", path_with(&self.path("bin")))
            .env("PLAYBOOK_PULSE", "500ms")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Creates or removes the file `closed` or `full`.
    pub fn set(&self, name: &str, is_on: bool) {
        if is_on { fs::write(self.path(name), "") } else { fs::remove_file(self.path(name)) }
            .unwrap();
    }

    /// The calls of `program` so far, each as one line.
    pub fn calls(&self, program: &str) -> Vec<String> {
        let calls = fs::read_to_string(self.path("calls")).unwrap_or_default();
        calls.lines().filter(|line| line.starts_with(program)).map(Into::into).collect()
    }

    pub fn delete(&self, id: u32) {
        output(Command::new(self.path("bin/qdel")).arg(id.to_string()));
    }

    #[track_caller]
    pub fn wait_for_end(&self, id: u32) {
        eventually("the job's end", || self.path(&format!("jobs/{id}/status")).exists());
    }
}

/// The cluster of `tests/grid-engine`.
pub struct GridEngine {
    _daemons: Running,
    folder: TempDir,
    programs: PathBuf,
    port: u16,
}

impl GridEngine {
    /// Starts the cluster. Returns `None` unless the test runs under `tests/on-platform grid-engine`.
    pub fn start() -> Option<Self> {
        let prefix = PathBuf::from(std::env::var_os("PLAYBOOK_TEST_GRID_ENGINE")?);
        let folder = tempfile::Builder::new().prefix("playbook-grid-").tempdir().unwrap();
        let port = free_port();
        let mut command = Command::new(repository("tests/grid-engine"));
        command.arg(&prefix).arg(folder.path());
        command.args([port, free_port()].map(|port| port.to_string()));
        let mut daemons = Running::start(command);
        daemons.wait_for("The cluster is up");
        Some(Self { _daemons: daemons, folder, programs: prefix.join("usr/lib/gridengine"), port })
    }

    /// Creates a project that declares `GRID`, and then has `playbook`.
    pub fn project(&self, playbook: &str) -> Project {
        Project::new(&format!("{GRID}\n{playbook}"))
            .env("PATH", path_with(&self.programs))
            .env("SGE_ROOT", self.folder.path())
            .env("SGE_QMASTER_PORT", self.port.to_string())
    }
}
