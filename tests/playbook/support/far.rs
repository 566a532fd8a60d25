//! A machine to log in to, and a cluster to queue jobs on.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::docker::docker;
use super::{Project, Running, eventually, free_port, installed, output, repository};

fn folder_for(program: &str) -> Result<TempDir, String> {
    installed(program)?;
    if !nix::unistd::geteuid().is_root() {
        return Err(format!("only root can start {program}"));
    }
    Ok(tempfile::Builder::new().prefix("playbook-far-").tempdir().unwrap())
}

/// What `tests/ssh-server` runs.
pub struct Machine {
    _server: Running,
    folder: TempDir,
    pub uid: u16,
}

impl Machine {
    pub fn start() -> Result<Self, String> {
        let (folder, uid) = (folder_for("/usr/sbin/sshd")?, free_port());
        let mut command = Command::new(repository("tests/ssh-server"));
        command.arg(folder.path()).arg(uid.to_string());
        let server = Running::start(command);
        eventually("a listening sshd", || server.so_far().err.contains("listening"));
        let machine = Self { _server: server, folder, uid };
        machine.profile("echo Welcome; echo You have mail >&2; printf 'no newline'");
        Ok(machine)
    }

    /// Lets `project` reach it, and keeps its user out of `project`.
    pub fn serve(&self, project: Project) -> Project {
        project.shell("chmod 700 ..");
        let path = format!("{}:{}", self.path("bin").display(), std::env::var("PATH").unwrap());
        project.env("PATH", path)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Adds a line to what its shell runs at each login.
    pub fn profile(&self, line: &str) {
        let file = self.path("home/.bashrc");
        fs::write(&file, fs::read_to_string(&file).unwrap_or_default() + line + "\n").unwrap();
    }

    /// Runs a script in its user's home, as root.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        output(Command::new("sh").args(["-ec", script]).current_dir(self.path("home")))
    }

    /// The process of each `ssh` so far.
    pub fn calls(&self) -> Vec<i32> {
        let calls = fs::read_to_string(self.path("calls")).unwrap_or_default();
        calls.lines().map(|pid| pid.parse().unwrap()).collect()
    }

    pub fn signal_ssh(&self, signal: Signal) {
        kill(Pid::from_raw(*self.calls().last().unwrap()), signal).unwrap();
    }

    pub fn containers(&self) -> usize {
        let folders = docker(&["ps", "-a", "--format", r#"{{.Label "playbook.dir"}}"#]);
        folders.lines().filter(|folder| PathBuf::from(folder).starts_with(self.path(""))).count()
    }

    /// Its user's, apart from `sshd` itself.
    pub fn processes(&self) -> Vec<String> {
        let all = self.shell(&format!("ps -u {} -o stat=,args= || true", self.uid));
        let live = all.lines().filter(|line| !line.starts_with('Z') && !line.contains("sshd:"));
        live.map(Into::into).collect()
    }

    #[track_caller]
    pub fn comes_to_rest(&self) {
        eventually("no process over there", || self.processes().is_empty());
    }
}

/// What `tests/cluster` runs.
pub struct Cluster {
    _daemons: Running,
    folder: TempDir,
}

impl Cluster {
    /// The user of `login` can use it too.
    pub fn start(login: Option<&Machine>) -> Result<Self, String> {
        let folder = folder_for("/usr/sbin/slurmctld")?;
        let mut command = Command::new(repository("tests/cluster"));
        command.arg(folder.path()).args([free_port(), free_port()].map(|port| port.to_string()));
        command.args(login.map(|machine| machine.path("passwd")));
        let daemons = Running::start(command);
        eventually("a controller", || daemons.so_far().err.contains("Running as primary"));
        let cluster = Self { _daemons: daemons, folder };
        eventually("an idle node", || cluster.shell("sinfo -hp main -o %t || true") == "idle\n");
        if let Some(machine) = login {
            machine.profile(&format!("export SLURM_CONF={}", cluster.conf().display()));
        }
        Ok(cluster)
    }

    fn conf(&self) -> PathBuf {
        self.folder.path().join("slurm.conf")
    }

    pub fn serve(&self, project: Project) -> Project {
        project.env("SLURM_CONF", self.conf())
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let mut command = Command::new("sh");
        output(command.args(["-ec", script]).env("SLURM_CONF", self.conf()).current_dir("/"))
    }

    /// The ids of the jobs in `states`.
    pub fn jobs(&self, states: &str) -> Vec<String> {
        self.shell(&format!("squeue -ht {states} -o %A")).lines().map(Into::into).collect()
    }

    #[track_caller]
    pub fn comes_to_rest(&self) {
        eventually("an empty queue", || self.jobs("pending,running,completing").is_empty());
    }
}
